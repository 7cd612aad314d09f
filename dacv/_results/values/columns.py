"""Per-row values, wherever they are: on the driver, in a store, or on the workers."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import Task

from dacv._data.sources import Source
from dacv._engine.exchange import by_ranges
from dacv._engine.recut import Recut
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate, cut, over_runs
from dacv._math.totals import add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.values.record import EXTRA_PER_ROW, PER_ROW
from dacv._storage.arrays import CHUNK_ROWS, rows_per_chunk

T = TypeVar("T")

_MOST_ROWS_HELD = 2**20  # 64 MiB
_HOLDS_STORED_ROWS = ContextVar("holds_stored_rows", default=True)


def is_held_in_memory(n_rows: int, is_stored: bool, n_outputs: int | None = None) -> bool:
    """A small result outlives its cluster and its store. One with no store has more need to."""
    if is_stored and not _HOLDS_STORED_ROWS.get():
        return False
    size = (5 * (n_outputs or 1) + 3) / 8  # the predictors and y widen, and the rest do not
    return n_rows * size <= (_MOST_ROWS_HELD // 4 if is_stored else _MOST_ROWS_HELD)


@contextmanager
def rows_left_in_store() -> Iterator[None]:
    """For a caller that has no use for a stored result's rows, however few they are."""
    token = _HOLDS_STORED_ROWS.set(False)
    try:
        yield
    finally:
        _HOLDS_STORED_ROWS.reset(token)


class _Sliceable:
    def __init__(self, source: Source, dtype: np.dtype[Any]) -> None:
        self._source = source
        self.shape, self.dtype, self.ndim = source.shape, dtype, len(source.shape)

    def __getitem__(self, key: Any) -> Any:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        values = np.asarray(self._source.read(*rows.indices(self.shape[0])[:2]), self.dtype)
        return values[:, *rest]


class _TableColumn(Source):
    def __init__(
        self,
        table: Table,
        spans: list[tuple[int, int]],
        name: str,
        dtype: Any,
        shape: tuple[int, ...],
    ) -> None:
        self._table, self._spans, self._name = table, spans, name
        self.shape, self.dtype = (spans[-1][1], *shape), np.dtype(dtype)

    def read(self, start: int, stop: int) -> Any:
        parts = [i for i, (first, last) in enumerate(self._spans) if first < stop and last > start]
        own = partial(_cut, self._name, start, stop)
        ranges = Table.of(self._table.backend, [self._spans[i] for i in parts])
        return np.concatenate(self._table.select(parts).reduce("collect", own, ranges)["values"])


def _cut(name: str, start: int, stop: int, part: Columns, span: tuple[int, int]) -> Totals:
    return {"values": [part[name][max(start - span[0], 0) : stop - span[0]]]}


def _estimated(part: Columns) -> Columns:
    is_dropped = np.isnan(part["y"].reshape(len(part["y"]), -1)[:, 0])
    known = ~is_dropped & (part.get("fold", 0) >= 0)
    return part if known.all() else cut(part, known)


def _picked(
    is_wanted: Callable[[Columns], Array], names: list[str], part: Columns, span: tuple[int, int]
) -> Columns:
    rows = _estimated({name: part[name] for name in names} | {"row": np.arange(*span)})
    return cut(rows, is_wanted(rows))


def _over_estimated(
    function: Callable[[Columns], Totals], names: list[str], part: Columns, span: tuple[int, int]
) -> Totals:
    rows = _estimated({name: part[name] for name in names} | {"row": np.arange(*span)})
    return over_runs(function, rows) if len(rows["row"]) else {}


class RowValues:
    """Named columns of one length: NumPy arrays or sources."""

    _table: tuple[Table, list[tuple[int, int]]] | None = None

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self._columns = dict(columns)
        self._length = int(next(iter(columns.values())).shape[0])

    @classmethod
    def of_table(
        cls,
        table: Table,
        spans: list[tuple[int, int]],
        extra: Mapping[str, Any] | None = None,
        shapes: Mapping[str, tuple[int, ...]] | None = None,
    ) -> "RowValues":
        """Values that stay where the work ran.

        `extra` has the dtypes of those beyond PER_ROW, and `shapes` the shape of a row of those
        that have several values in each.
        """
        dtypes = dict.fromkeys(PER_ROW, np.float64) | dict(extra or {})
        return cls.on_table(table, spans, dtypes, shapes or {})

    @classmethod
    def on_table(
        cls,
        table: Table,
        spans: list[tuple[int, int]],
        dtypes: Mapping[str, Any],
        shapes: Mapping[str, tuple[int, ...]],
    ) -> "RowValues":
        """Likewise for just these columns."""
        values = cls(
            {
                name: _TableColumn(table, spans, name, dtypes[name], shapes.get(name, ()))
                for name in dtypes
            }
        )
        values._table = table, spans
        return values

    @property
    def extras(self) -> list[str]:
        return [name for name in EXTRA_PER_ROW if name in self._columns]

    @property
    def width(self) -> int:
        """The most values that any column has in a row."""
        return max(math.prod(values.shape[1:]) for values in self._columns.values())

    @property
    def chunk_rows(self) -> int:
        return rows_per_chunk(self.width, CHUNK_ROWS)

    @property
    def spans(self) -> list[tuple[int, int]]:
        return list(pairwise([*range(0, self._length, self.chunk_rows), self._length]))

    @property
    def on_workers(self) -> Recut | None:
        """The rows in runs of `chunk_rows`, if they are still where the work ran."""
        if self._table is None:
            return None
        row_bytes = 8 * sum(math.prod(values.shape[1:]) for values in self._columns.values())
        return Recut(*self._table, self.chunk_rows, row_bytes)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self._columns[name].shape)

    def dtype(self, name: str) -> np.dtype[Any]:
        """Text is held as objects, however it was stored."""
        dtype = np.dtype(self._columns[name].dtype)
        return dtype if dtype.kind in "biuf" else np.dtype(object)

    def dask(self, name: str) -> Any:
        import dask.array as da  # slow to import, and not every caller needs it

        values, across = self._columns[name], self.shape(name)[1:]
        meta = np.empty((0,) * (1 + len(across)), self.dtype(name))
        if self._table:
            table, spans = self._table
            label = f"dacv-{name}-{uuid.uuid4().hex}"
            nodes = table.backend.persevere(lambda: table.nodes(range(len(table))))
            keys = [(label, i, *[0] * len(across)) for i in range(len(table))]
            graph = {key: Task(key, getitem, n, name) for key, n in zip(keys, nodes, strict=True)}
            chunks = (tuple(b - a for a, b in spans), *((size,) for size in across))
            return da.Array(graph, label, chunks, meta=meta)
        is_lazy = isinstance(values, Source)
        values = _Sliceable(values, meta.dtype) if is_lazy else np.asarray(values, meta.dtype)
        return da.from_array(values, (self.chunk_rows, *across), name=False, fancy=False, meta=meta)

    def loaded(self) -> Columns:
        """Every column, on the driver."""
        return {name: self.read(name, 0, self._length) for name in self._columns}

    def read(self, name: str, start: int, stop: int) -> Array:
        values = self._columns[name]
        rows = values.read(start, stop) if isinstance(values, Source) else values[start:stop]
        return np.asarray(rows, self.dtype(name))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle must outlive the cluster and the store.
        return type(self), (self.loaded(),)

    def estimated_parts(self, *names: str) -> Iterator[Columns]:
        """`parts` without the rows that have no estimate, and with `fold` and `unit` if they apply.

        `names` must include `y`, and are by default PER_ROW.
        """
        parts = map(_estimated, self.parts(*self._with_places(names)))
        yield from (part for part in parts if len(part["row"]))

    def _with_places(self, names: tuple[str, ...]) -> list[str]:
        return [*dict.fromkeys([*(names or PER_ROW), *({"fold", "unit"} & self._columns.keys())])]

    def reduce_estimated(self, function: Callable[[Columns], Totals], *names: str) -> Totals:
        """The sum of `function` over `estimated_parts`, on the workers if the rows are there."""
        if self._table is None:
            return add_up(map(function, self.estimated_parts(*names)))
        table, spans = self._table
        kernel = partial(_over_estimated, function, self._with_places(names))
        return table.reduce("collect", kernel, Table.of(table.backend, spans))

    def apply_to_some(
        self, is_wanted: Callable[[Columns], Array], function: Callable[[Columns], T], *names: str
    ) -> T:
        """`function` of a few of the estimated rows, brought together where they are held."""
        if self._table is None:
            return function(
                concatenate([cut(p, is_wanted(p)) for p in self.estimated_parts(*names)])
            )
        table, spans = self._table
        pick = partial(_picked, is_wanted, self._with_places(names))
        some = by_ranges(
            table.map("collect", pick, Table.of(table.backend, spans)), np.zeros(1), ("row",)
        )
        found: T = some.map("collect", function).gather("collect")[0]
        return found

    def parts(self, *names: str) -> Iterator[Columns]:
        """Runs of rows on the driver, one at a time, each with its `row` numbers.

        Every result of one width is cut at the same rows, so two results can be read in step.
        """
        for start, stop in self.spans:
            part = {name: self.read(name, start, stop) for name in names}
            yield part | {"row": np.arange(start, stop)}
