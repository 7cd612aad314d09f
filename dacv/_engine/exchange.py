"""Moving per-row values between parts, so that the rows of a group can meet. Never X."""

from collections.abc import Callable
from functools import partial
from itertools import count as count_from
from operator import getitem
from typing import Any

import numpy as np

from dacv._engine.backend import Backend
from dacv._engine.graphs import Round
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate, cut
from dacv._math.hashing import row_uniforms
from dacv._math.types import Array, Columns

#: The most pieces into which a task splits its rows.
_MOST_WAYS = 8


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
    """Each bundle of parts takes several tasks, so they are as few as memory allows."""
    wanted = backend.layout.plan.bundles if backend.layout else count
    return np.array_split(np.arange(count), min(wanted, count))


def _fan_out(n_targets: int) -> int:
    """The fewest ways in which to split at each of the fewest stages."""
    stages = next(stages for stages in count_from(1) if _MOST_WAYS**stages >= n_targets)
    return next(ways for ways in count_from(1) if ways**stages >= n_targets)


def exchange(
    table: Table, destination: Callable[[Columns], Array], count: int, order: tuple[str, ...]
) -> Table:
    """A table of `count` parts, to which each row goes as it is told, sorted by some columns.

    The rows go in stages, each of which narrows the range of their destinations. With a task for
    every pair of bundles, a large cluster's scheduler would be overwhelmed.
    """
    backend = table.backend
    sources, targets = _bundles(backend, len(table)), _bundles(backend, count)
    ways = _fan_out(len(targets))

    def make(wanted: list[int]) -> list[Any]:
        graph, nodes, made = Round(backend, "exchange"), table.nodes(range(len(table))), {}
        # Each holder is the inputs of one task, whose rows are all bound for its stage's bundles.
        stages = [([[nodes[i] for i in own] for own in sources], targets)]
        while stages:
            holders, bundles = stages.pop()
            ranges = np.array_split(np.arange(len(bundles)), min(ways, len(bundles)))
            split = partial(_split, destination, np.array([bundles[at[0]][0] for at in ranges]))
            splits = [graph.add("-split", None, split, *inputs) for inputs in holders]
            for way, own in enumerate(bundles[at[0] : at[-1] + 1] for at in ranges):
                if not np.isin(np.concatenate(own), wanted).any():
                    continue
                pieces = [graph.add("-piece", None, getitem, rows, way) for rows in splits]
                if (n := len(own)) > 1:
                    stages.append(([pieces[i::n] for i in range(min(n, len(pieces)))], own))
                    continue
                merged = graph.add("", None, partial(_merge, destination, own[0], order), *pieces)
                for place, part in enumerate(own[0].tolist()):
                    made[part] = graph.add("-part", None, getitem, merged, place)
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
