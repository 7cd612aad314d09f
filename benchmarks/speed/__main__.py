"""Time dacv and its peers, each in a process of its own, and print one table of ratios."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks.harness import parser
from benchmarks.speed import tables, workloads
from benchmarks.speed.lineup import CALLS, COMPARISONS, CONTENDERS, LAPACK, WORKLOADS
from benchmarks.speed.measuring import measure


def _options() -> argparse.Namespace:
    arguments = parser(__doc__)
    add = arguments.add_argument
    add("--only", nargs="+", choices=WORKLOADS, default=WORKLOADS, help="workloads")
    calls = f"dacv's calls, each with its peers: {'; '.join(CALLS)}"
    add("--calls", nargs="+", choices=CALLS, default=CALLS, metavar="LABEL", help=calls)
    labels = "; ".join(CONTENDERS)
    add("--skip", nargs="+", choices=CONTENDERS, default=[], metavar="LABEL", help=labels)
    add("--scratch", type=Path, help="keep the prepared data and exact answers here, for next time")
    add("--profile", action="store_true", help="also print dacv's time by phase")
    return arguments.parse_args()


def _run(options: argparse.Namespace, scratch: Path) -> bool:
    """Whether every contender finished."""
    rows = [row for row in COMPARISONS if row.workload in options.only]
    rows = [row for row in rows if row.ours in options.calls and row.ours not in options.skip]
    pairs = ((row.workload, label) for row in rows for label in (row.ours, row.peer))
    entrants, results = [pair for pair in dict.fromkeys(pairs) if pair[1] not in options.skip], {}
    scratch.mkdir(parents=True, exist_ok=True)
    for workload, label in entrants:
        workloads.prepare(workload, options.data, scratch)
        if found := measure(workload, label, scratch):
            results[workload, label] = found
            if label == LAPACK:
                workloads.record_exact(workload, scratch, found.median("risk"))
            print(f"{workload}: {label}: {tables.in_words(found, scratch)}", file=sys.stderr)
    tables.print_comparisons(rows, results, scratch)
    if options.profile:
        tables.print_profiles(results)
    return len(results) == len(entrants)


if __name__ == "__main__":
    options = _options()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if _run(options, options.scratch or Path(folder)) else 1)
