"""How far the left-out predictions missed, gathered over the parts of a result's rows."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from dacv._math.dispersion import Squares
from dacv._math.families import Family
from dacv._math.hashing import row_uniforms
from dacv._math.quantiles import Quantiles, residuals
from dacv._math.types import Array, Columns, Totals
from dacv._results.values.columns import RowValues

T = TypeVar("T")

_NEEDED = ("eta_loo", "y", "sample_weight")
#: The quantiles come from a sample of so many rows, which moves a band's coverage by about
#: 0.4%. Many predictors in a row make it smaller.
_MOST_ROWS, _LEAST_ROWS, _MOST_VALUES = 2**16, 2**13, 2**22
_STREAM = 2**42  # of random numbers, apart from those of any draw


def _squares(family: Family, rows: Columns) -> Totals:
    misses = residuals(family, *(rows[name] for name in _NEEDED))[rows["sample_weight"] > 0]
    with np.errstate(over="ignore"):
        return {"squares": Squares.of(misses**2)}


def squared_misses(rows: RowValues, family: Family) -> Squares:
    """Of the left-out Pearson residuals."""
    squares: Squares = rows.reduce_estimated(partial(_squares, family), *_NEEDED)["squares"]
    return squares


def _count(rows: Columns) -> Totals:
    return {"rows": int(np.count_nonzero(rows["sample_weight"]))}


def _is_drawn(share: float, rows: Columns) -> Array:
    return np.asarray((rows["sample_weight"] > 0) & (row_uniforms(rows["row"], _STREAM) <= share))


def _spread_out(function: Callable[[Array, Array, Array], T], rows: Columns) -> T:
    return function(rows["eta_loo"], rows["y"], rows["sample_weight"])


def of_sample(rows: RowValues, function: Callable[[Array, Array, Array], T]) -> T:
    """`function` of the left-out predictors, y and weights of rows that no chunking can change."""
    share, size = 1.0, min(max(_MOST_VALUES // rows.width, _LEAST_ROWS), _MOST_ROWS)
    if rows.shape("y")[0] > size:
        share = size / rows.reduce_estimated(_count, "y", "sample_weight")["rows"]
    return rows.apply_to_some(partial(_is_drawn, share), partial(_spread_out, function), *_NEEDED)


def quantiles_of(rows: RowValues, family: Family, are_classes: bool) -> Quantiles:
    return of_sample(rows, partial(Quantiles.of, family, are_classes=are_classes))
