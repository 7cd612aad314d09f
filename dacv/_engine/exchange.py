"""Moving per-row values between parts, so that the rows of a group can meet. Never X."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem

import numpy as np
from dask.task_spec import Task, TaskRef

from dacv._engine.backend import Graph
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate, cut
from dacv._math.hashing import row_uniforms
from dacv._math.types import Array, Columns


def _split(destination: Callable[[Columns], Array], count: int, rows: Columns) -> list[Columns]:
    to = destination(rows)
    order = np.argsort(to, kind="stable")
    return [cut(rows, own) for own in np.split(order, to[order].searchsorted(np.arange(1, count)))]


def _merge(order: tuple[str, ...], *pieces: Columns) -> Columns:
    rows = concatenate(list(pieces))
    return cut(rows, np.lexsort([rows[name] for name in reversed(order)]))


def exchange(
    table: Table, destination: Callable[[Columns], Array], count: int, order: tuple[str, ...]
) -> Table:
    """A table of `count` parts, to which each row goes as it is told, sorted by some columns."""
    backend = table.backend

    def make(wanted: Sequence[int]) -> list[object]:
        graph: Graph = {}
        token = f"0{uuid.uuid4().hex[1:]}"

        def add(role: str, *call: object) -> TaskRef:
            key = (f"dacv-exchange{role}-{token}", len(graph))
            graph[key] = Task(key, *call)  # type: ignore[arg-type]
            return TaskRef(key)

        split = partial(_split, destination, count)
        splits = [add("-split", split, node) for node in table.nodes(range(len(table)))]
        merged = [
            add("", partial(_merge, order), *(add("-piece", getitem, s, to) for s in splits))
            for to in wanted
        ]
        return backend.run("exchange", graph, add("-done", int).key, [m.key for m in merged])[1]

    return Table(backend, backend.persevere(lambda: make(range(count))), make)


def _by_edges(name: str, edges: Array, rows: Columns) -> Array:
    return np.asarray(edges.searchsorted(rows[name], "right") - 1)


def by_ranges(table: Table, starts: Array, order: tuple[str, ...]) -> Table:
    """One part for each range of the first column of `order`."""
    return exchange(table, partial(_by_edges, order[0], starts), len(starts), order)


def _by_hash(name: str, count: int, rows: Columns) -> Array:
    return (row_uniforms(rows[name], 0) * count).astype(np.int64) % count


def by_key(table: Table, order: tuple[str, ...]) -> Table:
    """Rows with the same value in the first column of `order` meet. A part may be empty."""
    return exchange(table, partial(_by_hash, order[0], len(table)), len(table), order)
