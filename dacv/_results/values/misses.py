"""How far the left-out predictions missed, gathered over the parts of a result's rows."""

from functools import partial

import numpy as np

from dacv._math.dispersion import Squares
from dacv._math.families import Family
from dacv._math.hashing import row_uniforms
from dacv._math.quantiles import Quantiles, residuals
from dacv._math.totals import Top
from dacv._math.types import Array, Columns, Totals
from dacv._results.values.columns import RowValues

_NEEDED = ("eta_loo", "y", "sample_weight")
#: The quantiles come from a sample of so many rows, which moves no band's coverage by more than
#: about 0.2%. Many predictors in a row make it smaller.
_MOST_ROWS, _LEAST_ROWS, _MOST_VALUES = 2**18, 2**13, 2**22
_STREAM = 2**42  # of random numbers, apart from those of any draw


def _squares(family: Family, rows: Columns) -> Totals:
    misses = residuals(family, *(rows[name] for name in _NEEDED))[rows["sample_weight"] > 0]
    with np.errstate(over="ignore"):
        return {"squares": Squares.of(misses**2)}


def squared_misses(rows: RowValues, family: Family) -> Squares:
    """Of the left-out Pearson residuals."""
    squares: Squares = rows.reduce_estimated(partial(_squares, family), *_NEEDED)["squares"]
    return squares


def _draw(size: int, rows: Columns) -> Totals:
    keys = np.where(rows["sample_weight"] > 0, row_uniforms(rows["row"], _STREAM), -np.inf)
    return {"sample": Top.of(size, keys, rows["row"], **{name: rows[name] for name in _NEEDED})}


def sample_of(rows: RowValues) -> tuple[Array, Array, Array]:
    """The left-out predictors, y and the weights, of rows that do not depend on the chunking."""
    size = min(max(_MOST_VALUES // rows.width, _LEAST_ROWS), _MOST_ROWS)
    sample = rows.reduce_estimated(partial(_draw, size), *_NEEDED)["sample"].fields
    return sample["eta_loo"], sample["y"], sample["sample_weight"]


def quantiles_of(rows: RowValues, family: Family, are_classes: bool) -> Quantiles:
    return Quantiles.of(family, *sample_of(rows), are_classes)
