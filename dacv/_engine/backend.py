"""Where tasks run: the interface, and the backend that needs no set-up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import dask.config
import dask.local
import dask.threaded
import psutil
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from dacv._config import size_setting
from dacv._data.sources import Source
from dacv._engine.plan import Resources

T = TypeVar("T")
Graph = dict[Any, Any]


class Backend(ABC):
    """Runs task graphs. A node is anything that may stand as an argument of a Dask task."""

    @abstractmethod
    def resources(self) -> Resources:
        """The threads and memory at hand."""

    @abstractmethod
    def place(self, values: list[Any]) -> list[Any]:
        """A node for each value, to be used by one part."""

    @abstractmethod
    def share(self, value: Any, users: int) -> Any:
        """A node for a value that many tasks will use."""

    @abstractmethod
    def run(self, phase: str, graph: Graph, fetch: Any, keep: list[Any]) -> tuple[Any, list[Any]]:
        """The value of the key `fetch`, and a node for each key of `keep`."""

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


@cache
def _container_limit() -> float:
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            return int((Path("/sys/fs/cgroup") / name).read_text())
    return math.inf


def available_memory() -> float:
    """Free memory, within the limit of this process's container."""
    memory = psutil.virtual_memory()
    if _container_limit() >= memory.total:
        return float(memory.available)
    return float(min(memory.available, _container_limit() - psutil.Process().memory_info().rss))


class LocalBackend(Backend):
    """Threads of this process."""

    def __init__(self) -> None:
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        self._threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT

    def resources(self) -> Resources:
        memory = size_setting("memory-limit") or 0.8 * available_memory()
        # The driver's algebra and the passes take turns, but the driver keeps its operands.
        return Resources(self._threads, 0.7 * memory / self._threads, 0.5 * memory, False)

    def place(self, values: list[Any]) -> list[Any]:
        return [DataNode(None, value) for value in values]

    def share(self, value: Any, users: int) -> Any:
        return DataNode(None, value)

    def run(self, phase: str, graph: Graph, fetch: Any, keep: list[Any]) -> tuple[Any, list[Any]]:
        if self._threads == 1:
            value, *kept = dask.local.get_sync(graph, [fetch, *keep])
        else:
            value, *kept = dask.threaded.get(graph, [fetch, *keep], num_workers=self._threads)
        return value, self.place(kept)
