"""Values held part by part where the work runs, and the graphs that map and reduce them."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from dacv._data.arrays.lazy import Deferred
from dacv._engine import tasks
from dacv._engine.backend import Backend, Graph, LocalBackend
from dacv._math.types import Columns, Totals

_FAN_IN = 4


class Table:
    """One value for each part of the rows.

    A table knows how it was made, so parts that are lost with a worker are made again.
    """

    #: A temporary folder that its parts read from, which lasts as long as the table.
    scratch: object = None

    def __init__(
        self,
        backend: Backend,
        nodes: list[Any],
        remake: Callable[[list[int]], list[Any]],
        graph: Graph | None = None,
    ) -> None:
        self.backend, self._nodes, self._remake, self.graph = backend, nodes, remake, graph or {}

    @classmethod
    def of(cls, backend: Backend, values: list[Any]) -> "Table":
        """A table of values, or of `Deferred` ones that every use computes afresh."""
        if isinstance(values[0], Deferred):
            nodes = [value.task for value in values]
            return cls(backend, nodes, lambda lost: [nodes[i] for i in lost], values[0].graph)
        return cls(
            backend, [None] * len(values), lambda lost: backend.place([values[i] for i in lost])
        )

    def __len__(self) -> int:
        return len(self._nodes)

    def nodes(self, parts: Sequence[int]) -> list[Any]:
        held, holds = self._nodes, self.backend.holds
        lost = sorted({i for i in parts if held[i] is None or not holds(held[i])})
        for index, node in zip(lost, self._remake(lost) if lost else [], strict=True):
            held[index] = node
        return [held[index] for index in parts]

    def select(self, parts: list[int]) -> "Table":
        """A table of these parts, in this order."""

        def remake(lost: list[int]) -> list[Any]:
            return self.nodes([parts[index] for index in lost])

        return Table(self.backend, [None] * len(parts), remake, self.graph)

    def remade_by(self, function: Callable[..., tasks.Outcome], source: "Table") -> "Table":
        """The same values, of which any that are lost are what `function` keeps of `source`."""

        def remake(lost: list[int]) -> list[Any]:
            return _run("read", function, [source], 1, lost)[1][0]

        return Table(self.backend, self._nodes, remake)

    def reduce(self, phase: str, function: Callable[..., Totals], *others: "Table") -> Totals:
        """The sum over parts of `function(part, *the others' parts)`."""
        return apply(phase, partial(tasks.reduce_part, function), [self, *others], 0)[0][0]

    def reduce_rows(
        self, phase: str, function: Callable[[Columns], Totals], *others: "Table"
    ) -> Totals:
        """The sum of `function` over runs of rows, given the columns of all the tables."""
        return self.reduce(phase, partial(tasks.over_runs, function), *others)

    def map(self, phase: str, function: Callable[..., Any], *others: "Table") -> "Table":
        """The table of `function(part, *the others' parts)`."""
        return apply(phase, partial(tasks.map_part, function), [self, *others], 1)[1][0]

    def map_rows(
        self, phase: str, function: Callable[[Columns], Columns], *others: "Table"
    ) -> "Table":
        """The table of `function` over runs of rows, given the columns of all the tables."""
        return self.map(phase, partial(tasks.map_runs, function), *others)

    def gather(self, phase: str) -> list[Any]:
        """Every part's value, on the driver."""
        return list(self.reduce(phase, _listed)["values"])


def _listed(part: Any) -> Totals:
    return {"values": [part]}


def apply(
    phase: str, function: Callable[..., tasks.Outcome], inputs: list[Table], n_kept: int
) -> tuple[list[Totals], list[Table]]:
    """Run `function` on each part of the inputs: its totals added up, and what it keeps."""
    backend = inputs[0].backend
    run = partial(_run, phase, function, inputs, n_kept)
    totals, kept = backend.persevere(lambda: run(range(len(inputs[0]))))

    def remake(which: int, lost: list[int]) -> list[Any]:
        return run(lost)[1][which]

    return totals, [Table(backend, nodes, partial(remake, i)) for i, nodes in enumerate(kept)]


def _run(
    phase: str,
    function: Callable[..., tasks.Outcome],
    inputs: list[Table],
    n_kept: int,
    parts: Sequence[int],
) -> tuple[list[Totals], list[list[Any]]]:
    backend = inputs[0].backend
    arguments = list(zip(*(table.nodes(parts) for table in inputs), strict=True))
    alone = isinstance(backend, LocalBackend) and len(parts) == 1
    if alone and all(isinstance(node, DataNode) for node in arguments[0]):
        # On small data a graph would cost more than the work.
        outcome = function(*(node.value for node in arguments[0]))
        return outcome[0], [backend.place([value]) for value in outcome[1]]

    # Dask's dashboard groups tasks by the words before the token.
    name, token = "dacv-" + phase.replace(" ", "-"), f"0{uuid.uuid4().hex[1:]}"
    graph: Graph = {}
    for table in inputs:
        graph.update(table.graph)

    def add(role: str, index: int, *call: Any) -> TaskRef:
        key = (f"{name}{role}-{token}", index)
        graph[key] = Task(key, *call)
        return TaskRef(key)

    shared = backend.share(function, len(parts))
    outcomes = [add("", i, tasks.run_task, shared, *nodes) for i, nodes in enumerate(arguments)]
    level = [add("-totals", i, getitem, outcome, 0) for i, outcome in enumerate(outcomes)]
    counter = itertools.count()
    while len(level) > 1:
        groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
        level = [add("-sum", next(counter), tasks.combine, *group) for group in groups]
    keep = [
        add("-rows", next(counter), _kept, outcome, which).key
        for which in range(n_kept)
        for outcome in outcomes
    ]
    totals, nodes = backend.run(phase, graph, level[0].key, keep)
    return totals, [nodes[i * len(parts) : (i + 1) * len(parts)] for i in range(n_kept)]


def _kept(outcome: tasks.Outcome, which: int) -> Any:
    return outcome[1][which]
