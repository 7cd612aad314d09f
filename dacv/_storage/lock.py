"""One job at a time for an output."""

import json
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import psutil

from dacv._errors import RunError
from dacv._storage.locations import Location

_RENEW_SECONDS = 10
_EXPIRY_SECONDS = 60


def _busy(output: Location, advice: str = "") -> RunError:
    return RunError(
        f"Another job is writing {output}. Wait for it, or choose another output.{advice}"
    )


def _scope_of_pids() -> str:
    """A name that two processes share only if each can look the other up by its id.

    A host name is not one: containers and cloned machines share theirs.
    """
    if sys.platform != "linux":
        return f"{socket.gethostname()} {psutil.boot_time()}"
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        namespace = Path("/proc/self/ns/pid").readlink()
    except OSError:
        return uuid.uuid4().hex
    # /proc may hide the processes of other users.
    return f"{socket.gethostname()} {boot} {namespace} {os.getuid()}"


class FileLock:
    """The operating system's lock, which ends with the process that holds it."""

    def __init__(self, path: Location, output: Location) -> None:
        self._lock = filelock.FileLock(path.url, thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise _busy(output) from None

    def confirm(self) -> None:
        """Raise unless the lock is still held."""

    def release(self) -> None:
        self._lock.release()


class Lease:
    """An object that is created only if absent and renewed while the job lives."""

    def __init__(self, path: Location, output: Location) -> None:
        self._fs, self._path = path.filesystem()
        self._output = output
        self._owner = {"host": _scope_of_pids(), "pid": os.getpid(), "id": uuid.uuid4().hex}
        advice = f" If that job was killed, its claim ends within {_EXPIRY_SECONDS} s."
        if (holder := self._holder()) and not self._has_ended(holder):
            raise _busy(output, advice)
        try:
            self._write("overwrite" if holder else "create")
        except FileExistsError:
            raise _busy(output, advice) from None
        if holder:  # two jobs may both take over an ended lease, and the later write wins
            time.sleep(1)
        self.confirm()
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()

    def _write(self, mode: str) -> None:
        claim = json.dumps(self._owner | {"time": time.time()}).encode()
        self._fs.pipe_file(self._path, claim, mode=mode)

    def _holder(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._fs.cat_file(self._path)))
        except FileNotFoundError:
            return {}

    def _has_ended(self, holder: dict[str, Any]) -> bool:
        dead = holder["host"] == self._owner["host"] and not psutil.pid_exists(holder["pid"])
        return bool(dead or time.time() - holder["time"] > _EXPIRY_SECONDS)

    def _renew(self) -> None:
        while not self._released.wait(_RENEW_SECONDS):
            with suppress(Exception):  # the job itself finds out, at its next write
                self.confirm()
                self._write("overwrite")

    def confirm(self) -> None:
        if self._holder().get("id") != self._owner["id"]:
            raise _busy(self._output)

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(Exception):  # it expires anyway
            self.confirm()
            self._fs.rm_file(self._path)
