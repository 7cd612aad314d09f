"""The functions that run on workers."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dacv._data.sources import Source, standard_block
from dacv._engine.program import PER_ROW, Band, Scan
from dacv._math import blocks
from dacv._math.totals import accumulate, add_up
from dacv._math.types import Array, Block, Columns, Totals
from dacv._math.units import runs_of_groups

_RUN_ROWS = 2**14
#: What one task returns: totals to add up, and values to keep where they are.
Outcome = tuple[list[Totals], list[Any]]
Change = Callable[[Block], Block]


class _BlasLimit:
    """Holds BLAS to one thread while any task runs: the tasks already fill the cores."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limiter: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()


@cache
def _controller() -> Any:
    return ThreadpoolController()


single_threaded_blas = _BlasLimit().held


def blas_for(flops: float) -> AbstractContextManager[None]:
    """For the driver's products. BLAS threads spin after a call, on cores that a pass needs."""
    return single_threaded_blas() if flops < 2e9 else nullcontext()


def run_task(function: Callable[..., Outcome], *part: Any) -> Outcome:
    # Overflow is expected at trial points and in bounds, and is handled as infinity.
    with single_threaded_blas(), np.errstate(all="ignore"):
        return function(*part)


def combine(*partials: list[Totals]) -> list[Totals]:
    with np.errstate(all="ignore"):
        return [add_up(same_scan) for same_scan in zip(*partials, strict=True)]


@dataclass(frozen=True)
class Reader:
    """One part of X, read afresh each time it is iterated."""

    source: Source
    edges: Array
    band_rows: int
    #: Applied to every block, in order.
    changes: tuple[Change, ...] = ()

    def __iter__(self) -> Iterator[Block]:
        for start, stop in pairwise(self.edges.tolist()):
            block = standard_block(self.source.read(start, stop), start)
            for change in self.changes:
                block = change(block)
            count = -(-(stop - start) // (2 * self.band_rows))
            height = -(-(stop - start) // count)
            for first in range(0, stop - start, height):
                yield block if count == 1 else block[first : first + height]
            del block

    def __sizeof__(self) -> int:
        return self.source.__sizeof__()


@dataclass(frozen=True)
class Kept:
    """One part of X in memory."""

    bands: list[Block]

    def __iter__(self) -> Iterator[Block]:
        return iter(self.bands)

    def __sizeof__(self) -> int:
        return sum(map(blocks.nbytes, self.bands))


def keep_part(part: Reader | Kept, change: Change | None = None) -> Outcome:
    return [], [Kept(list(map(change, part) if change else part))]


def scan_part(
    scans: list[Scan], part: Iterable[Block], responses: Columns, *tables: Columns
) -> Outcome:
    """Fold every band of a part into one accumulator for each scan.

    Here a scan's `beside` is the position of its table among `tables`.
    """
    totals: list[Any] = [None] * len(scans)
    kept: list[list[Columns]] = [[] for _ in scans]
    start = 0
    for block in part:
        rows = slice(start, start := start + block.shape[0])
        band = Band(block, **cut(responses, rows), known={})
        for index, scan in enumerate(scans):
            known = {} if scan.beside is None else cut(tables[scan.beside], rows)
            result = scan.kernel(replace(band, known=known) if known else band)
            if scan.keeps_rows:
                kept[index].append(result.pop(PER_ROW))
            totals[index] = accumulate(totals[index], result, copy=None)
            del result
        del block, band  # before the next read, not after it
    return totals, [concatenate(pieces) for pieces in kept if pieces]


def concatenate(pieces: list[Columns]) -> Columns:
    return {name: blocks.stack([piece[name] for piece in pieces]) for name in pieces[0]}


def cut(columns: Columns, rows: slice | Array) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def runs(columns: Columns) -> list[slice]:
    """Per-row work takes dozens of temporaries, which over a whole part would outweigh it."""
    width = max(values.shape[-1] if values.ndim > 1 else 1 for values in columns.values())
    height = max(min(_RUN_ROWS, 8 * _RUN_ROWS // width), 1)
    if "lead" in columns:
        return runs_of_groups(columns["lead"], height)
    length = len(next(iter(columns.values())))
    return [slice(start, start + height) for start in range(0, length, height)]


def over_runs(function: Callable[[Columns], Totals], *parts: Columns) -> Totals:
    """The sum of `function` over runs of rows, given the columns of all the parts together."""
    columns = {name: values for part in parts for name, values in part.items()}
    return add_up(function(cut(columns, rows)) for rows in runs(columns))


def map_runs(function: Callable[[Columns], Columns], *parts: Columns) -> Columns:
    """Likewise, the columns that `function` makes of each run, joined."""
    columns = {name: values for part in parts for name, values in part.items()}
    made: Columns = {}
    length = len(next(iter(columns.values())))
    for rows in runs(columns):
        for name, values in function(cut(columns, rows)).items():
            if name not in made:
                made[name] = np.empty((length, *values.shape[1:]), values.dtype)
            made[name][rows] = values
    return made


def reduce_part(function: Callable[..., Totals], *part: Any) -> Outcome:
    return [function(*part)], []


def map_part(function: Callable[..., Any], *part: Any) -> Outcome:
    return [], [function(*part)]
