"""The columns that a formula makes, as plain data that is stored with a result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from dacv._data.formulas.splines import Spline
from dacv._data.options import ModelColumns
from dacv._math.types import Array

_FUNCTIONS: dict[str, Any] = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt}
#: A few levels are quicker to multiply as dense columns. So is a design that is this full.
_FEW_CELLS, _FULL_ENOUGH = 4, 1 / 3


def transformed(function: str, values: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(_FUNCTIONS[function](values)) if function in _FUNCTIONS else values


@dataclass(frozen=True)
class Number:
    """One or more values for each row, from one column of numbers."""

    column: str
    #: A name in `formula.FUNCTIONS`; "missing" for whether the value is missing; or empty.
    function: str = ""
    #: What stands in for a missing value, before the function.
    fill: float | None = None
    spline: Spline | None = None
    #: Whether a 1 comes before the spline's functions.
    has_constant: bool = False
    #: The values at which its effect is shown, if it is.
    grid: Array | None = None

    @property
    def width(self) -> int:
        return 1 if self.spline is None else len(self.spline.roughness) + self.has_constant

    @property
    def label(self) -> str:
        if self.function == "missing":
            return f"{self.column} (missing)"
        return f"{self.function}({self.column})" if self.function else self.column

    def argument(self, values: Array) -> Array:
        """What any spline is applied to."""
        if self.function == "missing":
            return np.isnan(values) * 1.0
        filled = values if self.fill is None else np.where(np.isnan(values), self.fill, values)
        return transformed(self.function, filled)

    def __call__(self, values: Array) -> Array:
        x = self.argument(values)
        found = x[:, None] if self.spline is None else self.spline(x)
        return np.column_stack([np.ones(len(x)), found]) if self.has_constant else found


@dataclass(frozen=True)
class Factor:
    """A column's levels, spelled as one-hot encoding spells them."""

    column: str
    levels: list[str]
    #: Whether the column held text or categories, and not numbers.
    is_encoded: bool


@dataclass(frozen=True)
class Piece:
    """Some adjacent columns of one term: products of numbers, in each cell of some factors.

    A cell is one level of each factor, and goes by its place in the table of all such choices.
    Without factors there is one cell, and without numbers the product is 1.
    """

    term: str
    #: The kind of its term.
    kind: str
    numbers: tuple[Number, ...]
    factors: tuple[Factor, ...]
    #: The cells that had any weight, in order, and whether each has columns. A base level has none.
    cells: Array
    is_coded: Array
    #: The weight of the rows in each cell, and at each point of any grids.
    weights: Array
    #: In place of all the above: columns of numbers that are taken as they are.
    copied: tuple[str, ...] = ()
    is_sparse_copy: bool = False

    @property
    def width(self) -> int:
        """The number of values in a row. A tensor product's constant is left to the intercept."""
        count = math.prod(number.width for number in self.numbers) - (self.kind == "te")
        return len(self.copied) or count

    @property
    def n_cells(self) -> int:
        return int(self.is_coded.sum())

    @property
    def n_columns(self) -> int:
        return self.width * self.n_cells

    @property
    def storage(self) -> int:
        """Pieces lie in this order: 0 for dense, 1 for one cell in each row, 2 for any pattern."""
        return 2 if self.is_sparse_copy else int(self.n_cells > _FEW_CELLS)

    def product(self, columns: list[Array], height: int) -> Array:
        """From the values of each of its numbers' columns."""
        values = None
        for number, column in zip(self.numbers, columns, strict=True):
            own = number(column)
            values = (
                own if values is None else (values[..., None] * own[:, None]).reshape(height, -1)
            )
        return np.ones((height, 1)) if values is None else values[:, int(self.kind == "te") :]

    def levels_of(self, cells: Array) -> list[Array]:
        """For each factor, its level in each of these cells."""
        shape = [len(factor.levels) for factor in self.factors]
        codes = np.unravel_index(cells, shape) if shape else ()
        return [np.array(f.levels, object)[c] for f, c in zip(self.factors, codes, strict=True)]

    def names(self) -> Iterator[str]:
        levels = zip(*self.levels_of(self.cells[self.is_coded]), strict=True)
        for cell in levels if self.factors else [()]:
            if self.kind in ("plain", "ridge"):
                own = (f"{f.column}={v}" for f, v in zip(self.factors, cell, strict=True))
                yield from self.copied or [":".join([*(n.label for n in self.numbers), *own])]
            else:
                start = f"{self.term}={':'.join(cell)}" if cell else self.term
                yield from (
                    [start] if self.kind == "re" else (f"{start}[{i}]" for i in range(self.width))
                )


@dataclass(frozen=True)
class Design:
    """Its pieces are in the order of the columns, which is not that of the terms."""

    formula: str
    terms: list[str]
    pieces: list[Piece]

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each piece."""
        edges = list(accumulate((piece.n_columns for piece in self.pieces), initial=0))
        return list(map(slice, edges[:-1], edges[1:]))

    @property
    def n_columns(self) -> int:
        return int(self.spans[-1].stop)

    @property
    def n_dense(self) -> int:
        return sum(piece.n_columns for piece in self.pieces if not piece.storage)

    @property
    def row_length(self) -> int:
        """The values that a sparse row stores, apart from any sparse columns that are copied."""
        return self.n_dense + sum(piece.width for piece in self.pieces if piece.storage == 1)

    @property
    def is_sparse(self) -> bool:
        return self.row_length < _FULL_ENOUGH * self.n_columns

    def feature_names(self) -> list[str]:
        return [name for piece in self.pieces for name in piece.names()]

    def inputs(self, allows_missing: bool) -> ModelColumns:
        """What must be read from a table of new rows."""
        factors = {f.column: f for piece in self.pieces for f in piece.factors}
        numbers = [n.column for piece in self.pieces for n in piece.numbers]
        numbers += [name for piece in self.pieces for name in piece.copied]
        encoded = [name for name, factor in factors.items() if factor.is_encoded]
        levels = [f"{name}={level}" for name in encoded for level in factors[name].levels]
        plain = dict.fromkeys([*numbers, *(name for name in factors if name not in encoded)])
        return ModelColumns(
            [*plain, *levels], encoded, allows_missing, tuple(factors.keys() - numbers)
        )

    def to_json(self) -> Any:
        return _plain(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(stored["formula"], stored["terms"], list(map(_piece, stored["pieces"])))


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {entry.name: _plain(getattr(value, entry.name)) for entry in fields(value)}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _with_arrays(stored: dict[str, Any], *names: str) -> dict[str, Any]:
    return stored | {name: np.array(stored[name]) for name in names if stored[name] is not None}


def _number(stored: dict[str, Any]) -> Number:
    if spline := stored["spline"]:
        spline = Spline(**_with_arrays(spline, "knots", "coefficients", "roughness"))
    return Number(**_with_arrays(stored, "grid") | {"spline": spline})


def _piece(stored: dict[str, Any]) -> Piece:
    parts: dict[str, Any] = {
        "numbers": tuple(map(_number, stored["numbers"])),
        "factors": tuple(Factor(**factor) for factor in stored["factors"]),
        "copied": tuple(stored["copied"]),
    }
    return Piece(**_with_arrays(stored, "cells", "is_coded", "weights") | parts)
