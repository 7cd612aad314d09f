"""Calls to a `distributed` cluster. None waits for ever."""

import asyncio
import concurrent.futures
import logging
import time
import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker, secede
from distributed.comm.core import CommClosedError

from dacv._config import setting, time_setting
from dacv._engine.watch import Activity, HeldUp, Interrupted, Watch, activity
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
    Interrupted,
)
#: The seconds between looks at a call that has not ended, at first and at most.
_FIRST_LOOK, _RAREST_LOOK = 0.15, 3.0
#: Dask gives up on a task only after it has been on several workers that died.
_MOST_KILLERS = 2
#: Each hold-up doubles the patience, so more than these mean that no worker is ever free for long.
_MOST_HOLD_UPS = 12
_SHUNNED_SECONDS, _ANSWER_SECONDS = 0.5, 2.0
_MORE_MEMORY = "raise their memory limit, run fewer threads on each, or lower the rank."


class Connection:
    """A client, synchronous or not, as seen from a thread that may block."""

    def __init__(self, client: Client) -> None:
        self.client, self.wait = client, time_setting("wait")
        self._retries, self._persevering = int(setting("retries")), False
        #: A task that makes an autoscaler start a worker, and leave it be until it has data.
        self.summons: Future[Any] | None = None
        #: Workers that held up a pass, and when to ask next whether they are free.
        self._shunned: dict[str, float] = {}
        #: Those of them that do not answer, so that what they hold is as good as lost.
        self.silent: set[str] = set()
        self.n_held_up = 0
        self.abandoned: set[Any] = set()
        # The job's tasks may need the thread of a task that calls it.
        with suppress(ValueError, KeyError):  # not in a task, or the thread is given up already
            secede()

    def persevere(self, work: Callable[[], T]) -> T:
        if self._persevering:  # the outermost call starts again, so tries do not multiply
            return work()
        self._persevering, self.n_held_up = True, 0
        try:
            return self._try_again_and_again(work)
        finally:
            self._persevering, self.abandoned = False, set()

    def _try_again_and_again(self, work: Callable[[], T]) -> T:
        n_faults = n_killers = 0
        while True:
            try:
                return work()
            except HeldUp as delay:
                logger.info("The pass starts again on other workers, since %s", delay)
                self.n_held_up += 1
                if self.n_held_up <= _MOST_HOLD_UPS:
                    continue
                cause = str(delay)
            except _FAULTS as fault:
                cause = redact(f"{type(fault).__name__}: {fault}").splitlines()[0]
                n_killers += isinstance(fault, KilledWorker)
            except Exception:
                if self.client.status == "running":
                    raise
                cause = "the scheduler went away"
            n_faults += 1
            if n_killers >= _MOST_KILLERS:
                raise RunError(
                    f"A task keeps killing the workers that run it ({cause}). They most likely run "
                    f"out of memory, as their logs would say. If so, {_MORE_MEMORY}"
                )
            time.sleep(0.2 * n_faults)  # for news of what was lost to reach the client
            self.running()
            if n_faults > self._retries:
                raise RunError(
                    f"A pass failed {n_faults} times in a row ({cause}). Look in the workers' "
                    f"logs. If they ran out of memory, {_MORE_MEMORY}"
                )
            logger.warning("A fault interrupted the pass, which starts again (%s)", cause)

    def shun(self, workers: Collection[str], are_silent: bool = False) -> None:
        """Give these no more work until they can start it."""
        self._shunned |= dict.fromkeys(workers, time.monotonic() + _SHUNNED_SECONDS)
        self.silent.update(workers if are_silent else ())

    @property
    def shuns_any(self) -> bool:
        return bool(self._shunned)

    def without_shunned(self, workers: Collection[str]) -> list[str]:
        """All of them, if none would be left."""
        now = time.monotonic()
        for name in [name for name in workers if self._shunned.get(name, now) < now]:
            found = self.activities([name])
            if found and found[name].can_start_a_task:
                del self._shunned[name]
                self.silent.discard(name)
            else:  # asking one that does not answer takes time
                self._shunned[name] = time.monotonic() + _SHUNNED_SECONDS * (1 if found else 20)
        return [name for name in workers if name not in self._shunned] or list(workers)

    def activities(self, workers: Collection[str]) -> dict[str, Activity]:
        """Of those that are there. Empty if any does not answer."""
        if not workers:
            return {}
        asked = self._start(self.client.run, activity, workers=list(workers), on_error="return")
        answers = self._answer(asked, _ANSWER_SECONDS) or {}
        return {name: found for name, found in answers.items() if isinstance(found, Activity)}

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

        return self._answer(self._start(ask), min(self.wait, 10))

    def _answer(
        self, answer: concurrent.futures.Future[Any], seconds: float
    ) -> dict[str, Any] | None:
        try:
            return dict(answer.result(timeout=seconds))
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

    def call(self, watch: Watch, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a method of the client, for as long as that makes progress."""
        answer, pause = self._start(method, *args, **kwargs), _FIRST_LOOK
        try:
            while not concurrent.futures.wait([answer], timeout=pause).done:
                pause = min(1.15 * pause, _RAREST_LOOK)
                self.running()
                watch()
            return answer.result()
        finally:
            answer.cancel()
