"""The entries of the covariance: by a solve for each parameter, or all at once for many levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.errors.pulls import Pulls
from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.hessians.levels import LevelHessian
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.solvers.linear import solve
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._engine.program import Band, Program, scan
from dacv._math.bordered import Pattern
from dacv._math.covariance import Bundle, products
from dacv._math.families import Gaussian
from dacv._math.linalg import column_dots
from dacv._math.types import Array, Totals

_TILE_VALUES = 2**19
#: A solve that leaves more than this share of its form undone gives no standard error.
_UNSOLVED = 1e-3


@dataclass(frozen=True)
class _Moves:
    """Sums the products of how far each row or pool moves the parameters."""

    precision: Precision
    solved: Linear
    bundles: Sequence[Bundle]
    has_classes: bool
    n_pools: int

    def __call__(self, band: Band) -> Totals:
        X, count = self.precision.prepared(band.X), sum(len(b.places) for b in self.bundles)
        pull = band.known["pull"].reshape(len(band.row), -1)
        width = pull.shape[1]
        height = max(_TILE_VALUES // (count * width * (width if self.has_classes else 1)), 16)
        total = np.zeros((self.n_pools, width * count)) if self.n_pools else 0.0
        for start in range(0, len(pull), height):
            rows = slice(start, start + height)
            moves = self._moves(self.solved(X[rows]), pull[rows])
            if isinstance(total, np.ndarray) and self.n_pools:
                pools, own = np.unique(band.known["pool"][rows], return_inverse=True)
                members = sp.csc_array((np.ones(len(own)), own, np.arange(len(own) + 1)))
                total[pools] += members @ moves.reshape(len(own), -1)
            else:
                total = total + products(self.bundles, moves.swapaxes(0, 1))
        return {"total": total}

    def _moves(self, values: Array, pull: Array) -> Array:
        """For each row, output and parameter."""
        if self.has_classes:
            return np.asarray(pull[:, None] @ values).reshape(*pull.shape, -1)
        return np.asarray(pull[..., None] * values[:, None])


def for_each_class(vectors: Array, count: int) -> Array:
    """From (D + 1)×M vectors, those of each class's own parameter, less the mean of all classes."""
    contrasts = np.eye(count) - 1 / count
    return np.einsum("dm,ck->dckm", vectors, contrasts).reshape(len(vectors), count, -1)  # type: ignore[no-any-return]


def _solved(evaluation: Evaluation, vectors: Array) -> Program[Array]:
    """Several responses share one Hessian, and so one solve."""
    problem, theta = evaluation.problem, evaluation.fit.theta
    if problem.family.has_classes:
        vectors = problem.flat(for_each_class(vectors, problem.width))
    elif problem.family.outputs:
        problem, theta = replace(problem, family=Gaussian()), theta[:, 0]
    precondition = Preconditioner(problem, evaluation.hessian.curvature)
    if not evaluation.job.route.is_sketched:
        return problem.shaped(precondition(vectors) * (np.nan if precondition.is_singular else 1))
    solved, left = yield from solve(problem, theta.reshape(-1, 1), precondition, vectors, "errors")
    is_solved = column_dots(left, precondition(left)) <= _UNSOLVED * column_dots(solved, vectors)
    return problem.shaped(np.where(is_solved, solved, np.nan))


def by_solves(
    evaluation: Evaluation, pulls: Pulls, bundles: Sequence[Bundle], vectors: Array
) -> Program[Array]:
    """A row for each output. `vectors` give the bundles' parameters from the working ones."""
    problem, solved = evaluation.problem, (yield from _solved(evaluation, vectors))
    coordinates, has_classes = problem.coordinates, problem.family.has_classes
    kernel = _Moves(
        coordinates.precision, coordinates.predictors(solved), bundles, has_classes, pulls.n_pools
    )
    total = (yield from scan("errors", kernel, beside=pulls.table))["total"]
    if pulls.n_pools:
        total = products(bundles, total.reshape(pulls.n_pools, problem.width, -1).swapaxes(0, 1))
    shrunk = problem.penalty.penalised(solved)
    shrunk = shrunk.reshape(-1, problem.width if has_classes else 1, vectors.shape[1])
    prior = problem.alpha * products(bundles, shrunk.swapaxes(0, 1))
    return np.asarray(total + pulls.dispersion[:, None] * prior)


def _outer_products(precision: Precision, pattern: Pattern, band: Band) -> Totals:
    return pattern.sums(precision.prepared(band.X), band.known["pull"] ** 2)


def of_levels(hessian: LevelHessian, pulls: Pulls, hubs: Array) -> Program[tuple[Array, Array]]:
    """Over single rows: every working variance, and the covariance times (D + 1)×M `hubs`."""
    problem, inverse = hessian.problem, hessian.inverse
    coordinates, pattern = problem.coordinates, inverse.pattern
    kernel = partial(_outer_products, coordinates.precision, pattern)
    middle = pattern.matrix((yield from scan("errors", kernel, beside=pulls.table)))
    factor = np.append(1.0, np.where(coordinates.factor > 0, coordinates.factor, np.inf))
    prior = pulls.dispersion * problem.penalty.gradient(1 / factor**2)
    corner = middle.corner + np.diag(prior[inverse.rest])
    middle = replace(middle, corner=corner, diagonal=middle.diagonal + prior[inverse.levels])
    failed = np.nan if inverse.is_singular else 1.0
    variances = inverse.entries(inverse.sandwich(middle), whole=False)
    return failed * np.append(np.nan, variances), failed * inverse.sandwich_times(middle, hubs)
