"""Where tasks run: the interface, and the backend that needs no set-up."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import dask.config
import dask.local
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from dacv._config import size_setting
from dacv._data.sources import Source
from dacv._engine.disk import free_disk, stowed
from dacv._engine.layout import Layout
from dacv._engine.memory import available_memory
from dacv._engine.plan import Plan, Resources, Worker

T = TypeVar("T")
Graph = dict[Any, Any]
#: The worker that should run or hold something, or None for any.
Owner = str | None


def _this_process() -> str:
    return "local"


class Backend(ABC):
    """Runs task graphs. A node is anything that may stand as an argument of a Dask task."""

    #: Of the plan that is being followed.
    layout: Layout | None = None
    #: Called in a task, it names the worker.
    whoami: Callable[[], str] = staticmethod(_this_process)

    @abstractmethod
    def workers(self) -> dict[str, Worker]:
        """Those that take work now."""

    @abstractmethod
    def resources(self) -> Resources:
        """The threads and memory at hand."""

    @abstractmethod
    def place(self, values: list[Any], owners: Sequence[Owner] = ()) -> list[Any]:
        """A node for each value, to be used by one part."""

    @abstractmethod
    def share(self, value: Any, users: int) -> Any:
        """A node for a value that many tasks will use."""

    @abstractmethod
    def run(
        self,
        phase: str,
        graph: Graph,
        fetch: Any,
        keep: list[Any],
        owners: dict[Any, Owner] | None = None,
    ) -> tuple[Any, list[Any]]:
        """The value of the key `fetch` unless that is None, and a node for each key of `keep`."""

    def follow(self, plan: Plan) -> None:
        """From now on, tables with this plan's parts are laid out over the workers."""
        self.layout = Layout(plan)

    def revise(self) -> None:
        """Bring the layout up to date with the workers."""
        if self.layout:
            self.layout.update(self.workers())

    def moved(self, nodes: list[Any], owners: Sequence[Owner]) -> list[Any]:
        """Nodes for the same values, held by these workers."""
        return nodes

    def holds(self, node: Any) -> bool:
        """Whether the node's value is still there."""
        return True

    def persevere(self, work: Callable[[], T]) -> T:
        """Do `work`, again from the start if a fault interrupts it."""
        return work()

    def shares_folder(self, folder: str) -> bool:
        """Whether every worker sees this folder of the driver's."""
        return True

    def check(self, sources: list[Source]) -> None:  # noqa: B027 (nothing to check in process)
        """Raise unless the workers can do the job."""


class LocalBackend(Backend):
    """Threads of this process."""

    def __init__(self) -> None:
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        self._threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT

    @property
    def spills(self) -> bool:
        return bool(self.layout and self.layout.plan.spills)

    def resources(self) -> Resources:
        memory = size_setting("memory-limit") or 0.8 * available_memory()
        # The driver's algebra and the passes take turns, but the driver keeps its operands.
        return Resources.of([Worker(self._threads, 0.7 * memory, free_disk())], 0.5 * memory, False)

    def workers(self) -> dict[str, Worker]:
        # Free memory shrinks as the job fills it, so the plan's figure stands.
        resources = self.layout.plan.resources if self.layout else self.resources()
        return {self.whoami(): Worker(self._threads, resources.total_memory)}

    def place(self, values: list[Any], owners: Sequence[Owner] = ()) -> list[Any]:
        return [DataNode(None, value) for value in values]

    def share(self, value: Any, users: int) -> Any:
        return DataNode(None, value)

    def run(
        self,
        phase: str,
        graph: Graph,
        fetch: Any,
        keep: list[Any],
        owners: dict[Any, Owner] | None = None,
    ) -> tuple[Any, list[Any]]:
        if self.spills:
            stow = {("dacv-stow", at): key for at, key in enumerate(keep)}
            graph = graph | {new: Task(new, stowed, TaskRef(key)) for new, key in stow.items()}
            keep = list(stow)
        keys = keep if fetch is None else [*keep, fetch]
        if self._threads == 1:
            values = list(dask.local.get_sync(graph, keys))
        else:
            values = list(dask.threaded.get(graph, keys, num_workers=self._threads))
        value = None if fetch is None else values.pop()
        return value, values if self.spills else self.place(values)
