"""Tune by default on random problems, and judge each choice by fresh rows and a fine grid."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from dask.system import CPU_COUNT

import dacv
from benchmarks.fooling.judge import judge
from benchmarks.fooling.trials import one_thread
from benchmarks.fooling.units import make_case
from benchmarks.harness import print_table

#: Without noise a standard error is only rounding, so it counts as at least this share of the
#: null model's risk.
_LEAST_ERROR = 1e-7
#: Where an exact estimate is under this share of the fresh rows' risk, it has collapsed.
_COLLAPSED = 0.3

_NOTE = """\
cost: the fresh rows' risk at the chosen penalty, less the least on the fine grid.
ideal: the same for the penalty of least exact Newton-step risk on that grid, which is what the luck
of the fitted rows costs any search. own: the cost less the ideal, which is the search's doing.
All are in standard errors of the chosen model's risk on as many fresh rows as were fitted.
silent: over a whole standard error with no warning."""


@dataclass(frozen=True)
class Outcome:
    """One tuning. `_NOTE` says what its numbers mean."""

    seed: int
    traits: dict[str, str]
    cost: float
    ideal: float
    warnings: list[str]
    passes: int

    @property
    def own(self) -> float:
        return self.cost - self.ideal

    def __str__(self) -> str:
        head = f"{self.seed}: cost {self.cost:.2f}, ideal {self.ideal:.2f}"
        return "\n    ".join([", ".join([head, *self.traits.values()]), *self.warnings])


def tune_and_judge(seed: int) -> Outcome:
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", dacv.DacvWarning)  # the result lists them
        case = make_case(seed)
        path = dacv.tune(case.X, case.y, hessian=case.hessian, **case.model)
        found = judge(case, path.lam)
    # The reference cannot always fit the chosen penalty itself, and then the nearest stands in.
    chosen = np.abs(np.log(found.lams / path.lam)).argmin()
    ideal = np.where(found.estimates > _COLLAPSED * found.risks, found.estimates, np.inf).argmin()
    unit = max(found.errors[chosen], _LEAST_ERROR * found.risks[0])
    costs = (found.risks[[chosen, ideal]] - found.risks.min()) / unit
    return Outcome(seed, case.traits, *costs.tolist(), path.best.warnings, path.passes)


def _row(name: str, outcomes: list[Outcome]) -> dict[str, object]:
    def share_within(measure: str) -> str:
        return f"{np.mean([getattr(each, measure) < 0.2 for each in outcomes]):.1%}"

    silent = [each for each in outcomes if not each.warnings]
    return {
        "problems": name,
        "tunings": len(outcomes),
        **{f"{measure} under 0.2": share_within(measure) for measure in ("cost", "ideal", "own")},
        "silent cost": sum(not each.cost < 1 for each in silent),
        "silent own": sum(not each.own < 1 for each in silent),
        "median passes": f"{np.median([each.passes for each in outcomes]):.0f}",
    }


def print_report(outcomes: list[Outcome]) -> None:
    traits = [(name, each.traits[name]) for name in outcomes[0].traits for each in outcomes]
    rows = [
        _row(f"{name}: {value}", [each for each in outcomes if each.traits[name] == value])
        for name, value in dict.fromkeys(traits)
    ]
    print_table([*rows, _row("all", outcomes)])
    print(_NOTE)
    print(*(each for each in outcomes if not (each.cost < 1 and each.own < 0.2)), sep="\n")


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(1000, 1420), metavar="END")
    arguments.add_argument("--processes", type=int, default=CPU_COUNT, help="of one thread each")
    options = arguments.parse_args()
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        print_report(list(pool.map(tune_and_judge, range(*options.seeds))))
