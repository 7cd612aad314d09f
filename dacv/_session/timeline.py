"""Cut time into blocks of about equal rows. No time is split, and none is brought to the driver."""

from functools import partial
from typing import Any

import numpy as np

from dacv._engine.tables import Table
from dacv._errors import InputError
from dacv._math.types import Array, Columns, Totals

_WAYS = 256


def _flip(bits: Array) -> Array:
    """Between the bits of floats and integers in the same order, both ways."""
    return np.where(bits < 0, bits ^ np.int64(2**63 - 1), bits)


def _ticks(times: Array) -> Array:
    return _flip((times + 0.0).view(np.int64)) if times.dtype.kind == "f" else times.view(np.int64)


def _sorted_ticks(times: Columns, responses: Columns) -> Array:
    return np.sort(_ticks(times["time"])[responses["weight"] > 0])


def _extent(times: Columns, ticks: Array) -> Totals:
    return {"ends": [*ticks[:1].tolist(), *ticks[-1:].tolist()], "dtypes": [times["time"].dtype]}


def _count_up_to(limits: Array, ticks: Array) -> Totals:
    return {"counts": ticks.searchsorted(limits, "right")}


def _blocks(starts: Array, cuts: Array, times: Columns) -> Columns:
    fold = starts.searchsorted(times["time"], "right") - 1
    return {"fold": fold, "unit": fold, "since": cuts.searchsorted(times["time"], "right")}


def _runs(starts: Array, times: Columns) -> Columns:
    return {"unit": starts.searchsorted(_ticks(times["time"]), "right")}


class Timeline:
    """The times of the rows that have weight. `times` has each row's `time`."""

    def __init__(self, times: Table, responses: Table) -> None:
        self._times, self._ticks = times, times.map("time", _sorted_ticks, responses)
        totals = times.reduce("time", _extent, self._ticks)
        self._first, self._last = min(totals["ends"]), max(totals["ends"])
        self.dtype: np.dtype[Any] = totals["dtypes"][0]

    def _up_to(self, limits: Any) -> Array:
        count = partial(_count_up_to, np.array(limits, np.int64))
        return np.asarray(self._ticks.reduce("time", count)["counts"], np.int64)

    def _at(self, ranks: list[int]) -> list[int]:
        """The ticks at these places in order, by narrowing the range of each."""
        ranges = [(self._first - 1, self._last)] * len(ranks)
        while any(high - low > 1 for low, high in ranges):
            grid = [[a + (b - a) * i // _WAYS for i in range(_WAYS + 1)] for a, b in ranges]
            past = (self._up_to(grid) > np.array(ranks)[:, None]).argmax(axis=1)
            ranges = [(line[i - 1], line[i]) for line, i in zip(grid, past, strict=True)]
        return [high for _, high in ranges]

    def starts(self, n_folds: int) -> Array:
        """Of the blocks that are predicted, after one more that is only trained on."""
        (count,) = self._up_to([self._last]).tolist()
        height = max(count // (n_folds + 1), 1)
        ticks = [
            self._first,
            *self._at([max(count - k * height, 0) for k in range(n_folds, 0, -1)]),
        ]
        # Where one time fills a block, its neighbours move later, or earlier if there is no room.
        for k in range(1, len(ticks)):
            if ticks[k] <= ticks[k - 1]:
                (ticks[k],) = self._at([min(int(self._up_to([ticks[k - 1]])[0]), count - 1)])
        for k in range(len(ticks) - 2, 0, -1):
            if ticks[k] >= ticks[k + 1]:
                (ticks[k],) = self._at([max(int(self._up_to([ticks[k + 1] - 1])[0]) - 1, 0)])
        if ticks[1] == self._first:
            raise InputError(
                f"{n_folds} folds need at least {n_folds + 1} different times, the first only to "
                "train on, and there are fewer. Ask for fewer folds, or check time."
            )
        starts = np.array(ticks[1:], np.int64)
        return (_flip(starts) if self.dtype.kind == "f" else starts).view(self.dtype)

    def runs(self, most: int) -> tuple[Table, int]:
        """Each row's `unit`, which numbers runs of time of about equal rows; and their count."""
        (count,) = self._up_to([self._last]).tolist()
        starts = np.unique(self._at([count * k // most for k in range(most)]))[1:]
        return self._times.map("time", partial(_runs, starts)), len(starts) + 1

    def blocks(self, starts: Array, gap: Any) -> Table:
        """Each row's `fold`, `unit` and `since`. A block trains on what is over `gap` before it."""
        return self._times.map("time", partial(_blocks, starts, starts - gap))
