"""The working coordinates, in which columns are centred and scaled without touching X.

Working parameters have D + 1 rows, and a column for each output if there are several. The
first row is the intercept, and stays zero in a model without one.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dacv._math import blocks
from dacv._math.types import Array, Block


@dataclass(frozen=True)
class Linear:
    """Affine functions of a row, one to a column."""

    matrix: Array
    shift: Array
    #: Of a row's values, if they are not simply one for each column.
    shape: tuple[int, ...] = (-1,)

    def __call__(self, X: Block) -> Array:
        """Their values in float64."""
        return np.asarray(blocks.times(X, self.matrix) + self.shift).reshape(
            X.shape[0], *self.shape
        )

    def in_own_precision(self, X: Block) -> Array:
        values = blocks.times(X, self.matrix)
        values += self.shift.astype(values.dtype)
        return values.reshape(X.shape[0], *self.shape)


@dataclass(frozen=True)
class Precision:
    """The precision of products with X, and the shift that keeps them from cancelling."""

    dtype: np.dtype[Any]
    #: Subtracted from each block: the means of the columns whose means dwarf their spread.
    origin: Array | None = None
    #: Whether the values are in a range that float32 can multiply.
    suits_float32: bool = False

    @property
    def rounding(self) -> float:
        """The relative error allowed in one product."""
        return 8 * float(np.finfo(self.dtype).eps)

    def shifted(self, X: Block) -> Block:
        return X if self.origin is None else blocks.minus(X, self.origin)

    def prepared(self, X: Block) -> Block:
        """Shifted, and in the working precision."""
        return blocks.in_precision(self.shifted(X), self.dtype)


@dataclass(frozen=True)
class Coordinates:
    """A working row is (x - origin - centre) * factor, after a 1 if there is an intercept."""

    centre: Array
    #: Zero for a column that carries nothing.
    factor: Array
    has_intercept: bool
    precision: Precision
    #: Which of the user's columns the blocks still have; None for all.
    kept: Array | None = None
    #: The positions of the columns that have no penalty.
    free: Array = field(default_factory=lambda: np.zeros(0, int))

    def linear(
        self, directions: Array, constants: Array | float = 0.0, dtype: Any = None
    ) -> Linear:
        """Products of working rows with D×B directions, as functions of shifted rows."""
        dtype = dtype or self.precision.dtype
        if (self.factor == 1).all():
            matrix = np.ascontiguousarray(directions, dtype)
        else:
            matrix = np.empty(directions.shape, dtype)
            np.multiply(directions, self.factor[:, None], out=matrix, casting="same_kind")
        shift = np.zeros(directions.shape[1]) + constants
        if self.centre.any():
            shift -= (self.centre * self.factor).astype(directions.dtype) @ directions
        return Linear(matrix, shift)

    def predictors(self, theta: Array, dtype: Any = None) -> Linear:
        """The predictors, without offsets, of parameters with D + 1 rows and any other axes."""
        wide = theta.reshape(len(theta), -1)
        return replace(self.linear(wide[1:], wide[0], dtype), shape=theta.shape[1:])

    def rows(self, X: Block, basis: Array | None, dtype: Any = None) -> Array:
        """Shifted rows as dense working ones, perhaps in a basis, after the intercept's 1."""
        dtype = dtype or self.precision.dtype
        if basis is None:
            dense = X.toarray() if blocks.is_sparse(X) else X
            inside = blocks.standardized(dense.astype(dtype, copy=False), self.centre, self.factor)
        else:
            inside = self.linear(basis, dtype=dtype).in_own_precision(X)
        return np.hstack(
            [np.full((len(inside), 1), self.has_intercept, dtype), inside], dtype=dtype
        )

    def pull_back(self, products: Array, sums: Array, dtype: Any = np.float64) -> Array:
        """The working X.T @ V, from the shifted X.T @ V and the column sums of V."""
        working = np.empty((len(products) + 1, len(sums)), dtype)
        working[0] = sums * self.has_intercept
        self.pull_back_into(working[1:], products, sums)
        return working

    def pull_back_into(self, out: Array, products: Array, sums: Array) -> None:
        """The same without the intercept's row. `out` may be `products` itself."""
        dtype = out.dtype
        centre, factor, less = (v.astype(dtype) for v in (self.centre, self.factor, -sums))
        is_centred, is_scaled = centre.any(), (factor != 1).any()
        for rows in blocks.tiles(products):  # in cache: these matrices can be large
            tile = out[rows]
            if is_centred:
                np.add(products[rows], np.multiply.outer(centre[rows], less), out=tile)
            elif out is not products:
                tile[:] = products[rows]
            if is_scaled:
                tile *= factor[rows, None]

    def rows_as_columns(self, X: Block, dtype: Any = np.float64) -> Array:
        """A few rows of X as (D + 1)×B working vectors."""
        columns = blocks.in_precision(self.precision.shifted(X), np.dtype(dtype)).T
        columns = columns.toarray(order="C") if blocks.is_sparse(X) else columns
        return self.pull_back(columns, np.ones(X.shape[0]), dtype)

    @property
    def free_axes(self) -> Array:
        """D×F, with the direction of each free column."""
        axes = np.zeros((len(self.factor), len(self.free)))
        axes[self.free, np.arange(len(self.free))] = 1.0
        return axes

    def centred_at(self, centre: Array) -> Self:
        return replace(self, centre=centre)

    def weighted(self, weights: Array) -> Self:
        """In which a plain ridge is a penalty with these weights on the present columns."""
        return replace(self, factor=self.factor / np.sqrt(weights))

    def in_precision(self, dtype: Any) -> Self:
        return replace(self, precision=replace(self.precision, dtype=np.dtype(dtype)))

    def narrowed(self, kept: Array) -> Self:
        """Without the columns that a mask leaves out, which must carry nothing."""
        origin = self.precision.origin
        precision = replace(self.precision, origin=None if origin is None else origin[kept])
        centre, factor, free = self.centre[kept], self.factor[kept], np.cumsum(kept)[self.free] - 1
        return type(self)(centre, factor, self.has_intercept, precision, kept, free)

    def narrow(self, theta: Array) -> Array:
        """From parameters for all the user's columns, those of the intercept and the kept ones."""
        return theta if self.kept is None else theta[np.append(True, self.kept)]

    def to_user(self, theta: Array) -> tuple[Array, Any]:
        """With a row of coefficients, and an intercept, for each output if there are several."""
        coef, origin = theta[1:].T * self.factor, self.precision.origin
        intercept = theta[0] - coef @ (self.centre if origin is None else self.centre + origin)
        if self.kept is None:
            return coef, intercept.tolist()
        whole = np.zeros((*coef.shape[:-1], len(self.kept)))
        whole[..., self.kept] = coef
        return whole, intercept.tolist()

    def readers(self, places: Array) -> Array:
        """(D + 1)×M vectors whose products with working parameters are some of the user's.

        Place 0 is the intercept, and the user's columns follow. They must have been kept.
        """
        own = places if self.kept is None else np.append(0, np.cumsum(self.kept))[places]
        vectors, origin = np.zeros((len(self.factor) + 1, len(places))), self.precision.origin
        vectors[own, np.arange(len(own))] = np.append(1.0, self.factor)[own]
        centre = self.centre if origin is None else self.centre + origin
        vectors[1:, places == 0] = -(centre * self.factor)[:, None]
        return vectors

    def from_user(self, coef: Array, intercept: Any) -> Array:
        origin = self.precision.origin
        centre = self.centre if origin is None else self.centre + origin
        scaled = np.divide(coef, self.factor, out=np.zeros(coef.shape), where=self.factor > 0)
        return np.concatenate([[intercept + coef @ centre], scaled.T])
