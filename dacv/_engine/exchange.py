"""Moving per-row values between parts, so that the rows of a group can meet. Never X."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from dacv._engine.backend import Backend
from dacv._engine.graphs import Round
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate, cut
from dacv._math.hashing import row_uniforms
from dacv._math.types import Array, Columns


def _deal(destination: Callable[[Columns], Array], starts: Array, rows: Columns) -> list[Columns]:
    """The rows for each run of destinations."""
    to = destination(rows)
    order = np.argsort(to, kind="stable")
    return [cut(rows, own) for own in np.split(order, to[order].searchsorted(starts[1:]))]


def _split(destination: Callable[[Columns], Array], starts: Array, *parts: Columns) -> list[Any]:
    return _deal(destination, starts, concatenate(list(parts)))


def _merge(
    destination: Callable[[Columns], Array], own: Array, order: tuple[str, ...], *pieces: Columns
) -> list[Columns]:
    parts = _deal(destination, own, concatenate(list(pieces)))
    return [cut(rows, np.lexsort([rows[name] for name in reversed(order)])) for rows in parts]


def _bundles(backend: Backend, count: int) -> list[Array]:
    """Every pair of bundles takes a task, so they are as few as memory allows."""
    wanted = backend.layout.plan.bundles if backend.layout else count
    return np.array_split(np.arange(count), min(wanted, count))


def exchange(
    table: Table, destination: Callable[[Columns], Array], count: int, order: tuple[str, ...]
) -> Table:
    """A table of `count` parts, to which each row goes as it is told, sorted by some columns."""
    backend = table.backend
    sources, targets = _bundles(backend, len(table)), _bundles(backend, count)
    split = partial(_split, destination, np.array([own[0] for own in targets]))

    def make(wanted: list[int]) -> list[Any]:
        graph, nodes, made = Round(backend, "exchange"), table.nodes(range(len(table))), {}
        splits = [graph.add("-split", None, split, *(nodes[i] for i in own)) for own in sources]
        for to, own in enumerate(targets):
            if np.isin(own, wanted).any():
                pieces = [graph.add("-piece", None, getitem, rows, to) for rows in splits]
                merged = graph.add("", None, partial(_merge, destination, own, order), *pieces)
                for at, part in enumerate(own.tolist()):
                    made[part] = graph.add("-part", None, getitem, merged, at)
        return graph.run(None, [made[part] for part in wanted])[1]

    exchanged = Table(backend, [None] * count, make)
    exchanged.make(range(count))
    return exchanged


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
