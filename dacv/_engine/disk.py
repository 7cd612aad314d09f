"""Per-row values that do not fit in this process's memory. Dask's workers spill their own."""

import math
import pickle
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import dask.config
from dask.task_spec import DataNode, Task
from dask.utils import parse_bytes

from dacv._errors import RunError


def _folder() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def free_disk(folder: str | None = None) -> float:
    """In this folder, or the temporary one."""
    try:
        return shutil.disk_usage(folder or _folder()).free
    except OSError:
        return 0.0


def spill_room(dask_worker: Any) -> float:
    """The bytes that a Dask worker could move to its disk."""
    manager = dask_worker.memory_manager
    if not hasattr(manager.data, "slow"):
        return 0.0
    return min(free_disk(dask_worker.local_directory), _as_limit(manager.max_spill))


def max_spill() -> float:
    """Dask's limit on the disk of each worker that this process starts."""
    return _as_limit(dask.config.get("distributed.worker.memory.max-spill", False))


def _as_limit(size: Any) -> float:
    return math.inf if size is False or size is None else float(parse_bytes(size))


class _File:
    """One value, in a file that lasts as long as this object."""

    def __init__(self, value: Any) -> None:
        folder = _folder()
        try:
            with tempfile.NamedTemporaryFile(prefix="dacv-", dir=folder, delete=False) as file:
                self._path = Path(file.name)
                weakref.finalize(self, self._path.unlink, missing_ok=True)
                pickle.dump(value, file, protocol=5)
        except OSError as error:
            raise RunError(
                f"The rows' values do not fit in memory, and could not be written to {folder} "
                f"({error}). Free some space, set Dask's temporary-directory, or allow more memory."
            ) from None

    def load(self) -> Any:
        with self._path.open("rb") as file:
            return pickle.load(file)


def stowed(value: Any) -> Any:
    """A node for the value. Columns wait on disk until a task needs them."""
    if isinstance(value, dict):
        return Task(None, _File.load, DataNode(None, _File(value)))
    return DataNode(None, value)
