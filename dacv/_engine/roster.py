"""The workers of a cluster: each is checked and sized when it is first seen."""

import importlib
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.config
from distributed.comm.core import CommClosedError

from dacv._data.sources import Source
from dacv._engine.connection import Connection
from dacv._engine.disk import spill_room
from dacv._engine.memory import Host, shared_out
from dacv._engine.plan import Worker
from dacv._engine.watch import Watch
from dacv._errors import InputError, RunError
from dacv._storage.locations import redact
from dacv._version import __version__

_WORKER_BASELINE = 170e6  # Python with NumPy, SciPy, Dask and Zarr loaded
_PAUSE_SECONDS = 30


def _spill_share() -> float:
    """Dask starts to spill at this share of a worker's limit."""
    return float(dask.config.get("distributed.worker.memory.target", None) or 0.6)


def usable_memory(limit: float, share: float | None = None) -> float:
    return limit * (share or _spill_share()) - _WORKER_BASELINE


@dataclass(frozen=True)
class _Report:
    host: Host
    threads: int
    limit: int | None
    share: float
    disk: float


def _report(sources: list[Source], dask_worker: Any) -> _Report:
    for source in sources:
        source.check_access()
    manager = dask_worker.memory_manager
    return _Report(
        Host.here(),
        dask_worker.state.nthreads,
        manager.memory_limit,
        manager.memory_target_fraction or _spill_share(),
        spill_room(dask_worker),
    )


class Roster:
    """Knows the workers that have been seen, so that only newcomers are asked anything."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._sources: list[Source] = []
        self._reports: dict[str, _Report] = {}
        #: Those that have been given work, and when each was last seen running.
        self._used: dict[str, float] = {}

    def require(self, sources: list[Source]) -> None:
        """Every worker, present or to come, must be able to read these."""
        self._sources, self._reports = sources, {}

    def workers(self) -> dict[str, Worker]:
        running = self._connection.running()
        running = sorted({*running, *self._pausing(running)})
        known = self._reports.keys() | self._connection.silent
        if newcomers := [address for address in running if address not in known]:
            self._admit(newcomers)
        reports = {name: self._reports[name] for name in running if name in self._reports}
        if not reports:
            raise CommClosedError("the workers left while they were being checked")
        sizes = shared_out([(found.host, found.limit, found.threads) for found in reports.values()])
        sharing, workers = Counter(found.host.machine for found in reports.values()), {}
        for (name, found), size in zip(reports.items(), sizes, strict=True):
            # Dask spills by its own limit, so not in time if a control group's is tighter.
            disk = found.disk / sharing[found.host.machine] if size == found.limit else 0.0
            workers[name] = Worker(found.threads, usable_memory(size, found.share), disk)
        return workers

    def at_work(self) -> dict[str, Worker]:
        """A worker is first used once others' tasks leave it a thread, or if none has one."""
        workers = self.workers()
        workers = {name: workers[name] for name in self._connection.without_shunned(workers)}
        if fresh := workers.keys() - self._used.keys():
            tasks = self._connection.look("processing") or {}
            for name in fresh:
                others = sum("dacv-" not in str(key) for key in tasks.get(name, ()))
                if others < workers[name].threads:
                    self._used[name] = time.monotonic()
        self._used = {name: self._used[name] for name in workers if name in self._used}
        return {name: workers[name] for name in self._used} or workers

    def _pausing(self, running: list[str]) -> list[str]:
        """Those that have only just paused. Moving their parts could make the others pause."""
        now = time.monotonic()
        self._used |= dict.fromkeys(self._used.keys() & running, now)
        absent = [name for name, seen in self._used.items() if 0 < now - seen < _PAUSE_SECONDS]
        found = (absent and self._connection.look("identity", n_workers=-1)) or {"workers": {}}
        return [name for name in absent if found["workers"].get(name, {}).get("status") == "paused"]

    def _admit(self, workers: list[str]) -> None:
        def installed_version() -> str:  # nested, so that it travels by value
            return str(importlib.import_module("dacv").__version__)

        versions = self.ask(workers, installed_version)
        for worker, answer in versions.items():
            if answer != __version__:
                found = "cannot import dacv" if isinstance(answer, Exception) else f"has {answer}"
                raise RunError(
                    f"Worker {worker} {found}, and the driver has dacv {__version__}. "
                    "Install the same version on the scheduler and on every worker."
                )
        for worker, answer in self.ask(list(versions), _report, self._sources).items():
            if isinstance(answer, Exception):
                raise InputError(f"On worker {worker}: {redact(str(answer))}")
            self._reports[worker] = answer

    def ask(
        self, workers: list[str] | None, function: Callable[..., Any], *args: Any
    ) -> dict[str, Any]:
        """The function's value or error on these workers, or on all."""
        connection = self._connection
        if workers is None and connection.silent:
            workers = connection.without_shunned(connection.running())
        answers = connection.call(
            Watch(connection, "check the workers", needs=workers or ()),
            connection.client.run,
            function,
            *args,
            workers=workers,
            on_error="return",
        )
        # A worker that is going away is no reason to refuse the job.
        return {
            worker: answer
            for worker, answer in answers.items()
            if not (isinstance(answer, OSError) and answer.filename is None)
        }
