"""Dask arrays as sources: their blocks are computed by the scheduler that runs the pass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any

import dask.base
import numpy as np
import scipy.sparse as sp
from dask.delayed import delayed
from dask.task_spec import List, Task, TaskRef

from dacv._data.sources import MemorySource, Source, in_memory
from dacv._math import blocks
from dacv._math.types import Array


@dataclass(frozen=True)
class Deferred:
    """A value that `task` yields once `graph` is computed."""

    task: Task
    graph: dict[Any, Any]

    @classmethod
    def call(cls, function: Callable[..., Any], arguments: list[Any]) -> Any:
        """The function's value, which is deferred if any of its arguments is."""
        graphs = [each.graph for each in arguments if isinstance(each, Deferred)]
        if not graphs:
            return function(*arguments)
        parts = [each.task if isinstance(each, Deferred) else each for each in arguments]
        return cls(Task(None, function, *parts), reduce(or_, graphs))


class DaskSource(Source):
    """A Dask array with any chunking."""

    is_computed = True

    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self._edges = np.cumsum([0, *array.chunks[0]]) if array.ndim else np.zeros(1, int)
        if array.ndim == 2 and array.size and not isinstance(array._meta, np.ndarray):
            tallest = int(np.argmax(array.chunks[0]))
            sample = self.read(*self._edges[tallest : tallest + 2])
            if sp.issparse(sample):
                self.nonzeros = round(sample.nnz / sample.shape[0] * self.shape[0])

    @cached_property
    def _optimized(self) -> tuple[dict[Any, Any], list[Any]]:
        (array,) = dask.base.optimize(self._array)
        return dict(array.__dask_graph__()), array.__dask_keys__()

    def chunk_edges(self) -> Array:
        return np.unique(self._edges)

    def _overlapping(self, start: int, stop: int) -> list[int]:
        first = int(np.searchsorted(self._edges, start, "right")) - 1
        last = int(np.searchsorted(self._edges, stop, "left"))
        return [index for index in range(first, last) if self._array.chunks[0][index]]

    def read(self, start: int, stop: int) -> Any:
        indices = self._overlapping(start, stop)
        pending = self._array.to_delayed().reshape(len(self._edges) - 1, -1)[indices]
        (grid,) = dask.base.compute(pending.tolist())
        return _assemble(grid, self._edges[indices], start, stop).read(start, stop)

    def of_blocks(self, function: Callable[[Any, int], Any]) -> tuple[Any, ...]:
        """For a column: a function of each block and its first row, computed where the block is."""
        parts = zip(self._array.to_delayed().ravel(), self._edges.tolist(), strict=False)
        return tuple(dask.base.compute(*(delayed(function)(*part) for part in parts)))

    def mapped(self, function: Callable[[Any], Array], dtype: np.dtype[Any]) -> "DaskSource":
        return DaskSource(
            self._array.map_blocks(function, meta=np.empty((0,) * len(self.shape), dtype))
        )

    def cut(self, start: int, stop: int) -> Deferred:
        graph, keys = self._optimized
        indices = self._overlapping(start, stop)
        rows = [keys[index] if len(self.shape) == 2 else [keys[index]] for index in indices]
        grid = List(*(List(*map(TaskRef, row)) for row in rows))
        return Deferred(Task(None, _assemble, grid, self._edges[indices], start, stop), graph)


class _Stacked(Source):
    """Consecutive arrays, joined only where a read crosses from one to the next."""

    def __init__(self, pieces: list[MemorySource]) -> None:
        self._pieces = pieces

    def read(self, start: int, stop: int) -> Any:
        ranges = [(p, max(start, p.first), min(stop, p.first + p.shape[0])) for p in self._pieces]
        return blocks.stack([piece.read(low, high) for piece, low, high in ranges if low < high])


def _assemble(grid: list[list[Any]], starts: Array, start: int, stop: int) -> Source:
    pieces = []
    for row, first in zip(grid, starts.tolist(), strict=True):
        arrays = [in_memory(block) for block in row]
        if len(arrays) == 1:
            joined = arrays[0]
        elif any(sp.issparse(array) for array in arrays):
            joined = sp.hstack([sp.csr_array(array) for array in arrays], format="csr")
        else:
            joined = np.hstack(arrays)
        last = first + joined.shape[0]
        pieces.append(MemorySource(joined, first).cut(max(start, first), min(stop, last)))
    return _Stacked(pieces)
