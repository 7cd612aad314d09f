"""Run the sketch on data made to fool it, and compare each risk with the exact Newton step."""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from dask.system import CPU_COUNT

from benchmarks.fooling import report
from benchmarks.fooling.designs import DESIGNS
from benchmarks.fooling.problems import FAMILIES, usual_families
from benchmarks.fooling.trials import Run, rerun, run_problem


def _options() -> argparse.Namespace:
    arguments = argparse.ArgumentParser(description=__doc__)
    add = arguments.add_argument
    add("--seeds", type=int, default=2, help="for each given penalty; half as many are tuned")
    add("--only", nargs="+", choices=DESIGNS, metavar="KIND", help=", ".join(DESIGNS))
    add("--families", nargs="+", choices=[*FAMILIES, "all"], help="by default, three for each kind")
    add("--processes", type=int, default=CPU_COUNT, help="of one thread each")
    add("--verbose", action="store_true", help="list each run that fails")
    add("--rerun", nargs=4, metavar=("KIND", "FAMILY", "LAM|tuned", "SEED"), help="just this run")
    return arguments.parse_args()


def _run_all(options: argparse.Namespace) -> list[Run]:
    families = FAMILIES if "all" in (options.families or ()) else options.families
    kinds = options.only or DESIGNS
    names = [(kind, family) for kind in kinds for family in families or usual_families(kind)]
    runs, started = [], time.perf_counter()
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        futures = [pool.submit(run_problem, *name, options.seeds) for name in names]
        for name, future in zip(names, futures, strict=True):
            try:
                found = future.result()
            except (ArithmeticError, ValueError) as error:  # dacv's own errors are in its runs
                print(*name, f"is left out, since the reference failed: {error}", flush=True)
                continue
            failed = [run for run in found if report.faults(run)]
            elapsed = time.perf_counter() - started
            print(
                f"{elapsed:4.0f} s", *name, f"{len(failed)} of {len(found)} fail", file=sys.stderr
            )
            for run in failed if options.verbose else ():
                print(report.describe(run), flush=True)
            runs += found
    return runs


if __name__ == "__main__":
    options = _options()
    if options.rerun:
        kind, family, lam, seed = options.rerun
        print(
            report.describe(rerun(kind, family, None if lam == "tuned" else float(lam), int(seed)))
        )
    else:
        report.print_report(_run_all(options))
