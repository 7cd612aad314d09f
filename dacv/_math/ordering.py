"""The order of more predictions than can be held, as places among a sample of them."""

import numpy as np

from dacv._math.types import Array

#: Keys that differ by less than this share of the greatest differ only by rounding.
_RESOLUTION = 2.0**-36


class Order:
    """Each key of the sample has a place, and so has each interval between two of them.

    Keys in one interval count as tied, so the order is exact if the sample is all the keys.

    Rows that a model cannot tell apart, such as those of one cell of a rating table, have one
    `fitted` key. Leaving each out moves it away from its own outcome, which would sort the cell
    by outcome, backwards: a model with no features would seem to rank perfectly wrongly. So such
    a row keeps its cell's place, unless it moves past so many other rows that ignoring the move
    would misplace it by more.
    """

    def __init__(self, keys: Array, fitted: Array | None = None) -> None:
        sizes = np.abs(keys if fitted is None else fitted)
        self._step = _RESOLUTION * (sizes[np.isfinite(sizes)].max(initial=0) or 1.0)
        self._fitted = None if fitted is None else np.sort(self._rounded(fitted))
        self._edges = np.unique(self._tied(keys, fitted))
        self.size = 2 * len(self._edges) + 1

    def places(self, keys: Array, fitted: Array | None = None) -> Array:
        """From 0 to under `size`."""
        return np.asarray(np.add(*_ends(self._edges, self._tied(keys, fitted))))

    def _rounded(self, keys: Array) -> Array:
        return np.asarray(np.rint(keys / self._step))

    def _tied(self, keys: Array, fitted: Array | None) -> Array:
        keys = self._rounded(keys)
        if fitted is None or self._fitted is None:
            return keys
        fitted = self._rounded(fitted)
        (first, last), (before, after) = _ends(self._fitted, fitted), _ends(self._fitted, keys)
        passed = np.maximum(np.maximum(first - before, after - last), 0)
        # To leave a tie is to pass half of the rows that share it.
        return np.where(passed < (last - first - 1) / 2, fitted, keys)


def _ends(ordered: Array, keys: Array) -> Array:
    """How many of `ordered` are below each key, and how many are not above it."""
    order = np.argsort(keys)  # searching in order stays in the cache
    ends = np.empty((2, len(keys)), np.intp)
    ends[:, order] = [ordered.searchsorted(keys[order], side) for side in ("left", "right")]
    return ends


def middle_shares(amounts: Array) -> Array:
    """The share of the total that comes before each amount, with half of its own."""
    return np.asarray((np.cumsum(amounts) - amounts / 2) / amounts.sum())
