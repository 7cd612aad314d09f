"""A table's rows cut anew, at the edges of an output's chunks, so that one task owns each."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import List, Task, TaskRef

from dacv._engine import tasks
from dacv._engine.backend import Graph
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
        backend, token = self.table.backend, f"0{uuid.uuid4().hex[1:]}"
        graph: Graph = dict(self.table.graph)

        def add(role: str, *call: Any) -> TaskRef:
            key = (f"dacv-{phase}{role}-{token}", len(graph))
            graph[key] = Task(key, *call)
            return TaskRef(key)

        overlaps = {index: self._overlaps(index) for index in wanted}
        parts = sorted({part for found in overlaps.values() for part in found})
        nodes = dict(zip(parts, self.table.nodes(parts), strict=True))
        shared = backend.share(partial(_on_joined, function), len(wanted))
        outcomes = []
        for index in wanted:
            # Each piece is cut where its part is, so that only the piece has to move.
            pieces = [add("-cut", _piece, nodes[p], *rows) for p, rows in overlaps[index].items()]
            outcomes.append(add("", tasks.run_task, shared, index, *pieces))
        return list(backend.run(phase, graph, add("-done", list, List(*outcomes)).key, [])[0])

    def _overlaps(self, index: int) -> dict[int, tuple[int, int]]:
        """The parts that a run draws on, and its rows within each."""
        start, stop = index * self.height, (index + 1) * self.height
        return {
            part: (max(start - first, 0), stop - first)
            for part, (first, last) in enumerate(self.spans)
            if first < stop and last > start
        }


def _piece(part: Columns, start: int, stop: int) -> Columns:
    return tasks.cut(part, slice(start, stop))


def _on_joined(function: Callable[[int, Columns], T], index: int, *pieces: Columns) -> T:
    return function(index, {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]})
