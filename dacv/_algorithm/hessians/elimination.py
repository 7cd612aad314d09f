"""The free columns, regressed out of the others as the intercept is by centring.

What is left of B is its Schur complement, in which the free columns are empty. With the penalty
added, that is at least alpha in every direction, which is all that the routes need.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dacv._math.linalg import EPS, scaled_cholesky
from dacv._math.types import Array

#: A free column is constant in these rows if centring leaves under this share of its squares.
_CONSTANT = 64 * EPS


@dataclass(frozen=True)
class Elimination:
    """Its methods take D×B vectors, and change nothing if no column is free."""

    columns: Array
    #: D×F: the regression of every column on the free ones.
    slopes: Array
    #: The inverse of the free columns' own block of B is root @ root.T.
    root: Array
    #: B @ axes, where `axes` is the root with empty rows for the other columns.
    image: Array
    #: How many times the regression magnifies rounding. Infinite if it is not determined.
    condition: float

    @classmethod
    def of(cls, columns: Array, product: Array, squares: Array) -> Self:
        """From the free columns of B, and their own diagonal entries before centring."""
        if not len(columns):
            return cls(columns, product, np.zeros((0, 0)), product, 0.0)
        own = product[columns]
        is_constant = np.diag(own) <= _CONSTANT * squares
        diagonal = np.where(is_constant, squares + np.diag(own).max(), np.diag(own))
        upper, scale, jitter = scaled_cholesky(own, diagonal, 1e-13)
        root = scipy.linalg.lapack.dtrtri(upper)[0] * scale[:, None]
        condition = (
            np.inf if jitter or is_constant.any() else float(squares @ np.vecdot(root, root))
        )
        slopes = product @ root @ root.T
        slopes[columns] = np.eye(len(columns))
        return cls(columns, slopes, root, product @ root, condition)

    def outside(self, vectors: Array) -> Array:
        """Rows or gradients, less what the free columns explain."""
        return vectors - self.slopes @ vectors[self.columns] if len(self.columns) else vectors

    def lifted(self, directions: Array) -> Array:
        """Directions of the complement, with the free coefficients that keep pace with them."""
        if not len(self.columns):
            return directions
        lifted = directions.copy()
        lifted[self.columns] -= self.slopes.T @ directions
        return lifted

    def whole_root(self, root: Array) -> Array:
        """From a root of the complement's inverse, the whole block's, with F more columns."""
        if not len(self.columns):
            return root
        axes = np.zeros(self.slopes.shape)
        axes[self.columns] = self.root
        return np.hstack([axes, self.lifted(root)])

    def solve(self, inverse: Callable[[Array], Array], vectors: Array) -> Array:
        """With the whole block, given the inverse of the complement."""
        solved = self.lifted(inverse(self.outside(vectors)))
        solved[self.columns] += self.root @ (self.root.T @ vectors[self.columns])
        return solved

    def floor(self, floor: Array | float) -> Array | float:
        """From a diagonal matrix below the complement, one that is below the whole block."""
        if not len(self.columns):
            return floor
        whole: Array = floor / np.full(len(self.slopes), 2.0)
        whole[self.columns] = np.inf
        inverse = np.vecdot(self.root, self.root) + (1 / whole) @ self.slopes**2
        whole[self.columns] = 1 / (len(self.columns) * inverse)
        return whole

    def rounding(self, rounding: float) -> float:
        """From the relative error of the complement's forms, that of the whole block's."""
        if not np.isfinite(self.condition):
            return np.inf
        return rounding + self.condition * (rounding + 8 * EPS * len(self.columns))
