"""The exact inverse of a Hessian that is diagonal in the levels of one factor.

The levels are eliminated first, which leaves a dense matrix for the intercept and the other
columns. Centring would fill in the diagonal block, so the matrices here are for working rows that
are not centred. That changes only the intercept.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.model.problem import Problem
from dacv._math import blocks
from dacv._math.bordered import Bordered, compact
from dacv._math.linalg import EPS, scaled_cholesky, symmetric
from dacv._math.types import Array, Block

_POWER_STEPS = 8


def _row_dots(dense: Array, other: Block) -> Array:
    is_sparse = blocks.is_sparse(other)
    return np.asarray(other.multiply(dense).sum(axis=1) if is_sparse else np.vecdot(dense, other))


class BorderedInverse:
    """Takes and gives (D + 1)×B working vectors."""

    is_exact = True

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        assert problem.pattern is not None
        assert curvature.border is not None
        assert curvature.level_curvatures is not None
        coordinates, self.pattern = problem.coordinates, problem.pattern
        self._shift = coordinates.centre * coordinates.factor
        #: The positions among the working coordinates of the corner's, and of the levels.
        self.rest = np.append(0, self.pattern.others + 1)
        self.levels = slice(self.pattern.levels.start + 1, self.pattern.levels.stop + 1)
        factor = np.append(coordinates.has_intercept, coordinates.factor)
        self._factors = factor[self.rest], factor[self.levels]
        data = Bordered(curvature.product, compact(curvature.border), curvature.level_curvatures)
        data, penalty = data.scaled(*self._factors), problem.penalty.gradient(np.ones(len(factor)))
        penalty[(factor == 0) & (penalty == 0)] = 1.0  # nothing touches such a coordinate
        #: Of the whole Hessian.
        self.diagonal = penalty
        self.diagonal[self.rest] += np.diag(data.corner)
        self.diagonal[self.levels] += data.diagonal
        self.own = self.diagonal[self.levels]
        #: The regression of the other columns on the levels.
        self.slopes = data.border * (1 / self.own)[:, None]
        if blocks.is_sparse(self.slopes):
            self.slopes = self.slopes.tocsr()
        self._corner, explained = data.corner, blocks.dense(data.border.T @ self.slopes)
        left = self.diagonal[self.rest] - np.diag(explained)
        is_empty = left <= 64 * EPS * self.diagonal[self.rest]
        left[is_empty] = self.diagonal[self.rest][is_empty] + 1
        self._upper, self._scale, jitter = scaled_cholesky(data.corner - explained, left, 1e-13)
        self.is_singular = bool(jitter or is_empty.any())

    def __call__(self, vectors: Array) -> Array:
        return self._centred(self._solve, vectors)

    def _centred(self, times: Callable[[Array], Array], vectors: Array) -> Array:
        uncentred = vectors.copy()
        uncentred[1:] += np.outer(self._shift, vectors[0])
        solved = times(uncentred)
        solved[0] += self._shift @ solved[1:]
        return solved

    def _solve(self, vectors: Array) -> Array:
        scale, own, solved = self._scale[:, None], vectors[self.levels], np.empty(vectors.shape)
        rest = scale * (vectors[self.rest] - self.slopes.T @ own)
        solved[self.rest] = rest = scale * scipy.linalg.lapack.dpotrs(self._upper, rest)[0]
        solved[self.levels] = own / self.own[:, None] - self.slopes @ rest
        return solved

    def norms(self) -> tuple[float, float]:
        """Estimates from above, of the Hessian with a unit diagonal and of its inverse."""
        size, rng = np.sqrt(self.diagonal)[:, None], np.random.default_rng(0)
        own, found = size[self.rest], []
        for times, length in (
            (lambda v: self._corner @ (v / own) / own, len(own)),
            (lambda v: size * self._solve(size * v), len(size)),
        ):
            vector = rng.standard_normal((length, 1))
            for _ in range(_POWER_STEPS):
                vector = times(vector / (np.linalg.norm(vector) or 1.0))
            found.append(2 * float(np.linalg.norm(vector)))
        return found[0] + 2, found[1]

    @cached_property
    def root(self) -> Array:
        """The inverse's corner is root @ root.T."""
        return np.asarray(scipy.linalg.lapack.dtrtri(self._upper)[0] * self._scale[:, None])

    @cached_property
    def selected(self) -> Bordered:
        """The entries of the inverse that a row can meet."""
        lower = scipy.linalg.lapack.dpotri(self._upper)[0].T
        corner = lower + np.tril(lower, -1).T
        corner *= self._scale
        corner *= self._scale[:, None]
        spread = self.slopes @ corner
        return Bordered(corner, -spread, 1 / self.own + _row_dots(spread, self.slopes))

    def sandwich(self, sums: Bordered) -> Bordered:
        """Those entries of inv(H) @ A @ inv(H), where A is given for the columns of X."""
        middle, slopes, inverse = sums.scaled(*self._factors), self.slopes, self.selected.corner
        outside = middle.border - slopes * middle.diagonal[:, None]
        if middle.between is not None:
            outside = outside - middle.between @ slopes
        core = middle.corner - blocks.dense(slopes.T @ (middle.border + outside))
        corner = inverse @ symmetric(core) @ inverse
        own, spread = outside @ inverse / self.own[:, None], slopes @ corner
        diagonal = middle.diagonal / self.own**2 + _row_dots(spread - 2 * own, slopes)
        return Bordered(corner, own - spread, diagonal)

    def sandwich_times(self, sums: Bordered, vectors: Array) -> Array:
        """The whole of that matrix times some vectors, if A has nothing between two levels."""
        middle = sums.scaled(*self._factors)

        def times(uncentred: Array) -> Array:
            solved = self._solve(uncentred)
            rest, own = solved[self.rest], solved[self.levels].copy()
            solved[self.rest] = middle.corner @ rest + middle.border.T @ own
            solved[self.levels] = middle.border @ rest + middle.diagonal[:, None] * own
            return self._solve(solved)

        return self._centred(times, vectors)

    def for_x(self, matrix: Bordered) -> Bordered:
        """A matrix that gives rows of X the forms that this one gives working rows."""
        return matrix.scaled(*self._factors)

    def entries(self, matrix: Bordered, whole: bool) -> Array:
        """After the intercept: the diagonal or, where there are no levels, the whole matrix."""
        if whole:
            return matrix.corner[1:, 1:]
        diagonal = np.empty(len(self.diagonal))
        diagonal[self.rest], diagonal[self.levels] = np.diag(matrix.corner), matrix.diagonal
        return diagonal[1:]
