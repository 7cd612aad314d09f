"""Values held part by part where the work runs, and the ways to map and reduce them."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

from dask.task_spec import DataNode, Task

from dacv._data.arrays.lazy import Deferred
from dacv._engine import tasks
from dacv._engine.backend import Backend, Graph, LocalBackend, Owner
from dacv._engine.graphs import Round
from dacv._engine.layout import Layout
from dacv._engine.sums import Sums
from dacv._math.types import Columns, Totals


class Table:
    """One value for each part of the rows.

    A table knows how it was made, so parts that are lost with a worker are made again. Parts that
    have changed hands move to their new owner when they are next used.
    """

    #: A temporary folder that its parts read from, which lasts as long as the table.
    scratch: object = None

    def __init__(
        self,
        backend: Backend,
        nodes: list[Any],
        remake: Callable[[list[int]], list[Any]],
        graph: Graph | None = None,
        is_selection: bool = False,
    ) -> None:
        self.backend, self._nodes, self._remake, self.graph = backend, nodes, remake, graph or {}
        self.is_selection = is_selection

    @classmethod
    def of(cls, backend: Backend, values: list[Any]) -> "Table":
        """A table of values, or of `Deferred` ones that every use computes afresh."""
        if isinstance(values[0], Deferred):
            nodes = [value.task for value in values]
            return Table(backend, nodes, lambda lost: [nodes[i] for i in lost], values[0].graph)

        def place(lost: list[int]) -> list[Any]:
            owners = _owners(_layout(backend, len(values)), lost)
            return backend.place([values[index] for index in lost], owners)

        return Table(backend, [None] * len(values), place)

    def __len__(self) -> int:
        return len(self._nodes)

    @property
    def layout(self) -> Layout | None:
        """The backend's, if these are its parts in order."""
        return None if self.is_selection else _layout(self.backend, len(self))

    def nodes(self, parts: Sequence[int]) -> list[Any]:
        held, holds, wanted = self._nodes, self.backend.holds, sorted(set(parts))
        lost = [index for index in wanted if held[index] is None or not holds(held[index])]
        for index, node in zip(lost, self._remake(lost) if lost else [], strict=True):
            held[index] = node
        moved = self.backend.moved([held[i] for i in wanted], _owners(self.layout, wanted))
        for index, node in zip(wanted, moved, strict=True):
            held[index] = node
        return [held[index] for index in parts]

    def forget(self, parts: Sequence[int]) -> None:
        """Free these parts. They are made again if they are needed."""
        for index in parts:
            self._nodes[index] = None

    def select(self, parts: list[int]) -> "Table":
        """A table of these parts, in this order."""

        def remake(lost: list[int]) -> list[Any]:
            return self.nodes([parts[index] for index in lost])

        return Table(self.backend, [None] * len(parts), remake, self.graph, is_selection=True)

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
        table = self.map_later(phase, function, *others)
        table.make(range(len(table)))
        return table

    def map_later(self, phase: str, function: Callable[..., Any], *others: "Table") -> "Table":
        """Likewise, with each part made only when it is needed."""
        inputs = [self, *others]
        make = partial(_map, phase, function, inputs)
        return Table(self.backend, [None] * len(self), make, None, not _shared_layout(inputs))

    def make(self, parts: Sequence[int]) -> list[Any]:
        """The nodes of these parts, on the workers that there are now."""

        def work() -> list[Any]:
            self.backend.revise()
            return self.nodes(parts)

        return self.backend.persevere(work)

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


def _layout(backend: Backend, count: int) -> Layout | None:
    return backend.layout if backend.layout and backend.layout.count == count else None


def _shared_layout(inputs: list[Table]) -> Layout | None:
    return inputs[0].layout if all(table.layout for table in inputs) else None


def _owners(layout: Layout | None, parts: Sequence[int]) -> list[Owner]:
    return [layout.owners[part] if layout else None for part in parts]


def _begin(
    phase: str, inputs: list[Table], parts: Sequence[int]
) -> tuple[Round, dict[int, tuple[Any, ...]]]:
    """A graph to add to, and each part's nodes."""
    graph, columns = Round(inputs[0].backend, phase), [table.nodes(parts) for table in inputs]
    for table, nodes in zip(inputs, columns, strict=True):
        if any(isinstance(node, Task) for node in nodes):
            graph.include(table.graph)
    return graph, dict(zip(parts, zip(*columns, strict=True), strict=True))


def _values_at_hand(backend: Backend, arguments: dict[int, tuple[Any, ...]]) -> list[Any] | None:
    """On small data a graph would cost more than the work."""
    if not isinstance(backend, LocalBackend) or len(arguments) != 1 or backend.spills:
        return None
    (nodes,) = arguments.values()
    return [n.value for n in nodes] if all(isinstance(n, DataNode) for n in nodes) else None


def _map(
    phase: str, function: Callable[..., Any], inputs: list[Table], parts: Sequence[int]
) -> list[Any]:
    backend, (graph, arguments) = inputs[0].backend, _begin(phase, inputs, parts)
    if values := _values_at_hand(backend, arguments):
        return backend.place([tasks.run_task(function, *values)])
    shared, owners = backend.share(function, len(parts)), _owners(_shared_layout(inputs), parts)
    made = [
        graph.add("", owner, tasks.run_task, shared, *arguments[part])
        for part, owner in zip(parts, owners, strict=True)
    ]
    return graph.run(None, made)[1]


def apply(
    phase: str,
    function: Callable[..., tasks.Outcome],
    inputs: list[Table],
    n_kept: int,
    is_pass: bool = False,
) -> tuple[list[Totals], list[Table]]:
    """Run `function` on each part of the inputs: its totals added up, and what it keeps.

    A pass over X also shows how fast each worker is.
    """
    backend, count, layout = inputs[0].backend, len(inputs[0]), _shared_layout(inputs)
    reduction = partial(_Reduction, phase, function, inputs, n_kept)

    def run() -> tuple[Sums, list[list[Any]]]:
        backend.revise()
        return reduction(range(count)).finish(layout if is_pass else None)

    def remake(which: int, lost: list[int]) -> list[Any]:
        return [kept[which] for kept in reduction(lost).finish(None)[1]]

    sums, kept = backend.persevere(run)
    return sums.totals, [
        Table(backend, [nodes[which] for nodes in kept], partial(remake, which), None, not layout)
        for which in range(n_kept)
    ]


class _Reduction:
    """One try at a function over some parts, in one round or after a round of scouts."""

    def __init__(
        self,
        phase: str,
        function: Callable[..., tasks.Outcome],
        inputs: list[Table],
        n_kept: int,
        parts: Sequence[int],
    ) -> None:
        self._phase, self._function, self._inputs, self._n_kept = phase, function, inputs, n_kept
        self._backend, self._layout = inputs[0].backend, _shared_layout(inputs)
        self._places = {part: place for place, part in enumerate(parts)}
        #: Of the rounds so far: the sums by their first part, and what each part keeps.
        self._sums: dict[int, Any] = {}
        self._kept: dict[int, list[Any]] = {}
        self._shared: Any = None

    def finish(self, learner: Layout | None) -> tuple[Sums, list[list[Any]]]:
        if learner and (scouts := learner.scouts()):
            learner.record(self._round(scouts, is_last=False))
            self._backend.revise()
        sums: Sums = self._round([part for part in self._places if part not in self._kept])
        if learner:
            learner.record(sums.timings)
        return sums, [self._kept[part] for part in self._places]

    def _round(self, parts: list[int], is_last: bool = True) -> Any:
        """The sums of all the rounds, or only the timings of this one."""
        backend, count, n_kept = self._backend, len(self._places), self._n_kept
        graph, arguments = _begin(self._phase, self._inputs, parts)
        if values := _values_at_hand(backend, arguments):
            found, (own,) = tasks.run_parts(self._function, backend.whoami, 1, [0], *values)
            self._kept[parts[0]] = backend.place(own)
            return found
        runs = self._runs(arguments)
        if self._shared is None:
            self._shared = backend.share(self._function, len(runs))
        sums: dict[int, Any] = {}
        kept: dict[int, list[Any]] = {}
        for owner, run in runs:
            nodes = [node for table in zip(*map(arguments.get, run), strict=True) for node in table]
            places = [self._places[part] for part in run]
            sums[places[0]], own = graph.add_run(self._shared, owner, count, places, nodes, n_kept)
            kept |= dict(zip(run, own, strict=True))
        keep = [reference for references in kept.values() for reference in references]
        if is_last:
            value, made = graph.run(graph.reduce(sums | self._sums), keep)
        else:
            value, made = graph.run(graph.add_timings([*sums.values()]), [*keep, *sums.values()])
            self._sums |= dict(zip(sums, made[len(keep) :], strict=True))
        nodes_made = iter(made)
        self._kept |= {part: list(islice(nodes_made, n_kept)) for part in kept}
        return value

    def _runs(self, arguments: dict[int, tuple[Any, ...]]) -> list[tuple[Owner, list[int]]]:
        layout = self._layout
        # A task is handed a Dask array's blocks all at once, and goes to where they are.
        loose = {p for p, nodes in arguments.items() if not layout or isinstance(nodes[0], Task)}
        runs: list[tuple[Owner, list[int]]] = [(None, [part]) for part in sorted(loose)]
        if layout:
            owned = layout.runs([part for part in arguments if part not in loose])
            runs += [(layout.owners[run[0]], run) for run in owned]
        return runs
