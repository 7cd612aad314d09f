"""The working coordinates, in which columns are centred and scaled without touching X.

A working parameter vector has D + 1 entries. The first is the intercept, and stays zero in a
model without one.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dacv._math import blocks
from dacv._math.types import Array, Block


@dataclass(frozen=True)
class Linear:
    """Affine functions of a row, one to a column."""

    matrix: Array
    shift: Array

    def __call__(self, X: Block) -> Array:
        """Their values in float64."""
        return np.asarray(blocks.times(X, self.matrix) + self.shift)

    def in_own_precision(self, X: Block) -> Array:
        values = blocks.times(X, self.matrix)
        values += self.shift.astype(values.dtype)
        return values


@dataclass(frozen=True)
class Precision:
    """The precision of products with X, and the shift that keeps them from cancelling."""

    dtype: np.dtype[Any]
    #: Subtracted from each block: the means of the columns whose means dwarf their spread.
    origin: Array | None = None

    @property
    def rounding(self) -> float:
        """The relative error allowed in one product."""
        return 8 * float(np.finfo(self.dtype).eps)

    def shifted(self, X: Block) -> Block:
        return X if self.origin is None else blocks.minus(X, self.origin)

    def prepared(self, X: Block) -> Block:
        """Shifted, and in the working precision."""
        return self.shifted(X).astype(self.dtype, copy=False)


@dataclass(frozen=True)
class Coordinates:
    """A working row is (x - origin - centre) * factor, after a 1 if there is an intercept."""

    centre: Array
    #: Zero for a column that carries nothing.
    factor: Array
    has_intercept: bool
    precision: Precision

    def linear(
        self, directions: Array, constants: Array | float = 0.0, dtype: Any = None
    ) -> Linear:
        """Products of working rows with D×B directions, as functions of shifted rows."""
        matrix = np.empty(directions.shape, dtype or self.precision.dtype)
        np.multiply(directions, self.factor[:, None], out=matrix, casting="same_kind")
        shift = np.zeros(directions.shape[1]) + constants
        if self.centre.any():
            shift -= (self.centre * self.factor) @ directions
        return Linear(matrix, shift)

    def predictors(self, theta: Array, dtype: Any = None) -> Linear:
        """The predictors, without offsets, of (D + 1)×B parameters."""
        return self.linear(theta[1:], theta[0], dtype)

    def pull_back(self, products: Array, sums: Array) -> Array:
        """The working X.T @ V, from the shifted X.T @ V and the column sums of V."""
        working = np.empty((len(products) + 1, len(sums)))
        working[0] = sums * self.has_intercept
        for rows in blocks.tiles(products):  # in cache: these matrices can be large
            tile = np.multiply.outer(self.centre[rows], -sums, out=working[1:][rows])
            tile += products[rows]
            tile *= self.factor[rows, None]
        return working

    def rows_as_columns(self, X: Block) -> Array:
        """A few rows of the user's X as (D + 1)×B working vectors."""
        return self.pull_back(self.precision.shifted(blocks.dense(X)).T, np.ones(X.shape[0]))

    def centred_at(self, centre: Array) -> Self:
        return replace(self, centre=centre)

    def in_float64(self) -> Self:
        return replace(self, precision=replace(self.precision, dtype=np.dtype(np.float64)))

    @property
    def _user_centre(self) -> Array:
        origin = self.precision.origin
        return self.centre if origin is None else self.centre + origin

    def to_user(self, theta: Array) -> tuple[Array, float]:
        coef = theta[1:] * self.factor
        return coef, float(theta[0] - self._user_centre @ coef)

    def from_user(self, coef: Array, intercept: float) -> Array:
        scaled = np.divide(coef, self.factor, out=np.zeros(len(coef)), where=self.factor > 0)
        return np.concatenate([[intercept + self._user_centre @ coef], scaled])
