"""What the benchmarks share: arguments, measured processes, and Markdown tables."""

import argparse
import multiprocessing
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from dacv._engine.engine import Engine


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("data", type=Path, help="the folder of public data sets")
    return arguments


def print_table(rows: list[dict[str, object]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )


@dataclass
class Run:
    """A finished process."""

    seconds: float
    #: The most resident memory seen in the process and its children together.
    peak: int
    output: str


def run_measured(command: list[str], **options: object) -> Run:
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output, **options)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.2)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Run(time.perf_counter() - started, peak, output.read())


class PassClock:
    """Within its block, records the seconds of each pass by phase."""

    def __enter__(self) -> "PassClock":
        self.seconds, self._pass = defaultdict(list), Engine._pass

        def timed(engine: Engine, scans: list) -> list:
            started = time.perf_counter()
            totals = self._pass(engine, scans)
            self.seconds[scans[0].phase].append(time.perf_counter() - started)
            return totals

        Engine._pass = timed
        return self

    def __exit__(self, *_: object) -> None:
        Engine._pass = self._pass


def within(seconds: float, function: Callable[..., Any], *arguments: object) -> Any:
    """What the function gives in a process of its own, or None if that takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return None
