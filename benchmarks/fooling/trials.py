"""Runs of the sketch on one problem, each set beside the exact Newton step."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import dacv
from benchmarks.exact_path import Exact, ExactPath
from benchmarks.fooling.problems import make_problem

#: The given penalties, in decades from the best.
DECADES = (2, 0, -1, -2, -3)


@dataclass(frozen=True)
class Estimate:
    """A risk that dacv reported, and the truth."""

    lam: float
    risk: float
    risk_se: float
    sketch_error: float
    exact: Exact

    @property
    def gap(self) -> float:
        return 0.0 if self.risk == self.exact.risk else abs(self.risk - self.exact.risk)

    @property
    def unit(self) -> float:
        """The lesser standard error, so that an inflated estimate cannot excuse itself."""
        errors = (self.risk_se, self.exact.standard_error)
        return min(filter(math.isfinite, errors), default=0.0)

    @property
    def is_covered(self) -> bool:
        return self.gap == 0 or self.gap <= 3 * self.sketch_error + self.unit / 20


@dataclass(frozen=True)
class Run:
    """One call of `loo`, or of `tune` if there is no `lam`."""

    kind: str
    family: str
    lam: float | None
    seed: int
    #: None if the call raised, and then `warnings` holds the error.
    estimate: Estimate | None
    warnings: list[str]
    passes: int = 0
    #: The exact risk at the chosen penalty over the least of those tried, in standard errors.
    excess: float | None = None
    curve: list[Estimate] = field(default_factory=list)

    @property
    def is_covered(self) -> bool:
        return self.estimate is not None and self.estimate.is_covered

    @property
    def is_silently_wrong(self) -> bool:
        # That the best penalty is at the edge of the range is no warning about its risk.
        warned = any("at the edge" not in text for text in self.warnings)
        return bool(self.estimate and not warned and not self.estimate.gap <= self.estimate.unit)

    @property
    def chose_badly(self) -> bool:
        return self.excess is not None and not self.excess <= 0.2


class Trials:
    """One problem. Its exact answers serve every seed."""

    def __init__(self, kind: str, family: str) -> None:
        self._names, self._problem = (kind, family), make_problem(kind, family)
        self.exact = ExactPath(self._problem.X, self._problem.y, **self._problem.options)

    def run(self, lam: float | None, seed: int) -> Run:
        X, y = self._problem.X, self._problem.y
        options = self._problem.options | {"hessian": "sketch", "seed": seed}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", dacv.DacvWarning)  # the result lists them
                tuning = dacv.tune(X, y, **options) if lam is None else None
                result = tuning.best if tuning else dacv.loo(X, y, lam=lam, **options)
        except Exception as error:  # a finding like any other, which must not lose the rest
            return Run(*self._names, lam, seed, None, [repr(error)])
        estimate = self._estimate(result.lam, result.risk, result.risk_se, result.sketch_error)
        path = (self._excess(tuning), self._curve(tuning)) if tuning else ()
        return Run(*self._names, lam, seed, estimate, list(result.warnings), result.passes, *path)

    def _estimate(self, lam: float, risk: float, risk_se: float, error: float) -> Estimate:
        return Estimate(lam, risk, risk_se, error, self.exact.at(lam))

    def _excess(self, tuning: dacv.Tuning) -> float:
        tried = [self.exact.at(lam) for lam in tuning.lams[::-1]]
        best = tried[np.nanargmin([point.risk for point in tried])]
        return (self.exact.at(tuning.lam).risk - best.risk) / best.standard_error

    def _curve(self, tuning: dacv.Tuning) -> list[Estimate]:
        errors = getattr(tuning, "sketch_errors", ())
        points = zip(tuning.lams, tuning.risks, tuning.risk_ses, errors, strict=False)
        return [self._estimate(*point) for point in points]


@contextmanager
def one_thread() -> Iterator[None]:
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        yield


def run_problem(kind: str, family: str, seeds: int) -> list[Run]:
    """Each given penalty with `seeds` seeds, and half as many tunings, on one thread."""
    with one_thread():
        trials = Trials(kind, family)
        best = round(math.log10(trials.exact.best_decade()))
        # No two runs share a seed, or their draws would succeed and fail together.
        lams = [10.0 ** (best + decade) for decade in DECADES] * seeds + [None] * -(-seeds // 2)
        return [trials.run(lam, seed) for seed, lam in enumerate(lams)]


def rerun(kind: str, family: str, lam: float | None, seed: int) -> Run:
    with one_thread():
        return Trials(kind, family).run(lam, seed)
