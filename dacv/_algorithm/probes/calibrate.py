"""Draw probes, solve for them, fit the regression, and measure its error."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.job import Job
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.probes.draw import Lottery
from dacv._algorithm.probes.regression import MOST_HAT, Regression
from dacv._algorithm.steps.brackets import Brackets
from dacv._algorithm.steps.stepper import Stepper
from dacv._engine.program import Program
from dacv._engine.sampling import Sample
from dacv._engine.tasks import cut
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import match

#: Shares of the optimism: a bracket that needs no probes, and the most that the solver may leave.
_TIGHT_BRACKET, _MOST_TRUNCATION = 1e-3, 0.02
#: The solver's share of the error that is aimed at. It ends well within it, as its steps are long.
_TRUNCATION_SHARE = 0.6
#: Fewer probes than this have usually missed the long tail of the errors.
_SMALL_SAMPLE = 48


#: Whether these bounds on some steps' p are close enough.
IsEnough = Callable[[Array, Array], bool]
#: No solve is asked for a finer share of the optimism than this.
_LEAST_TRUNCATION = 1e-4
#: The error of a small sample is lengthened by this factor.
_SMALL_SAMPLE_CAUTION = 1.5


@dataclass(frozen=True)
class Probing:
    """How many steps to probe, and the error to solve them for, in standard errors."""

    count: int
    aim: float


#: The error from sketching is small enough at this share of the risk's standard error, where it
#: lengthens the total error by 2%.
SKETCH_ERROR_SHARE = 0.2
FIRST_PROBING = Probing(64, SKETCH_ERROR_SHARE)
#: For a penalty that may turn out to be of no interest.
ROUGH_PROBING = Probing(32, float("inf"))


@dataclass(frozen=True)
class Solved:
    """Bounds on each step's p."""

    low: Array
    high: Array
    steps: int
    #: If they were asked for: the (D + 1)×B solutions, each with its own row taken out of H.
    solutions: Array | None = None

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        low, high = (np.concatenate([getattr(s, end) for s in parts]) for end in ("low", "high"))
        return cls(low, high, max(part.steps for part in parts))


class Probes(ABC):
    """How one kind of step is measured."""

    def __init__(self, job: Job, hessian: Hessian, brackets: Brackets, stepper: Stepper) -> None:
        self.job, self.hessian, self.brackets, self.stepper = job, hessian, brackets, stepper

    @property
    @abstractmethod
    def first_kappa(self) -> float:
        """A guess at the gain for each unit of a step's tail."""

    def stepper_for(self, sample: Sample) -> Stepper:
        """One that gives a term of the risk for each draw, on the driver."""
        return self.stepper

    @abstractmethod
    def solve(
        self, stepper: Stepper, rows: Columns, stands_for: Array, allowance: float
    ) -> Program[Solved]:
        """Until these draws leave no more than the allowance in the risk."""

    def conclude(
        self, stepper: Stepper, sample: Sample, measured: Calibration, earlier: Calibration
    ) -> tuple[Calibration, Array]:
        """All that was measured, and the true term of the risk for each draw."""
        return measured, stepper.risk(sample.columns, measured.p[measured.stands_for > 0])


def calibrate(probes: Probes, probing: Probing, earlier: Calibration) -> Program[Calibration]:
    """Probe a sample, and fit the regression to it.

    Rows that `earlier` measured are not solved again: p depends on neither sample nor rank.
    """
    job, hessian, stepper, count = probes.job, probes.hessian, probes.stepper, probing.count
    tables = probes.brackets.steps, probes.brackets.responses
    guess = earlier.regression or Regression(probes.first_kappa, stepper.alpha * stepper.reach)
    training_risk = hessian.curvature.loss / stepper.total_weight
    is_informed = earlier.regression is not None or hessian.problem.family.has_classes
    lottery = Lottery(stepper, guess, is_informed, training_risk)
    stakes = lottery.stakes(*tables)
    if stakes.width <= _TIGHT_BRACKET * stakes.optimism:
        return Calibration(
            Regression(0.5 / stepper.alpha, guess.reach), truncation=abs(stakes.width) / 2
        )

    sample = lottery.draw(*tables, stakes, count, job.seed)
    sample = replace(sample, columns=stepper.with_slopes(sample.columns))
    drawn = probes.stepper_for(sample)
    allowance = np.nan_to_num(_TRUNCATION_SHARE * probing.aim * stakes.standard_error)
    measured = yield from _measure(probes, drawn, sample, allowance, earlier)
    measured = replace(measured, rounds=earlier.rounds + 1, count=count)
    calibration = _judge(drawn, sample, *probes.conclude(drawn, sample, measured, earlier))
    if stepper.knows_p:
        return calibration
    # An estimate that rests on a few steep rows is no better than the regression is for one row.
    spread = partial(_spread_of_single_rows, stepper, calibration)
    variance = tables[0].reduce_rows("probes", spread, tables[1])["variance"]
    return replace(calibration, single_rows=float(np.sqrt(variance)))


def close_enough(stepper: Stepper, rows: Columns, stands_for: Array, allowance: float) -> IsEnough:
    """The test of whether bounds on these rows' p leave the risk within an allowance."""

    def is_enough(low: Array, high: Array) -> bool:
        least, most = stepper.optimism(rows, low), stepper.optimism(rows, high)
        finite = np.isfinite(least)  # a loss that already overflows can change no more
        gap, optimism = (
            stands_for[finite] @ (most - least)[finite],
            stands_for[finite] @ least[finite],
        )
        # An allowance from the heads alone is far too strict if the tails make the risk.
        return bool(
            gap / 2 <= np.clip(allowance, _LEAST_TRUNCATION * optimism, _MOST_TRUNCATION * optimism)
        )

    return is_enough


def _measure(
    probes: Probes,
    stepper: Stepper,
    sample: Sample,
    allowance: float,
    earlier: Calibration,
) -> Program[Calibration]:
    """The earlier measurements, joined by those of the sample."""
    rows = np.union1d(earlier.rows, sample.rows)
    p, unfinished, stands_for = np.zeros((3, len(rows)))
    before, at = np.searchsorted(rows, earlier.rows), np.searchsorted(rows, sample.rows)
    p[before], unfinished[before], stands_for[at] = earlier.p, earlier.unfinished, sample.stands_for

    new = ~np.isin(sample.rows, earlier.rows)
    gaps = _truncations(stepper, sample, p[at], unfinished[at])
    # Those that were solved too roughly for this aim are solved again, the roughest first.
    order = np.argsort(gaps)
    new[order[np.cumsum(gaps[order]) > allowance / 2]] = True
    steps = earlier.steps
    if new.any():
        left = allowance - gaps[~new].sum()
        solved = yield from probes.solve(
            stepper, cut(sample.columns, new), sample.stands_for[new], left
        )
        p[at[new]], unfinished[at[new]] = (
            (solved.high + solved.low) / 2,
            (solved.high - solved.low) / 2,
        )
        steps = solved.steps
    return Calibration(steps=steps, rows=rows, p=p, unfinished=unfinished, stands_for=stands_for)


def _truncations(stepper: Stepper, sample: Sample, p: Array, unfinished: Array) -> Array:
    least, most = (stepper.risk(sample.columns, p + side * unfinished) for side in (-1, 1))
    return np.asarray(sample.stands_for * np.where(np.isfinite(least), most - least, 0.0) / 2)


def _judge(stepper: Stepper, sample: Sample, measured: Calibration, truth: Array) -> Calibration:
    """Fit the regression to the sample, and find the errors that it makes there."""
    rows, stands_for, at = sample.columns, sample.stands_for, measured.stands_for > 0
    p, others = measured.p[at], stands_for - 1
    gain = np.maximum(p - rows["head"], 0)
    share = (rows["d1"] / stepper.total_weight) ** 2 * (others if others.any() else 1.0)
    kappa = np.nan_to_num(share @ gain / (share @ rows["tail"]) * stepper.alpha, nan=0.5)
    regression, hats, scatter = Regression.fitted(
        stepper.traits,
        rows,
        gain,
        np.clip(kappa, 1e-30, 1) / stepper.alpha,
        stepper.alpha * stepper.reach,
    )
    predicted = regression.gain(stepper.traits, rows)

    def misses(factor: float) -> Array:
        risk = stepper.risk(rows, stepper.p_at(rows, factor * predicted))
        return np.where(others > 0, risk - truth, 0.0)

    if stepper.knows_p:  # the probes judge the route's own estimate, and leave it as published
        miss = stepper.risk(rows, rows["p"]) - truth
        bias = stands_for @ miss
    else:
        factor = _root(lambda factor: others @ misses(factor))
        regression, miss = regression.scaled_by(factor), misses(factor)
        bias = others @ miss
        # A probe that sways the regression, or its scaling, hides that much of its own error.
        sway = others * (misses(1.001 * factor) - miss)
        miss = miss / (1 - np.clip(np.nan_to_num(sway / sway.sum()), hats, MOST_HAT))

    # Among few groups most are all but certain to be drawn, and say little of the others.
    informative = (
        min(np.count_nonzero(others), others.sum()) if stepper.draws.are_groups else len(miss)
    )
    caution = _SMALL_SAMPLE_CAUTION if informative < _SMALL_SAMPLE else 1.0
    every_miss = np.zeros(len(at))
    every_miss[at] = miss
    return replace(
        measured,
        regression=regression,
        miss=every_miss,
        scatter=scatter,
        bias=float(bias),
        truncation=float(_truncations(stepper, sample, p, measured.unfinished[at]).sum()),
        sampling=caution * float(np.sqrt((stands_for * others) @ miss**2)),
    )


def _root(rising: Callable[[float], float]) -> float:
    """The factor between a tenth and ten that is nearest to a zero. Bisection bears overflow."""
    low, high = 0.1, 10.0
    if not rising(low) < rising(high):
        return 1.0
    for _ in range(36):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return float(low)


def _spread_of_single_rows(stepper: Stepper, calibration: Calibration, rows: Columns) -> Totals:
    assert calibration.regression is not None
    rows = stepper.with_slopes(rows)
    gain, factor = calibration.regression.gain(stepper.traits, rows), np.exp(calibration.scatter)
    least, most = (stepper.risk(rows, stepper.p_at(rows, gain * f)) for f in (1 / factor, factor))
    spread = stepper.draws.pooled(rows, np.where(np.isfinite(most), (most - least) / 2, np.inf))
    spread[match(calibration.rows, rows["row"])[1]] = 0.0
    return {"variance": float(spread @ spread)}
