"""Draw the rows or groups whose refits say most about a risk's error, and add up that error."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from dacv._algorithm.budget import MOST_REFITS_AT_ONCE, block_size
from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.refits.refitter import Findings, refitter_for
from dacv._algorithm.refits.solve import batches, name_of
from dacv._engine.program import Program
from dacv._engine.sampling import Sample, draw_rows
from dacv._engine.tables import Table
from dacv._math.families import Family
from dacv._math.linalg import HUGE
from dacv._math.metrics import optimism
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import Draws, match

FIRST_SIZE = 16
#: For an interval, in place of 1.96, because the errors are skewed.
MULTIPLIER = 2.4
#: By a row's likely error, which for a Newton step is its optimism times its length; by its
#: optimism; and uniform.
_MIXTURE = np.array([0.73, 0.25, 0.02])
#: Of the standard error: what each solver may leave in the corrected risk.
_SOLVER_SHARE = 0.05
_OTHER_STREAM = 2**40  # this draw must be independent of the probes'
#: The solvers get this part of their share in a large sample.
_CLOSE_CALL = 0.4


@dataclass(frozen=True)
class Chances:
    """How likely each draw is to be refitted."""

    family: Family
    draws: Draws
    #: Sorted rows that have been refitted already.
    done: Array
    #: How far a typical predictor is from the optimum.
    fit_error: float
    rates: Array | None = None

    def parts(self, rows: Columns) -> Array:
        family, eta, eligible = self.family, rows["eta_loo"], rows["weight"] > 0
        eligible[match(self.done, rows["row"])[1]] = False
        rise = optimism(family, rows)
        shifted = [family.loss(eta + side * self.fit_error, rows["y"]) for side in (-1, 1)]
        likely_error = family.nu * rise * family.move(eta - rows["eta"])
        likely_error += rows["weight"] * np.abs(np.maximum(*shifted) - rows["loss"])
        parts = np.fmin([likely_error, rise, np.ones(len(rise))], HUGE)
        return self.draws.pooled(rows, np.where(eligible, parts, 0.0))

    def tally(self, rows: Columns) -> Totals:
        return {"sums": self.parts(rows).sum(axis=1)}

    def __call__(self, rows: Columns) -> Array:
        assert self.rates is not None
        return np.asarray(self.rates @ self.parts(rows))


@dataclass(frozen=True)
class Urn:
    """Every draw follows one evaluation's estimates, so a larger sample holds a smaller one."""

    tables: list[Table]
    chances: Chances
    seed: int
    #: The error that the risk would have if a step of length 1/nu were wholly wrong.
    likely_error: float

    @classmethod
    def of(cls, evaluation: Evaluation, fit_error: float) -> Self:
        tables = [refitter_for(evaluation).reference.columns, evaluation.responses]
        estimator, total = evaluation.estimator, evaluation.problem.total_weight
        chances = Chances(
            estimator.family, estimator.stepper.draws, estimator.refits.rows, fit_error
        )
        return cls.over(tables, chances, total, evaluation.job.seed)

    @classmethod
    def over(cls, tables: list[Table], chances: Chances, total_weight: float, seed: int) -> Self:
        """The columns of a result, and the responses."""
        sums = tables[0].reduce_rows("audit", chances.tally, *tables[1:])["sums"]
        chances = replace(chances, rates=np.where(sums > 0, _MIXTURE / sums, 0.0))
        return cls(tables, chances, seed + _OTHER_STREAM, float(sums[0] / total_weight))

    def draw(self, count: int) -> Sample:
        return draw_rows("audit", self.tables, self.chances, count, self.seed)


def examine_the_rest(
    evaluation: Evaluation, sample: Sample, done: Array, exactly: bool, name: str = "audit"
) -> Program[Findings]:
    """Refit the draws that are not `done`, and save what is found under this name."""
    job, findings, count = evaluation.job, Findings(), len(sample.rows)
    new = np.flatnonzero(~np.isin(sample.rows, done))
    # A decision that needs many rows is a close one, which the solvers must not make.
    share = _SOLVER_SHARE * (1.0 if count <= 2 * FIRST_SIZE else _CLOSE_CALL)
    most = block_size(job.route.size) if job.route.is_sketched else MOST_REFITS_AT_ONCE
    for batch in batches(job, evaluation.problem, len(new), most):
        rows, stands_for = sample.rows[new[batch]], sample.stands_for[new[batch]]
        allowance = share * evaluation.risk.standard_error * len(rows) / count
        step = refitter_for(evaluation).examine(rows, stands_for, allowance, exactly)
        findings += yield from evaluation.checkpoint.remember(
            f"{name}-{name_of(rows)}", Findings, step
        )
    return findings


def total_error(sample: Sample, errors: Array) -> tuple[float, float]:
    """From the error of each draw, that of all the rows.

    With its standard error, which is lengthened for a small sample as Student's is.
    """
    is_random, chances = sample.stands_for > 1, sample.columns["chance"]
    certain, count = float(errors[~is_random].sum()), int(is_random.sum())
    if count < 2:
        return certain, np.inf if count else 0.0
    other_chances = sample.all_chances - chances[~is_random].sum()
    errors, chances, stands_for = (v[is_random] for v in (errors, chances, sample.stands_for))
    ratio, weights = stands_for @ errors / (stands_for @ chances), stands_for * (stands_for - 1)
    # A sample that has missed the long tail looks uniform, so part of the mean counts as spread.
    variance = weights @ ((errors - ratio * chances) ** 2 + (ratio * chances / 2) ** 2)
    spread = np.sqrt(variance * count / (count - 1)) * stdtrit(count - 1, 0.975) / 1.96
    return certain + float(ratio * other_chances), float(spread)
