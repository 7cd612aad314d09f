"""Calls to a `distributed` cluster. None waits for ever on one that has gone."""

import asyncio
import concurrent.futures
import itertools
import logging
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker, secede
from distributed.comm.core import CommClosedError

from dacv._config import setting, time_setting
from dacv._errors import InputError, RunError
from dacv._storage.locations import redact

T = TypeVar("T")
logger = logging.getLogger("dacv")

_FAULTS = (
    concurrent.futures.CancelledError,
    asyncio.CancelledError,
    KilledWorker,
    CommClosedError,
    OSError,
)


class Connection:
    """A client, synchronous or not, as seen from a thread that may block."""

    def __init__(self, client: Client) -> None:
        self.client, self.wait = client, time_setting("wait")
        self._retries, self._persevering = int(setting("retries")), False
        #: A task that makes an autoscaler start a worker, and leave it be until it has data.
        self.summons: Future[Any] | None = None
        # The job's tasks may need the thread of a task that calls it.
        with suppress(ValueError, KeyError):  # not in a task, or the thread is given up already
            secede()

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
                    if self.client.status == "running":
                        raise
                    cause = "the scheduler went away"
                time.sleep(0.2 * attempt)  # for news of what was lost to reach the client
                self.running()
                if attempt > self._retries:
                    break
                logger.warning("A fault interrupted the pass, which starts again (%s)", cause)
        finally:
            self._persevering = False
        raise RunError(
            f"A pass failed {attempt} times in a row ({cause}). Look in the workers' logs; "
            "if they ran out of memory, raise their limit or lower the rank."
        )

    def running(self) -> list[str]:
        """The workers that take tasks, or all if every one is paused. Waits until there are any."""
        deadline = time.monotonic() + self.wait
        while not (workers := self.look("ncores_running") or self.look("ncores")):
            if time.monotonic() > deadline or self.client.status == "closed":
                self.summons = None
                raise self._gone(workers)
            if workers is not None and (self.summons is None or self.summons.status != "pending"):
                self.summons = self.client.submit(int, key=f"dacv-start-0{uuid.uuid4().hex[1:]}")
            time.sleep(0.1)
        return sorted(workers)

    def look(self, question: str, **details: Any) -> dict[str, Any] | None:
        """The scheduler's answer, or None if it gives none."""
        if self.client.status != "running":
            return None

        async def ask(asynchronous: bool) -> Any:
            return await getattr(self.client.scheduler, question)(**details)

        answer = self._start(ask)
        try:
            return dict(answer.result(timeout=min(self.wait, 10)))
        except (*_FAULTS, AttributeError, RuntimeError):
            answer.cancel()
            return None

    def _gone(self, workers: dict[str, Any] | None) -> RunError:
        if workers is None:
            return RunError(
                f"The scheduler was lost and did not come back (the wait is {self.wait:g} s). "
                "Restart it and run again; a job with an output continues from its checkpoint."
            )
        return RunError(
            f"The cluster has had no workers for {self.wait:g} s. Start some, or allow longer "
            "with --wait (the setting dacv.wait)."
        )

    def refuse_to_block_the_loop(self) -> None:
        loop: Any = self.client.loop
        running = None
        with suppress(RuntimeError):
            running = asyncio.get_running_loop()
        if running is loop.asyncio_loop:
            raise InputError(
                "This call would block the event loop that its asynchronous Dask client runs on. "
                "Make it in a thread, as in `await asyncio.to_thread(dacv.loo, X, y, ...)`, or "
                "use a client without asynchronous=True."
            )

    def _start(
        self, method: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> concurrent.futures.Future[Any]:
        async def call() -> Any:
            return await method(*args, asynchronous=True, **kwargs)

        self.refuse_to_block_the_loop()
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)

    def call(self, method: Callable[..., Any], *args: Any, needs: str = "", **kwargs: Any) -> Any:
        """Call a method of the client, for as long as the cluster shows signs of life."""
        answer = self._start(method, *args, **kwargs)
        try:
            while not concurrent.futures.wait([answer], timeout=1.0).done:
                self.running()
                if needs and needs not in (self.look("ncores") or [needs]):
                    raise CommClosedError(f"worker {needs} left")
            return answer.result()
        finally:
            answer.cancel()
