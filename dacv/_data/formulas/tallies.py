"""The distinct values of a column with their weights, added up over any number of blocks."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._math.hashing import row_uniforms
from dacv._math.types import Array

#: Pieces are merged once they hold this many times the longest, so that merging is seldom repeated.
_SLACK = 3


@dataclass(frozen=True)
class Tally:
    """With a limit, it keeps a sample of the values that depends on nothing but the values."""

    pieces: list[tuple[Array, Array]]
    limit: int | None = None

    @classmethod
    def of(cls, values: Array, weights: Array, limit: int | None = None) -> Self:
        if limit is not None:  # only the values themselves are wanted
            values = np.unique(values)
            if len(values) > limit:
                values = np.sort(values[np.argpartition(_lots(values), limit)[:limit]])
            return cls([(values, np.ones(len(values)))], limit)
        distinct, at = np.unique(values, return_inverse=True)
        return cls([(distinct, np.bincount(at, weights, len(distinct)))])

    def __add__(self, other: Self) -> Self:
        both = type(self)(self.pieces + other.pieces, self.limit)
        lengths = [len(values) for values, _ in both.pieces]
        return both if sum(lengths) < _SLACK * max(lengths) else both._merged()

    def _merged(self) -> Self:
        values, weights = map(np.concatenate, zip(*self.pieces, strict=True))
        return self.of(values, weights, self.limit)

    def total(self) -> tuple[Array, Array]:
        """The values in rising order, and their weights."""
        return self._merged().pieces[0]


def _lots(values: Array) -> Array:
    return row_uniforms((values + 0.0).view(np.uint64), 0)
