"""Watching a call to a cluster that is taking a while, so that it is sure to end.

Dask moves no task that it has given to a worker which is paused or busy, and gives a task that was
meant for a dead worker to no newcomer. The watch sees that, and has the pass start again.
"""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from dacv._data.names import listed
from dacv._errors import RunError

#: A worker may hold up a pass for this share of the time that a new start would waste.
_PATIENCE = 0.5
#: A task or a transfer that waits on storage or the network is given this many times `dacv.wait`.
_SLOW_INPUT = 10
_LONGER = "or allow longer with --wait (the setting dacv.wait)."


class Interrupted(Exception):
    """The pass cannot finish as it was laid out, and must start again."""


class HeldUp(Interrupted):
    """Likewise, but through no fault: a worker has other things to do."""


@dataclass(frozen=True)
class Activity:
    """What one worker is doing."""

    #: The processor time of the thread of each task, in whole milliseconds.
    running: dict[Any, int]
    can_start_a_task: bool
    is_paused: bool
    is_fetching: bool
    n_fetched: int


def activity(dask_worker: Any) -> Activity:
    state = dask_worker.state
    running = {task.key: 0 for task in state.executing}  # some are yet to be given their thread
    for thread, key in dask_worker.active_threads.copy().items():
        running[key] = time.monotonic_ns() // 10**6  # where threads have no clock, time must do
        with suppress(AttributeError, OSError):
            running[key] = time.clock_gettime_ns(time.pthread_getcpuclockid(thread)) // 10**6
    is_running = dask_worker.status.name == "running"
    return Activity(
        running,
        can_start_a_task=is_running and len(state.executing) < state.nthreads,
        is_paused=not is_running,
        is_fetching=bool(state.transfer_incoming_count),
        n_fetched=state.transfer_incoming_count_total,
    )


class Cluster(Protocol):
    """What a watch needs of a connection."""

    wait: float
    #: How often the present pass has been held up.
    n_held_up: int
    #: The tasks of its earlier tries, which Dask cannot stop once they have begun.
    abandoned: set[Any]

    def look(self, question: str, **details: Any) -> dict[str, Any] | None: ...

    def activities(self, workers: Collection[str]) -> dict[str, Activity]: ...

    def shun(self, workers: Collection[str], are_silent: bool = False) -> None: ...

    @property
    def silent(self) -> set[str]: ...


@dataclass
class Watch:
    """To be called now and then until the call has ended. It raises if the call never would."""

    cluster: Cluster
    phase: str
    #: The call's tasks; or the workers that it talks to.
    keys: Collection[Any] = ()
    needs: Collection[str] = ()
    #: False if the user has said where tasks may run.
    may_move: bool = True
    has_lost_inputs: Callable[[], bool] = bool

    def __post_init__(self) -> None:
        self._began = self._moved = time.monotonic()
        self._spent = 0
        self._last: dict[str, Any] = {}
        #: Each worker's last heartbeat, and when that was first seen.
        self._heard: dict[str, tuple[float, float]] = {}

    def _changed(self, name: str, state: Any) -> bool:
        if is_new := bool(self._last.get(name, state) != state):
            self._moved = time.monotonic()
        self._last[name] = state
        return is_new

    def __call__(self) -> None:
        cluster = self.cluster
        if (processing := cluster.look("processing")) is None:
            return
        if gone := set(self.needs) - processing.keys():
            raise Interrupted(f"the worker {listed(gone, 3)} has left")
        holders = {w: set(keys) for w, keys in processing.items() if any(map(self._is_own, keys))}
        states = {} if holders else cluster.look("get_task_status", keys=list(self.keys)) or {}
        # Tasks that queue or wait move with the whole cluster, and others with their own worker.
        ahead = holders if {"queued", "waiting"}.isdisjoint(states.values()) else processing
        ahead = {} if "no-worker" in states.values() else ahead
        if self._changed("tasks", (ahead, states, sorted(processing))):
            return
        if "no-worker" in states.values() and self.may_move and cluster.look("ncores_running"):
            raise Interrupted("the workers that its tasks were meant for have gone")
        if "waiting" in states.values() and self.has_lost_inputs():
            raise Interrupted("the workers that held its inputs have gone")
        silent = self._silent()
        doing = cluster.activities(processing.keys() - silent - cluster.silent)
        own = {w: doing[w] for w in holders if w in doing}
        at_work = {k: t for a in own.values() for k, t in a.running.items() if self._is_own(k)}
        # It may also wait for what an abandoned pass began, or for X to be computed.
        is_waiting = "waiting" in states.values()
        clocks = [
            {k: t for k, t in each.running.items() if is_waiting or k in cluster.abandoned}
            for each in doing.values()
        ]
        if doing and self._changed(
            "work", (at_work, clocks, [each.n_fetched for each in own.values()])
        ):
            return
        waited = time.monotonic() - self._moved
        blocked = {w: each for w, each in own.items() if not each.can_start_a_task}
        # Dask sends no data to a worker that is paused or retiring.
        blocked |= {w: doing[w] for w in self.needs if w in doing and doing[w].is_paused}
        if blocked and not at_work:  # so that no thread is still busy with the abandoned pass
            self._avoid(blocked, doing, waited)
        # What keeps them busy may be making this job's X, so computing is given longer than sleep.
        spent = sum(sum(each.running.values()) for each in blocked.values())
        is_computing, self._spent = spent > self._spent, spent
        if waited > cluster.wait * (_SLOW_INPUT if is_computing else 1):
            is_fetching = any(each.is_fetching for each in own.values())
            has_tasks = bool(holders) or not {"queued", "no-worker"}.isdisjoint(states.values())
            is_under_way = bool(at_work) or is_fetching or not (has_tasks or blocked) or not doing
            self._give_up(waited, silent, bool(doing), is_under_way, blocked or doing)

    def _is_own(self, key: Any) -> bool:
        return key in self.keys

    def _silent(self) -> set[str]:
        """Workers that the scheduler has not heard from for the whole wait."""
        now, found = time.monotonic(), self.cluster.look("identity", n_workers=-1) or {}
        beats = {name: each["last_seen"] for name, each in found.get("workers", {}).items()}
        for name, beat in beats.items():
            if self._heard.get(name, (None,))[0] != beat:
                self._heard[name] = beat, now
        # On a large cluster, heartbeats are five seconds apart.
        longest = max(self.cluster.wait, 6.0 if len(beats) > 10 else 2.0)
        return {n for n in beats if now - self._heard[n][1] > longest} - self.cluster.silent

    def _avoid(self, blocked: Collection[str], doing: dict[str, Activity], waited: float) -> None:
        cluster = self.cluster
        patience = _PATIENCE * (self._moved - self._began) * 2**cluster.n_held_up
        patience += 0.2 * (2**cluster.n_held_up - 1)
        has_room = any(each.can_start_a_task for each in doing.values())
        if self.may_move and has_room and waited >= min(patience, cluster.wait):
            cluster.shun(blocked)
            raise HeldUp(f"{listed(blocked, 3)} is paused, or busy with other work")

    def _give_up(
        self,
        waited: float,
        silent: set[str],
        has_others: bool,
        is_under_way: bool,
        workers: dict[str, Activity],
    ) -> None:
        if silent and has_others and self.may_move:
            self.cluster.shun(silent, are_silent=True)
            raise Interrupted(f"the worker {listed(silent, 3)} does not answer")
        if silent:
            cause = f"the worker {listed(silent, 3)}, which does not answer. Restart it"
        elif is_under_way:
            if waited < _SLOW_INPUT * self.cluster.wait:
                return
            cause = "a read or a transfer. Check the storage and the network"
        elif paused := [name for name, each in workers.items() if each.is_paused]:
            cause = (
                f"the worker {listed(paused, 3)}, which Dask has paused, as it does when one is "
                "short of memory. Raise its memory limit"
            )
        elif busy := [name for name, each in workers.items() if not each.can_start_a_task]:
            cause = f"the worker {listed(busy, 3)}, which other tasks keep busy. Add workers"
        else:
            cause = (
                "a worker that may run its tasks. Check any Dask annotations, start such a worker"
            )
        raise RunError(
            f"Nothing has moved for {waited:.0f} s. The step '{self.phase}' was waiting for "
            f"{cause}, {_LONGER}"
        )
