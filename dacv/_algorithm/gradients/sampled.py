"""On a sketch: the training risk plus the optimism of a fixed sample, and the gradient of that.

Each row or group of the sample is solved for with the true Hessian, so this is a smooth function
of the penalties, whatever the sketch does.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.budget import SLOPES
from dacv._algorithm.evaluate import evaluate
from dacv._algorithm.gradients.slope import Slope, predictors, pulled, scored, stepped_weight
from dacv._algorithm.job import Job
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import Problem, weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._algorithm.probes.calibrate import ROUGH_PROBING
from dacv._algorithm.probes.members import members_of
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.solvers.linear import solve
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._engine.checkpoint import Checkpoint, Saved
from dacv._engine.program import Band, Program, pick_rows, scan
from dacv._engine.sampling import draw_rows
from dacv._engine.tasks import cut
from dacv._math import blocks
from dacv._math.families import Family
from dacv._math.linalg import HUGE, TINY, column_dots
from dacv._math.metrics import optimism
from dacv._math.types import Array, Block, Columns, Totals
from dacv._math.units import Draws, match

_FEWEST, _MOST = 256, 2048
#: The share of the chances that goes by weight alone, since the optimism will move to other rows.
_BY_WEIGHT = 0.3
_STREAM = 2**43  # of random numbers, so that the final risk comes from another sample


def _chances(family: Family, draws: Draws, rates: tuple[float, float], rows: Columns) -> Array:
    rise = np.nan_to_num(optimism(family, rows), posinf=HUGE).clip(0)
    return draws.pooled(rows, rates[0] * rise + rates[1] * rows["weight"])


@dataclass(frozen=True)
class Draw(Saved):
    """The first row of each draw, and how many draws it stands for."""

    rows: Array
    stands_for: Array

    @classmethod
    def near(cls, job: Job, fit: Fit, n_penalties: int) -> Program[Self]:
        """Large enough that the penalties cannot fit its noise by much of a standard error."""
        found = yield from evaluate(job, fit, Checkpoint(), ROUGH_PROBING)
        risk, problem, draws = found.risk, fit.problem, job.holdout.draws
        rise = np.nan_to_num(risk.value - risk.training, posinf=risk.training).clip(TINY)
        wanted = 2 * (rise / (rise + risk.training)) ** 2 * n_penalties * np.sqrt(problem.n_rows)
        rates = np.array([(1 - _BY_WEIGHT) / rise, _BY_WEIGHT]) / problem.total_weight
        chances = partial(_chances, problem.family, draws, tuple(rates))
        count, tables = int(np.clip(wanted, _FEWEST, _MOST)), [found.columns, found.responses]
        while True:
            sample = draw_rows("gradient", tables, chances, count, job.seed + _STREAM)
            members = members_of(draws, sample.rows, "gradient", found.responses)
            if count == 1 or job.can_fetch(len(members["row"])):
                return cls(sample.rows, sample.stands_for)
            count //= 2


@dataclass(frozen=True)
class _Training:
    family: Family
    precision: Precision
    predictor: Linear

    def __call__(self, band: Band) -> Totals:
        X, weight = self.precision.prepared(band.X), stepped_weight(band)
        z = predictors(self.predictor, X, band)
        d1 = weighted_derivatives(self.family, z, band.y, weight)[0]
        return scored(self.family, z, band, weight) | pulled(X, d1)


@dataclass(frozen=True)
class _Reweighing(_Training):
    """What the sampled steps gain as a move of the fit changes the rows' curvatures."""

    left: Linear
    right: Linear | None
    amounts: Array

    def __call__(self, band: Band) -> Totals:
        X = self.precision.prepared(band.X)
        d3 = band.weight * self.family.third(predictors(self.predictor, X, band), band.y)
        left = self.left(X)
        forms = (left * (self.right(X) if self.right else left)) @ self.amounts
        return pulled(X, np.where(band.weight > 0, d3 * forms, 0.0))


class SampledSteps:
    """Holds the sample's rows, and the last solutions as starts for the next."""

    def __init__(self, job: Job, draw: Draw) -> None:
        self._job, self._draw, grouping = job, draw, job.holdout.grouping
        responses = grouping.responses if grouping else job.responses
        members = members_of(job.holdout.draws, draw.rows, "gradient", responses)
        self._members = cut(members, np.argsort(members["row"]))
        self._X: Block | None = None
        #: As coefficients of the columns of X, which no penalty changes.
        self._guesses: dict[tuple[int, int], Array] = {}

    def slope(self, fit: Fit) -> Program[Slope]:
        assert fit.curvature is not None
        problem, theta, coordinates = fit.problem, fit.theta, fit.problem.coordinates
        if self._X is None:
            self._X = yield from pick_rows("gradient", self._members["row"])
        predictor = coordinates.predictors(theta[:, None], np.float64)
        training = _Training(problem.family, coordinates.precision, predictor)
        totals = yield from scan("gradient", training)
        pull = coordinates.pull_back(totals["back"], totals["sums"])
        precondition, count = Preconditioner(problem, fit.curvature), len(self._draw.rows)
        loss, noise = totals["loss"], np.zeros(len(theta))
        width = self._job.columns_at_once(problem.n_columns, SLOPES)
        for first in range(0, count, width):
            batch = _Batch(self, problem, theta, slice(first, first + width), 2 * width >= count)
            more = yield from batch.terms(training, precondition)
            loss, noise, pull = loss + more[0], noise + more[1], pull + more[2]
        move = (yield from solve(problem, theta[:, None], precondition, pull, "gradient"))[0]
        return Slope(loss, totals["weight"], (noise + move[:, 0] * theta)[1:], noise[1:])


class _Batch:
    """The draws whose solves share their passes."""

    def __init__(
        self, sample: SampledSteps, problem: Problem, theta: Array, some: slice, remembers: bool
    ) -> None:
        draws, draw = sample._job.holdout.draws, sample._draw
        self._problem, self._theta, self._stands_for = problem, theta, draw.stands_for[some]
        self._split, self._first = Split(draws.key, draw.rows[some]), some.start
        self._own, at = match(self._split.ids, sample._members[draws.key])
        assert sample._X is not None
        self._rows, self._guesses = cut(sample._members, at), sample._guesses if remembers else {}
        self._X = problem.coordinates.in_precision(np.float64).precision.prepared(sample._X[at])

    def terms(
        self, training: _Training, precondition: Preconditioner
    ) -> Program[tuple[float, Array, Array]]:
        """Their part of the optimism, of `Slope.noise`, and of the pull on the fit."""
        problem, rows, own, stands_for = self._problem, self._rows, self._own, self._stands_for
        family, coordinates, y, weight = (
            problem.family,
            problem.coordinates,
            rows["y"],
            rows["weight"],
        )
        z = np.where(weight > 0, training.predictor(self._X)[:, 0] + rows["offset"], 0.0)
        d1, d2 = weighted_derivatives(family, z, y, weight)
        is_single, lacking = self._split.key == "row", 0.0
        u, left = yield from self._solve(0, np.ones(len(z)) if is_single else d1, precondition)
        step = self._moves(u) + is_single * column_dots(u, left)[own]
        if is_single:  # one solve serves both, as each is a multiple of the row
            e = weighted_derivatives(family, z + d1 * step, y, weight)[0]
            v, amounts, step, back = u, stands_for * d1 * e, d1 * step, e * step
        else:
            e = weighted_derivatives(family, z + step, y, weight)[0]
            v, amounts = (yield from self._solve(1, e, precondition))[0], stands_for
            back, lacking = self._moves(v), float(stands_for @ column_dots(v, left))
        rise = weight * (family.loss(z + step, y) - family.loss(z, y))
        pulls = e + d2 * back + weight * family.third(z, y) * step * back - d1
        pull = self._sums(stands_for[own] * pulls).sum(axis=1, keepdims=True)
        if family.nu:
            lines = coordinates.predictors(u), None if is_single else coordinates.predictors(v)
            kernel = _Reweighing(family, training.precision, training.predictor, *lines, amounts)
            more = yield from scan("gradient", kernel)
            pull -= coordinates.pull_back(more["back"], more["sums"])
        loss = stands_for[own] @ rise + lacking / family.loss_to_objective
        return float(loss), (u * v) @ amounts, pull

    def _sums(self, values: Array) -> Array:
        """Of each draw's working rows, times these values."""
        shape = len(self._split.ids), len(values)
        amounts = sp.csr_array((values, (self._own, np.arange(len(values)))), shape=shape)
        products = blocks.dense(amounts @ self._X).T
        return self._problem.coordinates.pull_back(products, amounts.sum(axis=1))

    def _moves(self, solutions: Array) -> Array:
        """Of each row's predictor, along the solution of its own draw."""
        lines, X = self._problem.coordinates.predictors(solutions, np.float64), self._X
        if not blocks.is_sparse(X):
            return np.asarray(np.vecdot(X, lines.matrix.T[self._own]) + lines.shift[self._own])
        entries = X.data * lines.matrix[X.indices, np.repeat(self._own, np.diff(X.indptr))]
        return np.asarray(blocks.with_data(X, entries).sum(axis=1) + lines.shift[self._own])

    def _solve(
        self, which: int, values: Array, precondition: Preconditioner
    ) -> Program[tuple[Array, Array]]:
        factor, key = self._problem.coordinates.factor, (self._first, which)
        scale = np.append(1.0, np.where(factor > 0, factor, 1.0))[:, None]
        guess = self._guesses[key] / scale if key in self._guesses else None
        anchor, vectors = self._theta[:, None], self._sums(values)
        solved, residual = yield from solve(
            self._problem, anchor, precondition, vectors, "gradient", self._split, guess
        )
        self._guesses[key] = solved * scale
        return solved, residual
