"""A sample of the distinct rows of X, each with its repeats, taken in the first pass.

Rows that are equal in X and the offset form a *cell*. A cell is sampled whole or not at all, by a
hash of its values, so neither the chunking nor the storage of X can change the sample.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dacv._engine.program import Band
from dacv._math.hashing import row_hashes, row_uniforms
from dacv._math.types import Array, Block

#: About this many rows are sampled, and all of them if there are fewer.
SAMPLE_ROWS = 8192
ROWS_PER_CELL = 8
_RUNS, _RUN = 3, 4  # the screen's columns lie in a few runs, because each run is a cache miss


@dataclass(frozen=True)
class Repeats:
    """A few random rows of each sampled cell, sorted by cell."""

    cell: Array
    row: Array
    #: Rows with the same unit are left out together.
    unit: Array
    #: Sums over a cell to its size in all the data.
    count: Array

    @classmethod
    def of_band(cls, band: Band, n_rows: int) -> Self:
        rate = SAMPLE_ROWS / n_rows
        screen, is_screened = _screen(band.X)
        at = np.flatnonzero((band.weight > 0) & (~is_screened | _is_drawn(screen, rate)))
        cell = row_hashes(band.X, at)
        drawn = is_screened[at] | _is_drawn(cell, rate)
        at, cell = at[drawn], cell[drawn]
        cell ^= row_uniforms(row_hashes(band.offset[:, None], at), 0).view(np.uint64)
        unit = band.row if band.unit is None else band.unit
        return cls._trimmed(cell, band.row[at], unit[at], np.ones(len(at), np.int64))

    @classmethod
    def _trimmed(cls, cell: Array, row: Array, unit: Array, count: Array) -> Self:
        order = np.argsort(cell, kind="stable")
        if not np.diff(cell[order]).all():
            order = np.lexsort((row_uniforms(row, 0), cell))
        _, first, index = np.unique(cell[order], return_index=True, return_inverse=True)
        sizes = np.zeros(len(cell), np.int64)
        sizes[first] = np.add.reduceat(count[order], first)
        # Many cells come at once if they share the screen's values.
        kept = (np.arange(len(cell)) - first[index] < ROWS_PER_CELL) & (index < 2 * SAMPLE_ROWS)
        return cls(cell[order[kept]], row[order[kept]], unit[order[kept]], sizes[kept])

    def __add__(self, other: Self) -> Self:
        return self._trimmed(
            *(np.append(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        )


def _screen(X: Block) -> tuple[Array, Array]:
    """A hash of a few columns, and whether they hold enough to stand for the row."""
    height, width = X.shape
    if width <= _RUNS * _RUN:
        return np.zeros(height, np.uint64), np.zeros(height, bool)
    starts = np.linspace(0, width - _RUN, _RUNS).astype(int)
    few = X[:, (starts[:, None] + np.arange(_RUN)).ravel()]
    return row_hashes(few), (few != 0) @ np.ones(_RUNS * _RUN, np.uint8) >= _RUN


def _is_drawn(hashes: Array, rate: float) -> Array:
    return row_uniforms(hashes, 1) <= rate


def chance_repeats(mean: Array, spread: Array, n_rows: int) -> float:
    """How many others would equal a row if X were independent one-hot factors; 0 if it is not."""
    if not np.allclose(spread**2, mean * (1 - mean), rtol=1e-3, atol=1e-6):
        return 0.0
    shares = mean[mean > 0]
    return float(n_rows * np.exp(shares @ np.log(shares)))
