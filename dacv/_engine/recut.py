"""A table's rows cut anew, at the edges of an output's chunks, so that one task owns each."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from dask.task_spec import List

from dacv._engine import tasks
from dacv._engine.graphs import Round
from dacv._engine.tables import Table
from dacv._math.types import Columns

T = TypeVar("T")

_FETCHED_BYTES = 2**26


@dataclass(frozen=True)
class Recut:
    """Runs of `height` rows, numbered from 0. The last may be shorter."""

    table: Table
    #: The rows of each of the table's parts.
    spans: list[tuple[int, int]]
    height: int
    row_bytes: int

    def __len__(self) -> int:
        return -(-self.spans[-1][1] // self.height)

    def map(
        self, phase: str, function: Callable[[int, Columns], T], wanted: Sequence[int]
    ) -> list[T]:
        """`function` of each wanted run's number and rows, called where the work runs."""
        return self.table.backend.persevere(partial(self._map, phase, function, wanted))

    def stream(
        self, phase: str, function: Callable[[int, Columns], T], wanted: Sequence[int]
    ) -> Iterator[T]:
        """Likewise for values as large as the rows, which come to the driver a few at a time."""
        count = max(1, _FETCHED_BYTES // (self.height * self.row_bytes))
        for first in range(0, len(wanted), count):
            yield from self.map(phase, function, wanted[first : first + count])

    def _map(
        self, phase: str, function: Callable[[int, Columns], T], wanted: Sequence[int]
    ) -> list[T]:
        backend, graph = self.table.backend, Round(self.table.backend, phase)
        backend.revise()
        graph.include(self.table.graph)
        overlaps = {index: self._overlaps(index) for index in wanted}
        parts = sorted({part for found in overlaps.values() for part in found})
        nodes = dict(zip(parts, self.table.nodes(parts), strict=True))
        shared = backend.share(partial(_on_joined, function), len(wanted))
        outcomes = []
        for index in wanted:
            # Each piece is cut where its part is, so that only the piece has to move.
            cuts = overlaps[index].items()
            pieces = [graph.add("-cut", None, _piece, nodes[part], *rows) for part, rows in cuts]
            outcomes.append(graph.add("", None, tasks.run_task, shared, index, *pieces))
        return list(graph.run(graph.add("-done", None, list, List(*outcomes)), [])[0])

    def _overlaps(self, index: int) -> dict[int, tuple[int, int]]:
        """The parts that a run draws on, and its rows within each."""
        spans, start, stop = self.spans, index * self.height, (index + 1) * self.height
        first, last = bisect_right(spans, start, key=max), bisect_left(spans, stop, key=min)
        return {
            part: (max(start - spans[part][0], 0), stop - spans[part][0])
            for part in range(first, last)
        }


def _piece(part: Columns, start: int, stop: int) -> Columns:
    return tasks.cut(part, slice(start, stop))


def _on_joined(function: Callable[[int, Columns], T], index: int, *pieces: Columns) -> T:
    return function(index, {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]})
