"""Real scheduler, worker and driver processes, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

from tests.support import ROOT


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return answer


@contextmanager
def _hearing_ctrl_c():
    """A shell has its background jobs ignore SIGINT, and a child would inherit that."""
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: None)  # a handler, unlike ignoring, ends at exec
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


class Processes:
    """Ends what it started, by process id, and nothing else."""

    def __init__(self, folder, **environment):
        self.folder, self.started = folder, []
        self.environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            with suppress(psutil.NoSuchProcess):
                for member in [process, *process.children(recursive=True)]:
                    member.kill()
            process.communicate()

    def start(self, *arguments, **options):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
        command = [sys.executable, "-m", *map(str, arguments)]
        with _hearing_ctrl_c():
            self.started.append(psutil.Popen(command, env=self.environment, text=True, **options))
        return self.started[-1]

    def scheduler(self, *extra):
        file = self.folder / f"scheduler-{len(self.started)}.json"
        where = ["--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0"]
        process = self.start(
            "dask", "scheduler", *where, "--no-dashboard", "--scheduler-file", file, *extra
        )
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        return process

    def worker(self, *extra, **options):
        where = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        program = ["dask", "worker"] if "--no-nanny" in extra else ["tests.support.nanny"]
        return self.start(*program, self.address, *where, "--nthreads", 1, *extra, **options)

    def driver(self, *arguments, until):
        """Start the command, and return once it has logged a line with `until` in it."""
        process = self.start("dacv", *arguments, stderr=subprocess.PIPE)
        assert any(until in line for line in process.stderr), f"it never logged {until!r}"
        return process
