"""The backend for a `distributed` cluster, whose workers may come and go."""

import asyncio
import concurrent.futures
import itertools
import logging
import os
import pickle
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask.config
from dask.task_spec import DataNode
from distributed import Client, Future, KilledWorker, span, wait
from distributed.comm.core import CommClosedError

from dacv._config import setting, time_setting
from dacv._data.sources import Source
from dacv._engine.backend import Backend, Graph, available_memory
from dacv._engine.plan import Resources
from dacv._errors import InputError, RunError
from dacv._storage.locations import redact
from dacv._version import __version__

T = TypeVar("T")
logger = logging.getLogger("dacv")

_INLINE_BYTES = 2**21  # more than this is scattered, and stays out of the graph
_WORKER_BASELINE = 170e6  # Python with NumPy, SciPy, Dask and Zarr loaded
_FAULTS = (
    concurrent.futures.CancelledError,
    asyncio.CancelledError,
    KilledWorker,
    CommClosedError,
    OSError,
)


def pickled_size(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(memoryview(buffer).nbytes for buffer in buffers)


def cluster_resources(workers: list[tuple[int | None, int]]) -> Resources:
    """From each worker's memory limit and number of threads."""
    # Dask starts to spill at this share of a worker's limit.
    share = dask.config.get("distributed.worker.memory.target", None) or 0.6
    memory = available_memory()
    thread_memory = min(
        ((limit or memory / len(workers)) * share - _WORKER_BASELINE) / threads
        for limit, threads in workers
    )
    return Resources(sum(threads for _, threads in workers), thread_memory, 0.6 * memory, True)


class ClusterBackend(Backend):
    """Runs on a client's workers. No call waits for ever on a cluster that has gone."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._wait, self._retries = time_setting("wait"), int(setting("retries"))
        self._persevering = False

    def resources(self) -> Resources:
        workers = self.persevere(self._workers).values()
        return cluster_resources([(w["memory_limit"], w["nthreads"]) for w in workers])

    def check(self, sources: list[Source]) -> None:
        def installed_version() -> str:  # nested, so that it travels by value
            import dacv

            return dacv.__version__

        for worker, answer in self._ask_workers(installed_version).items():
            if answer != __version__:
                found = "cannot import dacv" if isinstance(answer, Exception) else f"has {answer}"
                raise RunError(
                    f"Worker {worker} {found}, and the driver has dacv {__version__}. "
                    "Install the same version on the scheduler and on every worker."
                )
        for worker, answer in self._ask_workers(_check_access, sources).items():
            if isinstance(answer, Exception):
                raise InputError(f"On worker {worker}: {redact(str(answer))}")

    def shares_folder(self, folder: str) -> bool:
        return all(seen is True for seen in self._ask_workers(os.path.isdir, folder).values())

    def _ask_workers(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        run = self._client.run
        answers = self.persevere(lambda: self._call(run, function, *args, on_error="return"))
        # A worker that is going away is no reason to refuse the job.
        return {
            worker: answer
            for worker, answer in answers.items()
            if not (isinstance(answer, OSError) and answer.filename is None)
        }

    def place(self, values: list[Any]) -> list[Any]:
        if pickled_size(values) <= _INLINE_BYTES:
            return [DataNode(None, value) for value in values]
        # One at a time, so that the scheduler never relays more than a part.
        workers = itertools.cycle(self._running())
        return [self._scatter(value, next(workers)) for value in values]

    def share(self, value: Any, users: int) -> Any:
        if pickled_size(value) * users <= _INLINE_BYTES:
            return DataNode(None, value)
        # The other workers fetch it from this one, and then from each other. Dask's broadcast
        # would do the same, but it can hang for good if a worker dies meanwhile.
        return self._scatter(value, random.choice(self._running()))

    def _running(self) -> list[str]:
        workers = self._workers()
        return sorted([a for a, w in workers.items() if w["status"] == "running"] or workers)

    def _scatter(self, value: Any, worker: str) -> Any:
        scatter = partial(self._client.scatter, [value], [worker], hash=False, timeout=self._wait)
        try:
            return self._call(scatter, needs=worker)[0]
        except (KeyError, AssertionError, ValueError) as error:  # Dask's words for a lost worker
            raise CommClosedError(f"a worker left while data was being sent: {error!r}") from error

    def run(self, phase: str, graph: Graph, fetch: Any, keep: list[Any]) -> tuple[Any, list[Any]]:
        with span(f"dacv {phase}"):
            futures = self._client.get(graph, [fetch, *keep], sync=False)
        value = self._call(self._client.gather, futures[0])
        if keep:
            self._call(_all_finished, futures[1:])
        return value, futures[1:]

    def holds(self, node: Any) -> bool:
        return not isinstance(node, Future) or node.status == "finished"

    def persevere(self, work: Callable[[], T]) -> T:
        if self._persevering:  # the outermost call starts again, so tries do not multiply
            return work()
        self._persevering = True
        try:
            for attempt in itertools.count(1):
                try:
                    return work()
                except _FAULTS as fault:
                    cause = redact(f"{type(fault).__name__}: {fault}").splitlines()[0]
                except Exception:
                    if self._client.status == "running":
                        raise
                    cause = "the scheduler went away"
                time.sleep(0.2 * attempt)  # for news of what was lost to reach the client
                self._workers()
                if attempt > self._retries:
                    break
                logger.warning("A fault interrupted the pass, which starts again (%s)", cause)
        finally:
            self._persevering = False
        raise RunError(
            f"A pass failed {attempt} times in a row ({cause}). Look in the workers' logs; "
            "if they ran out of memory, raise their limit or lower the rank."
        )

    def _workers(self) -> dict[str, Any]:
        """The workers, once there are any."""
        deadline = time.monotonic() + self._wait
        while not (workers := self._look()):
            if time.monotonic() > deadline or self._client.status == "closed":
                raise self._gone(workers)
            time.sleep(0.2)
        return workers

    def _look(self) -> dict[str, Any] | None:
        """The workers now, or None if the scheduler does not answer."""
        if self._client.status != "running":
            return None

        async def identity(asynchronous: bool) -> Any:
            scheduler: Any = self._client.scheduler
            return await scheduler.identity(n_workers=-1)

        answer = self._start(identity)
        try:
            return dict(answer.result(timeout=min(self._wait, 10))["workers"])
        except (*_FAULTS, AttributeError, RuntimeError):
            answer.cancel()
            return None

    def _gone(self, workers: dict[str, Any] | None) -> RunError:
        if workers is None:
            return RunError(
                f"The scheduler was lost and did not come back (the wait is {self._wait:g} s). "
                "Restart it and run again; a job with an output continues from its checkpoint."
            )
        return RunError(
            f"The cluster has had no workers for {self._wait:g} s. Start some, or allow longer "
            "with --wait (the setting dacv.wait)."
        )

    def _start(
        self, method: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> concurrent.futures.Future[Any]:
        async def call() -> Any:
            return await method(*args, asynchronous=True, **kwargs)

        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)

    def _call(self, method: Callable[..., Any], *args: Any, needs: str = "", **kwargs: Any) -> Any:
        """Call a method of the client, for as long as the cluster shows signs of life."""
        answer = self._start(method, *args, **kwargs)
        try:
            while not concurrent.futures.wait([answer], timeout=1.0).done:
                if needs not in [*self._workers(), ""]:
                    raise CommClosedError(f"worker {needs} left")
            return answer.result()
        finally:
            answer.cancel()


def _check_access(sources: list[Source]) -> None:
    for source in sources:
        source.check_access()


async def _all_finished(futures: list[Any], asynchronous: bool) -> None:
    await wait(futures)
    for future in futures:
        if future.status == "error":
            await future
