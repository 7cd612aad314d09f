"""The cluster that a command runs on."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from dacv._errors import InputError, RunError

logger = logging.getLogger("dacv")


@dataclass(frozen=True)
class ClusterOptions:
    """The flags that say where and how the work runs."""

    scheduler: str | None
    workers: int | None
    threads_per_worker: int
    memory_limit: str | None
    dashboard_port: int
    wait: str | None
    stream: bool
    quiet: bool

    @classmethod
    def take(cls, options: dict[str, Any]) -> Self:
        """Remove these flags from a command's options."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls)})

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make the cluster current for the block, and stop whatever was started for it."""
        import dask.config

        from dacv._config import size_setting

        settings: dict[str, Any] = {"wait": self.wait, "memory-limit": self.memory_limit}
        settings |= {"keep": False} if self.stream else {}
        if self.quiet:
            logger.setLevel(logging.WARNING)
            settings["progress"] = False
        address = self.scheduler or dask.config.get("scheduler-address", None)
        if self.scheduler and (self.workers is not None or self.memory_limit):
            raise InputError(
                "--workers and --memory-limit are for a local cluster, not for --scheduler."
            )
        with ExitStack() as stack:
            stack.enter_context(
                dask.config.set({f"dacv.{k}": v for k, v in settings.items() if v is not None})
            )
            if self.workers != 0:
                memory = size_setting("memory-limit")
                joins = address and self.workers is None
                client = stack.enter_context(_joined(address) if joins else self._started(memory))
                logger.info("Dashboard: %s", client.dashboard_link)
            yield

    @contextmanager
    def resources(self) -> Iterator[Any]:
        """What the cluster has, or would have: a local one is not started to find out."""
        from dacv._config import size_setting
        from dacv._engine.cluster import cluster_resources
        from dacv._engine.engine import current_backend

        is_local = not self.scheduler and self.workers != 0
        with (replace(self, workers=0) if is_local else self).running():
            if is_local:
                count, memory = self._local_size(size_setting("memory-limit"))
                yield cluster_resources([(memory, self.threads_per_worker)] * count)
            else:
                yield current_backend().resources()

    def _local_size(self, memory: int | None) -> tuple[int, int]:
        """The number of workers, and the memory limit of each."""
        from dask.system import CPU_COUNT
        from distributed.system import MEMORY_LIMIT

        count = self.workers or max(1, CPU_COUNT // self.threads_per_worker)
        return count, memory or int(0.85 * MEMORY_LIMIT / count)  # the rest is the driver's

    @contextmanager
    def _started(self, memory: int | None) -> Iterator[Any]:
        import dask.config
        from distributed import LocalCluster, Security

        count, memory = self._local_size(memory)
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
                threads_per_worker=self.threads_per_worker,
                memory_limit=memory,
                host="127.0.0.1",
                dashboard_address=f"127.0.0.1:{self.dashboard_port}",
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
