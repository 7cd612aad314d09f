"""One penalty's risk: roughly from a sample of the rows, or wholly with the columns of a result."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from dacv._algorithm.job import Job
from dacv._algorithm.lasso.fitter import Fitter
from dacv._algorithm.lasso.net import Solution
from dacv._algorithm.lasso.newton import Known
from dacv._algorithm.lasso.steps import Stepping
from dacv._algorithm.lasso.working import WorkingSet
from dacv._algorithm.model.coordinates import Linear
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._algorithm.refits.folds import totals_by_row
from dacv._algorithm.steps.estimates import Refits, Risk
from dacv._algorithm.tuning.pairing import sample_losses
from dacv._engine.checkpoint import Saved
from dacv._engine.program import Program
from dacv._engine.tables import Table
from dacv._math.families import Family
from dacv._math.types import Array, Columns
from dacv._math.units import match

#: The most rows that a point of the curve is given.
_MOST_SIZE = 4096
#: With so few active columns a step is quick, and the first sample is this many times larger.
_FEW_ACTIVE, _AMPLE = 150, 4
#: Steps make do with the columns that can be kept, if those are this many times the active ones.
_AMPLE_ROOM = 1.5
#: Of the standard error: the error from sampling that a contender may have.
_CONTENDER_ERROR = 0.3


@dataclass(frozen=True)
class _Care:
    """How many rows are sampled at first, and how many inactive columns the steps work on."""

    n_rows: int
    least_inactive: int
    #: The rows on which half as many are tried, and the change in standard errors that is allowed.
    n_trials: int
    allowed: float
    #: A change under this share of the error from sampling rows is allowed as well.
    hidden: float


_ON_THE_CURVE, _IN_A_RESULT = _Care(160, 256, 48, 0.15, 0.5), _Care(256, 1000, 256, 0.08, 0.0)


@dataclass(frozen=True)
class Point(Saved):
    """A risk, with a sample of the draws' losses from which differences are judged."""

    risk: float
    standard_error: float
    training: float
    degrees_of_freedom: float
    #: What the sample of rows leaves unknown, and what the columns that no step works on do.
    sampling_error: float
    column_error: float
    #: How many columns the steps worked on.
    width: int
    #: Each sampled draw's number, its chance of being drawn, its weight and its summed loss.
    units: Array
    chances: Array
    weights: Array
    totals: Array
    #: See `Stepping`.
    is_blurred: bool = False

    @property
    def error(self) -> float:
        return float(np.hypot(self.sampling_error, self.column_error))

    @property
    def height(self) -> float:
        return self.risk if np.isfinite(self.risk) else np.inf

    def error_of_difference(self, other: Self) -> float:
        """The standard error of the difference between the two risks, over all the rows."""
        _, own, theirs = np.intersect1d(self.units, other.units, True, return_indices=True)
        if len(own) < 2:
            return np.inf
        stands_for = 1 / np.minimum(self.chances[own], other.chances[theirs])
        gaps, weights = self.totals[own] - other.totals[theirs], self.weights[own]
        total = stands_for @ weights
        scatter = stands_for @ (gaps - weights * (stands_for @ gaps) / total) ** 2
        return float(np.sqrt(scatter * len(own) / (len(own) - 1)) / total)


@dataclass(frozen=True)
class Entry:
    """One penalty: the fit to all the rows, those of any folds, and the risk."""

    solutions: list[Solution]
    point: Point

    @property
    def converged(self) -> bool:
        return all(solution.converged for solution in self.solutions)

    @property
    def is_sound(self) -> bool:
        return self.converged and not self.point.is_blurred

    @property
    def standing(self) -> tuple[bool, float]:
        return not self.is_sound, self.point.height


class Entries(dict[float, Entry]):
    """A curve, by its penalties."""

    @property
    def best_lam(self) -> float:
        return min(self, key=lambda lam: (*self[lam].standing, -lam))

    @property
    def lowest(self) -> Entry:
        return self[min(self)]


@dataclass(frozen=True)
class Outcome:
    """One model, cross-validated on every row."""

    job: Job
    problem: Problem
    solution: Solution
    converged: bool
    point: Point
    columns: Table
    risk: Risk
    #: The Hessian's data term on the columns of the steps.
    known: Known
    #: Whether the steps had so few columns, or so much rounding, that only refits can judge them.
    is_cramped: bool
    refits: Refits = field(default_factory=Refits)

    def by_row(self) -> Table:
        return self.columns

    @property
    def sketch_error(self) -> float:
        return self.point.error

    def with_refits(self, refits: Refits) -> Self:
        """With these rows' estimates replaced."""
        change = partial(_with_refits, self.problem.family, refits)
        columns = self.columns.map("refit", change, self.job.responses)
        risk = _risk(self.job, self.problem.family, columns, self.point.degrees_of_freedom)
        return replace(self, columns=columns, risk=risk, refits=refits)


def _with_refits(family: Family, refits: Refits, columns: Columns, rows: Columns) -> Columns:
    eta, (there, here) = columns["eta_loo"].copy(), match(refits.rows, rows["row"])
    eta[here] = refits.eta[there]
    return columns | {"eta_loo": eta, "loss": family.loss(eta, columns["y"])}


def _risk(job: Job, family: Family, columns: Table, freedom: float) -> Risk:
    return Risk.of(family, totals_by_row(job, family, columns, columns) | {"leverage": freedom})


def folds_of(job: Job) -> Split | None:
    holdout = job.holdout
    return (
        Split("fold", np.arange(holdout.n_refits), holdout.is_forward) if holdout.n_refits else None
    )


def predictors_of(working: WorkingSet, solutions: list[Solution]) -> Linear:
    thetas = np.column_stack([solution.on(working.places) for solution in solutions])
    return working.coordinates.predictors(thetas)


class Validator:
    """Its methods take the fit to all the rows, and then any folds' fits."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter, self._job = fitter, fitter.job
        #: The inactive columns that the steps have needed so far, for each active one.
        self._spare = 1.0

    def columns_for(self, solutions: list[Solution]) -> Array:
        """Those that `point` is likely to work on."""
        whole, width = solutions[0], self._first_width(solutions[0], _ON_THE_CURVE)
        return np.concatenate([whole.order[:width], *(each.places for each in solutions[1:])])

    def point(self, solutions: list[Solution], best: Point | None) -> Program[Point]:
        """Roughly, unless it is a contender against the best so far."""
        if solutions[1:]:
            return (yield from self.outcome(solutions)).point
        stepping, point = yield from self._wide_enough(solutions[0], _ON_THE_CURVE)
        excess = point.sampling_error / (_CONTENDER_ERROR * point.standard_error or np.inf)
        if best and excess > 1 and -point.error < best.risk - point.risk < point.standard_error:
            size = min(len(point.units) * excess**2, _MOST_SIZE)
            sharper = yield from self._sampled(stepping, solutions[0], size, 0)
            return replace(sharper, column_error=point.column_error)
        return point

    def outcome(self, solutions: list[Solution]) -> Program[Outcome]:
        (whole, *refits), job, point = solutions, self._job, None
        net, split = self._fitter.net.at(whole.lam), folds_of(job)
        if split:
            working = yield from self._fitter.shelf.holding(self.columns_for(solutions))
            stepping = yield from Stepping.of(net, working, whole, len(whole.places) + 1)
            columns = yield from stepping.all_rows((split, predictors_of(working, refits)))
        else:
            stepping, point = yield from self._wide_enough(whole, _IN_A_RESULT)
            columns = yield from stepping.all_rows()
        risk = _risk(job, net.problem.family, columns, stepping.degrees_of_freedom)
        point = replace(
            point or self._of_folds(columns, stepping),
            risk=risk.value,
            standard_error=risk.standard_error,
            training=risk.training,
            sampling_error=0.0,
        )
        converged = all(solution.converged for solution in solutions)
        n_active, allowed = len(whole.places), _IN_A_RESULT.allowed * risk.standard_error
        usual = min(n_active + max(n_active, _ON_THE_CURVE.least_inactive), net.n_usable)
        is_cramped = point.width < usual or point.column_error > allowed or point.is_blurred
        found = point, columns, risk, stepping.known, bool(is_cramped)
        return Outcome(job, net.problem, whole, converged, *found)

    def _of_folds(self, columns: Table, stepping: Stepping) -> Point:
        """Without its risk, as yet."""
        sample = partial(sample_losses, self._job.holdout.has_units)
        found = columns.reduce_rows("bounds", sample, self._job.responses)["losses"]
        chances = np.full(len(found.units), found.weights.sum() / found.all_weight)
        draws = found.units, chances, found.weights, found.totals[:, 0]
        return Point(0, 0, 0, stepping.degrees_of_freedom, 0, 0, len(stepping.known.places), *draws)

    def _widest(self, solution: Solution) -> int:
        shelf, n_active = self._fitter.shelf, len(solution.places)
        most = min(shelf.most, self._job.route.most_rank or shelf.most, len(solution.order))
        # A few more columns are not worth a read of X for every scan.
        if (keepable := shelf.n_keepable(solution.order)) > _AMPLE_ROOM * n_active + _FEW_ACTIVE:
            most = min(most, keepable if keepable == len(solution.order) else keepable - 2)
        return max(min(most, self._fitter.net.n_usable), min(n_active + 1, len(solution.order)))

    def _first_width(self, solution: Solution, care: _Care) -> int:
        n_active = len(solution.places)
        inactive = 1 if folds_of(self._job) else max(self._spare * n_active, care.least_inactive)
        return min(n_active + int(inactive), self._widest(solution))

    def _wide_enough(self, solution: Solution, care: _Care) -> Program[tuple[Stepping, Point]]:
        """The inactive columns double until the later half of them make no difference."""
        net, n_active = self._fitter.net.at(solution.lam), len(solution.places)
        width, widest = self._first_width(solution, care), self._widest(solution)
        held = self._fitter.shelf.n_held(solution.order[:width])
        if care is _ON_THE_CURVE and 2 * held > n_active + width:  # the rest are not worth a pass
            width = held
        self._spare = max(0.7 * self._spare, 1.0)  # a need that does not recur is forgotten
        while True:
            working = yield from self._fitter.shelf.holding(solution.order[:width])
            stepping = yield from Stepping.of(net, working, solution, width)
            n_trials = care.n_trials if width < net.n_usable else 0
            size = care.n_rows * (_AMPLE if n_active < _FEW_ACTIVE else 1)
            point = yield from self._sampled(stepping, solution, size, n_trials)
            allowed = max(care.allowed * point.standard_error, care.hidden * point.sampling_error)
            if not point.column_error > allowed:
                return stepping, point
            if width >= widest:  # each further doubling may add more than the last
                doublings = max(np.log2((net.n_usable - n_active) / (width - n_active)), 1.0)
                return stepping, replace(point, column_error=2 * doublings * point.column_error)
            del stepping, working
            width = min(2 * width - n_active, widest)
            self._spare = (width - n_active) / max(n_active, 1)

    def _sampled(
        self, stepping: Stepping, solution: Solution, size: float, n_trials: int
    ) -> Program[Point]:
        """The training loss of all the rows, plus the rise in it that a sample stands for."""
        problem, job = self._fitter.net.problem, self._job
        size = problem.n_rows if problem.n_rows < 2 * size else size
        drawn, change = yield from stepping.sample(size, n_trials, job.seed)
        total, stands_for = problem.total_weight, 1 / drawn["chance"]
        rises = drawn["total"] - drawn["training"]
        risk = (solution.loss + stands_for @ rises) / total
        scatter = stepping.tally["moments"] @ [risk**2, -2 * risk, 1]
        before, after = (drawn[name] - risk * drawn["weight"] for name in ("training", "total"))
        scatter = max(scatter + stands_for @ (after**2 - before**2), 0)
        return Point(
            float(risk),
            float(np.sqrt(scatter / (1 - 1 / problem.n_rows)) / total),
            solution.loss / total,
            stepping.degrees_of_freedom,
            float(np.sqrt(stands_for * (stands_for - 1) @ rises**2) / total),
            float(np.nan_to_num(abs(change) / total, nan=0.0, posinf=np.inf)),
            len(stepping.known.places),
            drawn["unit"],
            drawn["chance"],
            drawn["weight"],
            drawn["total"],
            is_blurred=stepping.is_blurred,
        )
