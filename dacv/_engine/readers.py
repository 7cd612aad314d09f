"""One part of X on a worker: read afresh, read ahead of the arithmetic, or kept."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from dacv._data.sources import Source, standard_block
from dacv._math import blocks
from dacv._math.types import Array, Block

Change = Callable[[Block], Block]
#: `waits`: whether this thread's last read spent its time waiting and not decoding.
_storage = threading.local()


@dataclass(frozen=True)
class Reader:
    """One part of X, read afresh each time it is iterated."""

    source: Source
    edges: Array
    band_rows: int
    #: Applied to every block, in order.
    changes: tuple[Change, ...] = ()
    #: How many reads may be under way while a block is worked on.
    ahead: int = 0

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


def keep(part: Reader | Kept, change: Change | None = None) -> Kept:
    return Kept(list(map(change, part) if change else part))


class _Ahead(Source):
    """A source whose reads are known beforehand, and are started early if storage is slow.

    Reads that only decode are left to the task's own thread, which has a core for them.
    """

    def __init__(self, source: Source, reads: list[tuple[int, int]], depth: int) -> None:
        self._source, self._depth = source, depth
        self._unstarted = deque(reads)
        self._started: dict[tuple[int, int], Future[tuple[Any, bool]]] = {}
        self.pool = ThreadPoolExecutor(depth + 1, "dacv-read")

    def _timed(self, start: int, stop: int) -> tuple[Any, bool]:
        began, used = time.perf_counter(), time.thread_time()
        values = self._source.read(start, stop)
        return values, time.thread_time() - used < 0.5 * (time.perf_counter() - began)

    def start(self, most: int) -> None:
        while self._unstarted and len(self._started) < most and getattr(_storage, "waits", True):
            rows = self._unstarted.popleft()
            self._started[rows] = self.pool.submit(self._timed, *rows)

    def read(self, start: int, stop: int) -> Any:
        early = self._started.pop((start, stop), None)
        if self._unstarted and self._unstarted[0] == (start, stop):
            self._unstarted.popleft()
        self.start(self._depth)
        values, _storage.waits = early.result() if early else self._timed(start, stop)
        return values


@contextmanager
def reading_ahead(parts: list[Any]) -> Iterator[list[Any]]:
    """These parts of one table, to be iterated in order. Any that read storage do so ahead."""
    readers = {
        place: part
        for place, part in enumerate(parts)
        if isinstance(part, Reader) and part.ahead and part.source.is_stored
    }
    if not readers:
        yield parts
        return
    first = next(iter(readers.values()))
    reads = [rows for reader in readers.values() for rows in pairwise(reader.edges.tolist())]
    ahead = _Ahead(first.source, reads, first.ahead)
    try:
        ahead.start(first.ahead)
        yield [replace(p, source=ahead) if at in readers else p for at, p in enumerate(parts)]
    finally:
        ahead.pool.shutdown(cancel_futures=True)
