"""Time every contender in a process of its own, and print the results and the targets."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import parser, run_measured
from benchmarks.speed import tables, workloads
from benchmarks.speed.contenders import CONTENDERS

#: A contender runs with five seeds, or with three if it has had this long.
PATIENCE_SECONDS = 100


def time_contender(key: tuple[str, str], scratch: Path) -> dict[str, float]:
    make, arguments = CONTENDERS[key]
    job, runs, began = make(key[0], scratch, **arguments), [], time.perf_counter()
    while len(runs) < (5 if time.perf_counter() - began < PATIENCE_SECONDS else 3):
        started = time.perf_counter()
        found = job(len(runs))
        runs.append({"seconds": time.perf_counter() - started} | found)
    medians = {name: float(np.median([run.get(name, 0) for run in runs])) for name in runs[0]}
    return medians | {"runs": len(runs), "risks": [float(run.get("risk", 0)) for run in runs]}


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", help="workloads, such as A or D")
    arguments.add_argument(
        "--scratch", type=Path, help="keep the prepared data here, for next time"
    )
    arguments.add_argument("--contender", nargs=2, help="time just this one, and print JSON")
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    if options.contender:
        print("\n" + json.dumps(time_contender(tuple(options.contender), options.scratch)))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        scratch, results = options.scratch or Path(folder), {}
        for key in (key for key in CONTENDERS if key[0] in (options.only or key)):
            workloads.prepare(key[0], options.data, scratch)
            command = [
                sys.executable,
                "-m",
                "benchmarks.speed",
                str(options.data),
                "--scratch",
                str(scratch),
            ]
            run = run_measured([*command, "--contender", *key], stderr=subprocess.DEVNULL)
            results[key] = json.loads(run.output.splitlines()[-1]) | {"peak": run.peak}
            print(*key, results[key], file=sys.stderr, flush=True)
        tables.add_errors(results, scratch)
    tables.print_results(results)
    tables.print_targets(results)
    tables.print_profiles(results)
