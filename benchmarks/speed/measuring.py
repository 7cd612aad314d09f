"""Times one contender, in a process of its own: `python -m benchmarks.speed.measuring`."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import run_measured
from benchmarks.speed import workloads
from benchmarks.speed.lineup import CONTENDERS

#: A contender runs with five seeds if its first took under the one, and once if over the other.
QUICK_SECONDS, SLOW_SECONDS = 3, 12


@dataclass(frozen=True)
class Measurement:
    """What each seed of one contender found."""

    workload: str
    runs: list[dict[str, float]]
    #: The most resident memory of all its processes together.
    peak: int

    def median(self, name: str) -> float | None:
        values = [run.get(name, 0.0 if name.startswith("in ") else None) for run in self.runs]
        return _median(values) if any(name in run for run in self.runs) else None

    def error(self, scratch: Path) -> float | None:
        return _median([workloads.error(self.workload, scratch, run) for run in self.runs])


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def measure(workload: str, label: str, scratch: Path) -> Measurement | None:
    """None if the contender failed, which is reported and stops no other."""
    command = [sys.executable, "-m", "benchmarks.speed.measuring", workload, label, str(scratch)]
    with tempfile.TemporaryFile("w+") as log:
        try:
            run = run_measured(command, stderr=log)
        except subprocess.CalledProcessError as failure:
            log.seek(0)
            reason = "".join(log.readlines()[-12:])
            print(f"{workload}: {label}: exit {failure.returncode}\n{reason}", file=sys.stderr)
            return None
    return Measurement(workload, json.loads(run.output.splitlines()[-1]), run.peak)


def _time(workload: str, label: str, scratch: Path) -> list[dict[str, float]]:
    job = CONTENDERS[label](workload, scratch)

    def timed(seed: int) -> dict[str, float]:
        started = time.perf_counter()
        found = job(seed)
        return {"seconds": time.perf_counter() - started} | found

    first = timed(0)
    count = 5 if first["seconds"] < QUICK_SECONDS else 3 if first["seconds"] < SLOW_SECONDS else 1
    return [first, *map(timed, range(1, count))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("\n" + json.dumps(_time(sys.argv[1], sys.argv[2], Path(sys.argv[3])), default=float))
