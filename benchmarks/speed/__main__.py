"""Time every contender in a process of its own, and print the results and the targets."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import parser, print_table, run_measured
from benchmarks.speed import workloads
from benchmarks.speed.contenders import CONTENDERS

#: A contender runs with five seeds, or with three if it has had this long.
PATIENCE_SECONDS = 100

Results = dict[tuple[str, str], dict[str, float]]


def time_contender(key: tuple[str, str], scratch: Path) -> dict[str, float]:
    make, arguments = CONTENDERS[key]
    job, runs, began = make(key[0], scratch, **arguments), [], time.perf_counter()
    while len(runs) < (5 if time.perf_counter() - began < PATIENCE_SECONDS else 3):
        started = time.perf_counter()
        found = job(len(runs))
        runs.append({"seconds": time.perf_counter() - started} | found)
    medians = {name: float(np.median([run.get(name, 0) for run in runs])) for name in runs[0]}
    return medians | {"runs": len(runs), "risks": [float(run.get("risk", 0)) for run in runs]}


def print_profiles(results: Results) -> None:
    print_table(
        [
            {"workload": name, "contender": label}
            | {key[3:]: f"{value:.2f}" for key, value in found.items() if key.startswith("in ")}
            for (name, label), found in results.items()
            if "in the driver" in found
        ]
    )


def print_results(results: Results, scratch: Path) -> None:
    rows = []
    for (name, label), found in results.items():
        row = {
            "workload": name,
            "contender": label,
            "seconds": f"{found['seconds']:.3g}",
            "runs": found["runs"],
        }
        row |= {
            "passes": f"{found['passes']:.0f}" if "passes" in found else "",
            "peak GB": f"{found['peak'] / 1e9:.1f}",
        }
        row["risk"] = f"{found['risk']:.5g}" if "risk" in found else ""
        if name in workloads.MODELS and "risk" in found and "folds" not in label:
            known = json.loads((scratch / f"{name}.json").read_text())
            exact = known.get("exact") or results[name, "exact NS by LAPACK"]["risk"]
            error = np.median(np.abs(np.array(found["risks"]) - exact))
            row["error in optimism"] = f"{error / (exact - known['train']):.2%}"
        rows.append(row)
    print_table(rows)


def print_targets(results: Results) -> None:
    def seconds(name: str, label: str, what: str = "seconds") -> float:
        return results.get((name, label), {}).get(what, np.nan)

    read, stream = seconds("A", "bare read"), "dacv, streaming"
    best_cv = min(
        seconds("D", f"LogisticRegressionCV, {solver}") for solver in ("newton-cholesky", "lbfgs")
    )
    faster = {
        "A from Zarr, against dask-ml": (
            seconds("A", "dask-ml, 5 folds"),
            seconds("A", "dacv from Zarr"),
            20,
        ),
        "A streaming, against dask-ml": (
            seconds("A", "dask-ml, 5 folds"),
            seconds("A", stream),
            10,
        ),
        "A in memory, against scikit-learn": (
            seconds("A", "scikit-learn, 5 folds"),
            seconds("A", "dacv in memory"),
            2,
        ),
        "D, against the quicker LogisticRegressionCV": (best_cv, seconds("D", "dacv.tune"), 2),
        "C, against LAPACK": (
            seconds("C", "exact NS by LAPACK"),
            seconds("C", "dacv, coef given"),
            10,
        ),
        "B, against randalo": (seconds("B", "randalo"), seconds("B", "dacv, coef given"), 1),
        "C, against randalo": (seconds("C", "randalo"), seconds("C", "dacv, coef given"), 1),
        "B-small, against bbai": (
            seconds("B-small", "bbai"),
            seconds("B-small", "dacv with its fit"),
            1,
        ),
        "two workers, against one": (
            seconds("A", f"{stream}, one worker"),
            seconds("A", stream),
            1.7,
        ),
    }
    within = {
        "a streaming sketch pass, against a bare read or product": (
            seconds("A", stream, "sketch pass"),
            max(read, seconds("A", "bare product")),
            1.5,
        ),
        "a streaming gradient pass, against a bare read": (
            seconds("A", stream, "gradient pass"),
            read,
            1.3,
        ),
        "1,000 × 50, against one scikit-learn fit": (
            seconds("small", "dacv"),
            seconds("small", "one scikit-learn fit"),
            5,
        ),
    }
    rows = []
    for wording, targets in (("faster", faster), ("the time", within)):
        for name, (above, below, target) in targets.items():
            if np.isfinite(ratio := above / below):
                met = ratio >= target if targets is faster else ratio <= target
                rows.append(
                    {
                        "comparison": name,
                        "target": f"{target}× {wording}",
                        "measured": f"{ratio:.2f}×",
                        "met": "yes" if met else "no",
                    }
                )
    print_table(rows)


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
        print_results(results, scratch)
        print_targets(results)
        print_profiles(results)
