"""The mean of squared residuals, of which a few may be unboundedly large."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._math.types import Array

#: So many of the greatest squares are kept apart from the sum.
_KEPT_APART = 32
#: A square stands out at this multiple of the mean of the smaller, and this share of their sum.
_TIMES_THE_MEAN, _SHARE_OF_THE_SUM = 100, 0.1


@dataclass(frozen=True)
class Squares:
    """Adds up over parts. The last axis of its arrays runs along any responses."""

    count: int
    #: In rising order down the rows, and the sum of all the others.
    greatest: Array
    rest: Array

    @classmethod
    def of(cls, squares: Array, count: int | None = None, rest: Array | float = 0.0) -> Self:
        squares = squares[:, None] if squares.ndim == 1 else squares
        edge = max(len(squares) - _KEPT_APART, 0)
        parted = np.partition(squares, edge, axis=0) if edge else squares
        rest = rest + parted[:edge].sum(axis=0)
        return cls(len(squares) if count is None else count, np.sort(parted[edge:], axis=0), rest)

    def __add__(self, other: Self) -> Self:
        both = np.vstack([self.greatest, other.greatest])
        return self.of(both, self.count + other.count, self.rest + other.rest)

    @property
    def mean(self) -> Array:
        return np.asarray((self.rest + self.greatest.sum(axis=0)) / self.count)

    @property
    def tamed_mean(self) -> Array:
        """With any square that stands out from all the smaller ones cut down to where it does not.

        A count of one where the left-out mean is nearly zero would otherwise be all of the mean.
        """
        total = self.rest
        for smaller, square in enumerate(self.greatest, self.count - len(self.greatest)):
            most = total * max(_TIMES_THE_MEAN / max(smaller, 1), _SHARE_OF_THE_SUM)
            is_usual = (total == 0) | (2 * smaller < self.count)
            total = total + np.where(is_usual, square, np.minimum(square, most))
        return np.asarray(total / self.count)
