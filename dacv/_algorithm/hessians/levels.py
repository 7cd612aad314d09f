"""The exact route for a factor with many levels, which cost no more than a diagonal does."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from dacv._algorithm.hessians.base import FactoredForms, Hessian, RowForms, RowHessian
from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.hessians.full import SPECTRUM, Full, exact_bracket
from dacv._algorithm.model.coordinates import Linear
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.bordered_inverse import BorderedInverse
from dacv._algorithm.solvers.preconditioner import inverse_of
from dacv._engine.program import Program
from dacv._math import blocks
from dacv._math.bordered import Forms
from dacv._math.linalg import leading_eigenvalues
from dacv._math.types import Array, Block, Columns

#: The most rows in a group that is stepped, since each may bring a level of its own.
_LARGEST_GROUP = 512
#: A flop on a row's few values takes about this many times as long as one in a large product.
_SHORT_ROW_SLOWDOWN = 5


@dataclass(frozen=True)
class _RowForms:
    forms: Forms
    rounding: float

    def __call__(self, X: Block, d2: Array) -> Columns:
        return exact_bracket(np.maximum(self.forms(X), 0), d2, self.rounding)


@dataclass(frozen=True)
class _GroupForms(FactoredForms):
    """U has the corner's columns, and then one for each of the levels that a group holds."""

    whitened: Linear
    levels: slice
    #: The root of the inverse of each level's own curvature, in the units of X.
    own: Array
    rounding: float

    def factored(self, X: Block, d2: Array) -> tuple[Columns, Array]:
        U, nothing = self.whitened(X), np.zeros(d2.size)
        if len(self.own):
            values = X[:, self.levels]
            level = np.reshape((values != 0) @ np.arange(len(self.own)), d2.shape)
            order, rank = level.argsort(axis=1), np.zeros(d2.shape, int)
            is_new = np.diff(np.take_along_axis(level, order, axis=1), axis=1) > 0
            np.put_along_axis(rank, order[:, 1:], is_new.cumsum(axis=1), axis=1)
            by_level = np.zeros((d2.size, rank.max() + 1))
            by_level[np.arange(d2.size), rank.ravel()] = values @ self.own
            U = np.hstack([U, by_level])
        bracket = exact_bracket(np.vecdot(U, U), d2.ravel(), self.rounding)
        return bracket | {"outside": nothing, "lost": nothing}, U


class LevelHessian(RowHessian):
    """The levels' diagonal, and the Cholesky factor of what their elimination leaves."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        self.inverse = inverse = cast(BorderedInverse, inverse_of(problem, curvature))
        top, inverse_norm = inverse.norms()
        # The second term is for the cancellation in a form that is summed entry by entry.
        error = self.coordinates.precision.rounding * (
            np.sqrt(top * len(inverse.diagonal)) + top**2
        )
        self.rounding = np.inf if inverse.is_singular else float(error * inverse_norm)
        if problem.gram_error:
            self.rounding += problem.gram_error * curvature.mass / problem.alpha
        self.floor = inverse.diagonal[1:] / inverse_norm

    def row_forms(self) -> RowForms:
        inverse = self.inverse
        return _RowForms(inverse.pattern.forms(inverse.for_x(inverse.selected)), self.rounding)

    def factored_forms(self) -> FactoredForms:
        inverse, coordinates = self.inverse, self.problem.coordinates
        root = np.empty((len(inverse.diagonal), len(inverse.rest)))
        root[inverse.rest], root[inverse.levels] = inverse.root, -(inverse.slopes @ inverse.root)
        whitened = Linear(
            root[1:] * coordinates.factor[:, None], root[0] * coordinates.has_intercept
        )
        span = inverse.pattern.span
        own = coordinates.factor[span] / np.sqrt(inverse.own)
        return _GroupForms(whitened, span, own, self.rounding)

    def _block_form(self, vectors: Array) -> Array:
        padded = np.vstack([np.zeros(vectors.shape[1]), vectors])
        return np.asarray(np.abs((padded * self.inverse(padded)).sum(axis=0)))

    def inverse_entries(self, theta: Array, whole: bool) -> Program[Array]:
        yield from ()
        return self.inverse.entries(self.inverse.selected, whole)

    def spectrum(self) -> Array:
        """Estimated as if the levels and the other columns had nothing in common."""
        curvature, pattern = self.curvature, self.inverse.pattern
        factor, sums = self.coordinates.factor[pattern.others], curvature.product[0, 1:]
        corner = blocks.dense(curvature.product[1:, 1:] - self.base * np.outer(sums, sums))
        of_corner = leading_eigenvalues(corner * factor * factor[:, None], SPECTRUM)
        of_levels = curvature.diagonal(self.coordinates)[pattern.span]
        return np.sort(np.append(of_corner, of_levels))[: -SPECTRUM - 1 : -1]


@dataclass(frozen=True)
class Levels(Full):
    """The `full` route, where all but a few columns are the levels of one factor."""

    is_whole = False
    largest_group = _LARGEST_GROUP

    @property
    def _order(self) -> int:
        return self.size.columns - self.size.levels + 1

    @property
    def _factoring_flops(self) -> float:
        return (3.0 * self._order + 4.0 * self.size.levels) * self._order**2

    @property
    def _row_length(self) -> float:
        size = self.size
        return size.columns if size.nonzeros is None else size.nonzeros / size.rows

    def flops(self) -> float:
        by_rows = 4 * _SHORT_ROW_SLOWDOWN * self.size.rows * self._row_length**2
        return by_rows + self._factoring_flops

    def operand_bytes(self) -> float:
        return 8 * (self.size.columns + 1) * self._order

    def group_row_bytes(self) -> float:
        return 24 * (self._order + _LARGEST_GROUP)

    def build_cost(self, curvature: Curvature) -> float:
        return self._row_length / 100 + self._factoring_flops / (1000 * self.size.entries)

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        return LevelHessian(problem, curvature)
