"""Where a command runs: in its own process, or on a cluster that it starts or joins."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from dacv._errors import InputError, RunError

if TYPE_CHECKING:
    from dacv._data.dataset import Dataset
    from dacv._data.options import ReadOptions
    from dacv._data.workers import Workers

logger = logging.getLogger("dacv")

_DASHBOARD_PORT = 8787


@dataclass(frozen=True)
class ClusterOptions:
    """The flags that say where and how the work runs."""

    scheduler: str | None
    workers: int | None
    threads_per_worker: int | None
    memory_limit: str | None
    dashboard_port: int | None
    wait: str | None
    stream: bool
    quiet: bool

    @classmethod
    def take(cls, options: dict[str, Any]) -> Self:
        """Remove these flags from a command's options."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls)})

    def stays_in_process(self, data: "Dataset") -> bool:
        """With `--workers 0`, or for small data if nothing asks for a cluster."""
        from dacv._cli.small import is_small

        return self._does_without_cluster(lambda: is_small(data))

    def reads_in_process(self, size: float) -> bool:
        """Likewise, for converting so many bytes."""
        from dacv._cli.small import is_quickly_read

        return self._does_without_cluster(lambda: is_quickly_read(size))

    def _does_without_cluster(self, is_small: Callable[[], bool]) -> bool:
        if self.workers is not None:
            return self.workers == 0
        # --stream and --wait say how to run, not where, and hold in this process too.
        asked = (self._address, self.threads_per_worker, self.memory_limit, self.dashboard_port)
        return all(value is None for value in asked) and is_small()

    @contextmanager
    def on_demand(self) -> Iterator["Runner"]:
        """Apply the settings for the block, and stop whatever its jobs started."""
        import dask.config

        from dacv._config import setting, size_setting, time_setting

        settings: dict[str, Any] = {"wait": self.wait, "memory-limit": self.memory_limit}
        settings |= {"keep": False} if self.stream else {}
        if self.quiet:
            logger.setLevel(logging.WARNING)
            settings["progress"] = False
        if self.scheduler and (self.workers is not None or self.memory_limit):
            raise InputError(
                "--workers and --memory-limit are for a local cluster, not for --scheduler."
            )
        drivers_limit = setting("memory-limit")
        with ExitStack() as stack:
            stack.enter_context(
                dask.config.set({f"dacv.{k}": v for k, v in settings.items() if v is not None})
            )
            # A bad value is refused now, whether or not a job comes to use it.
            size_setting("memory-limit")
            time_setting("wait")
            if self.memory_limit and self.workers != 0:  # it is the workers', and not the driver's
                stack.enter_context(dask.config.set({"dacv.memory-limit": drivers_limit}))
            yield Runner(self, stack)

    @contextmanager
    def running(self, data: "Dataset") -> Iterator[None]:
        """Make the place for one job on `data` current for the block."""
        with self.on_demand() as runner, runner.running(data):
            yield

    @contextmanager
    def resources(self, data: "Dataset") -> Iterator[Any]:
        """What a job on `data` would have. A local cluster is not started to find out."""
        from dacv._engine.engine import current_backend

        with self.on_demand() as runner:
            if self._address or self.stays_in_process(data):
                with runner.running(data):
                    yield current_backend().resources()
            else:
                from dacv._engine.cluster import cluster_resources
                from dacv._engine.disk import max_spill

                count, memory = self._local_size()
                found = cluster_resources([(memory, self._threads)] * count)
                yield replace(found, disk=min(found.disk, count * max_spill()))

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Join the cluster, or start one, and make it current for the block."""
        with _joined(self._address) if self._address else self._started() as client:
            logger.info("Dashboard: %s", client.dashboard_link)
            yield

    @property
    def _address(self) -> str | None:
        """The scheduler to join. `--workers` overrides one in Dask's configuration."""
        import dask.config

        configured = dask.config.get("scheduler-address", None) if self.workers is None else None
        return self.scheduler or configured or None

    @property
    def _threads(self) -> int:
        return self.threads_per_worker or 1

    def _local_size(self) -> tuple[int, int]:
        """The number of workers, and the memory limit of each."""
        from dask.system import CPU_COUNT
        from dask.utils import parse_bytes
        from distributed.system import MEMORY_LIMIT

        from dacv._config import size_setting
        from dacv._engine.memory import memory_limit, process_limit

        count = self.workers or max(1, CPU_COUNT // self._threads)
        memory = parse_bytes(self.memory_limit or size_setting("memory-limit") or 0)
        limit = min(MEMORY_LIMIT, memory_limit())  # Dask does not look at a parent cgroup
        share = 0.85 * limit / count  # the rest is the driver's
        return count, memory or int(min(share, process_limit()))  # the workers inherit `ulimit -v`

    @contextmanager
    def _started(self) -> Iterator[Any]:
        import dask.config
        from distributed import LocalCluster, Security

        count, memory = self._local_size()
        port = _DASHBOARD_PORT if self.dashboard_port is None else self.dashboard_port
        encrypted = dask.config.get("distributed.comm.require-encryption", None)
        # Dask has its workers return every freed block to the system. Mapping them again doubles
        # the time of a read, so a few bands' worth is let stay.
        allocator = {"MALLOC_TRIM_THRESHOLD_": 2**25, "MALLOC_MMAP_THRESHOLD_": 2**23}
        environment = dask.config.get("distributed.nanny.pre-spawn-environ") | allocator
        with (
            warnings.catch_warnings(),
            dask.config.set({"distributed.nanny.pre-spawn-environ": environment}),
        ):
            warnings.filterwarnings("ignore", "Port .* is already in use")
            _quieten_dask()
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=self._threads,
                memory_limit=memory,
                host="127.0.0.1",
                dashboard_address=f"127.0.0.1:{port}",
                security=Security() if encrypted else None,
                silence_logs=logging.CRITICAL,
            )
        try:
            with _joined(cluster) as client:
                yield client
        except BaseException:
            _kill_workers(cluster)
            raise
        finally:
            with suppress(Exception):  # the result is safe, and the workers end with this process
                cluster.close(timeout=10)


class Runner:
    """Places a command's jobs. The cluster is reached when one first needs it, and then kept."""

    def __init__(self, options: ClusterOptions, stack: ExitStack) -> None:
        self._options, self._stack = options, stack
        self._is_connected = False
        self._failure: RunError | None = None

    def open(self, source: Any, reading: "ReadOptions") -> "Dataset":
        from dacv._data.opening import open_dataset

        return open_dataset(source, reading, partial(self.hire, reading))

    def hire(self, reading: "ReadOptions", size: float) -> "Workers":
        """The workers that are to read so many bytes."""
        from dacv._data.workers import Workers
        from dacv._engine.reading import current_workers

        if self._options.reads_in_process(size):
            return Workers()
        self._connect()
        return current_workers(reading, size)

    @contextmanager
    def running(self, data: "Dataset") -> Iterator[None]:
        import dask.config

        if not self._options.stays_in_process(data):
            self._connect()
            yield
        else:
            # An earlier job's client has made itself Dask's default.
            with dask.config.set({"scheduler": "threads"} if self._is_connected else {}):
                yield

    def _connect(self) -> None:
        if self._failure:  # a batch waits for an absent scheduler once, not once for each job
            raise self._failure
        if not self._is_connected:
            try:
                self._stack.enter_context(self._options.connected())
            except RunError as failure:
                self._failure = failure
                raise
            self._is_connected = True


def _kill_workers(cluster: Any) -> None:
    """A worker in the middle of a task would hold up the shutdown until the task ended."""
    for nanny in cluster.workers.values():
        with suppress(Exception):
            cluster.sync(nanny.close, timeout=0.5, reason="dacv-stopped")


def _quieten_dask() -> None:
    # Dask logs a traceback for faults that dacv recovers from, or reports in its own words.
    if not os.environ.get("DACV_DEBUG"):
        for name in ("distributed", "bokeh", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)


@contextmanager
def _joined(address: Any) -> Iterator[Any]:
    from distributed import Client

    from dacv._config import time_setting
    from dacv._storage.locations import redact

    _quieten_dask()
    wait = time_setting("wait")
    try:
        # Operands go straight to the workers of a local cluster, whose ports are surely open.
        client = Client(address, timeout=wait, direct_to_workers=not isinstance(address, str))
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise RunError(
            redact(f"No scheduler answered at {address} within {wait:g} s ({error}). ")
            + "Check the address and the TLS settings, or allow longer with --wait."
        ) from None
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=5)
