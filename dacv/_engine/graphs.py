"""The task graphs that map and reduce parts. Their size follows the threads, not the chunks."""

import uuid
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from dacv._engine import tasks
from dacv._engine.backend import Backend, Graph, Owner
from dacv._engine.sums import Sums, combine

_FAN_IN = 4


class Round:
    """One graph as it is built, with the worker that each task is meant for."""

    def __init__(self, backend: Backend, phase: str) -> None:
        self._backend, self._phase = backend, phase
        # Dask's dashboard groups tasks by the words before the token.
        self._name, self._token = "dacv-" + phase.replace(" ", "-"), f"0{uuid.uuid4().hex[1:]}"
        self._graph: Graph = {}
        self._owners: dict[Any, Owner] = {}

    def include(self, graph: Graph) -> None:
        self._graph.update(graph)

    def add(self, role: str, owner: Owner, *call: Any) -> TaskRef:
        key = (f"{self._name}{role}-{self._token}", len(self._owners))
        self._graph[key], self._owners[key] = Task(key, *call), owner
        return TaskRef(key)

    def run(self, fetch: TaskRef | None, keep: Sequence[TaskRef]) -> tuple[Any, list[Any]]:
        keys = [reference.key for reference in keep]
        wanted = None if fetch is None else fetch.key
        return self._backend.run(self._phase, self._graph, wanted, keys, self._owners)

    def reduce(self, partials: dict[int, Any]) -> Any:
        """The node for the sum of subtrees, given by their first leaf. It takes a few at a time."""
        while len(partials) > 1:
            groups: dict[int, list[Any]] = {}
            for first in sorted(partials):
                groups.setdefault(first // _FAN_IN, []).append(partials[first])
            partials = {
                first: self.add("-sum", None, combine, *group) if group[1:] else group[0]
                for first, group in groups.items()
            }
        return next(iter(partials.values()))

    def add_run(
        self,
        function: Any,
        owner: Owner,
        count: int,
        places: list[int],
        inputs: list[Any],
        n_kept: int,
    ) -> tuple[TaskRef, list[list[TaskRef]]]:
        """A task for some parts. Gives its sums, and what each part keeps."""
        call = (function, self._backend.whoami, count, DataNode(None, places), *inputs)
        if not n_kept:
            return self.add("", owner, _only_sums, *call), [[] for _ in places]
        outcome = self.add("", owner, tasks.run_parts, *call)
        kept = [
            [self.add("-rows", None, _kept, outcome, at, which) for which in range(n_kept)]
            for at in range(len(places))
        ]
        return self.add("-totals", None, getitem, outcome, 0), kept

    def add_timings(self, partials: list[TaskRef]) -> TaskRef:
        """Of these sums, without moving them."""
        return self.add(
            "-timings", None, _joined, *(self.add("-timing", None, _timings, p) for p in partials)
        )


def _only_sums(function: Callable[..., tasks.Outcome], *arguments: Any) -> Sums:
    return tasks.run_parts(function, *arguments)[0]


def _kept(outcome: tuple[Sums, list[list[Any]]], at: int, which: int) -> Any:
    return outcome[1][at][which]


def _timings(sums: Sums) -> list[Any]:
    return sums.timings


def _joined(*lists: list[Any]) -> list[Any]:
    return [item for items in lists for item in items]
