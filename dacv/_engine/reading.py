"""Opening data with the help of the current workers."""

from collections.abc import Callable
from functools import partial
from typing import Any

from dacv._data.dataset import Dataset
from dacv._data.opening import open_dataset
from dacv._data.options import ReadOptions
from dacv._data.workers import Workers
from dacv._engine.backend import Backend, LocalBackend
from dacv._engine.engine import current_backend
from dacv._engine.tables import Table
from dacv._math.types import Totals


class _ClusterWorkers(Workers):
    def __init__(self, backend: Backend, options: ReadOptions) -> None:
        self._backend, self.storage_options = backend, options.storage_options
        self.threads = max(1, backend.resources().threads)
        backend.check([])

    def _run(self, phase: str, function: Callable[..., Any], *columns: list[Any]) -> list[Any]:
        first, *others = (Table.of(self._backend, column) for column in columns)
        return list(first.reduce(phase, partial(_listed, function), *others)["outcomes"])

    def share(self, folder: str) -> bool:
        return self._backend.shares_folder(folder)


def _listed(function: Callable[..., Any], *arguments: Any) -> Totals:
    return {"outcomes": [function(*arguments)]}


def current_workers(options: ReadOptions, size: float) -> Workers:
    """A client's, for a job of any size. This process alone reads in turn, to bound its memory."""
    backend = current_backend()
    return Workers() if isinstance(backend, LocalBackend) else _ClusterWorkers(backend, options)


def open_input(source: Any, options: ReadOptions) -> Dataset:
    return open_dataset(source, options, partial(current_workers, options))
