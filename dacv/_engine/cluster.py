"""The backend for a `distributed` cluster, whose workers may come and go."""

import asyncio
import itertools
import os
import pickle
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

from dask.base import annotate, get_annotations
from dask.task_spec import DataNode
from dask.tokenize import normalize_token
from distributed import Client, Future, get_worker, span, wait
from distributed.comm.core import CommClosedError

from dacv._data.sources import Source
from dacv._engine.backend import Backend, Graph, Owner
from dacv._engine.connection import Connection
from dacv._engine.disk import free_disk
from dacv._engine.graphs import Round
from dacv._engine.memory import driver_memory
from dacv._engine.plan import Resources, Worker
from dacv._engine.roster import Roster, usable_memory
from dacv._engine.watch import Watch

T = TypeVar("T")

_INLINE_BYTES = 2**21  # more than this is scattered, and stays out of the graph
_SCATTERED_BYTES = 2**24


def pickled_size(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(memoryview(buffer).nbytes for buffer in buffers)


def cluster_resources(workers: list[tuple[int, int]]) -> Resources:
    """Of a cluster that is yet to start, from each worker's memory limit and threads."""
    disk = free_disk() / len(workers)
    sized = [Worker(threads, usable_memory(limit), disk) for limit, threads in workers]
    return Resources.of(sized, driver_memory(), True)


def _address() -> str:
    return str(get_worker().address)


def _is_restricted() -> bool:
    """Whether the caller has said where tasks may run. Dask then places them by itself."""
    return not get_annotations().keys().isdisjoint({"workers", "resources"})


def _same(value: T) -> T:
    return value


class _Fresh(dict[Any, Any]):
    """A graph that is like no other. To name it, Dask would pickle every operand thrice."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


normalize_token.register(_Fresh, lambda _: uuid.uuid4().hex)


class ClusterBackend(Backend):
    """Runs on a client's workers."""

    whoami = staticmethod(_address)

    def __init__(self, client: Client) -> None:
        self._client, self._connection = client, Connection(client)
        self._roster = Roster(self._connection)
        self._homes: weakref.WeakKeyDictionary[Any, Owner] = weakref.WeakKeyDictionary()

    def workers(self) -> dict[str, Worker]:
        return self._roster.at_work()

    def resources(self) -> Resources:
        workers = list(self.persevere(self._roster.workers).values())
        return Resources.of(workers, driver_memory(), True)

    def check(self, sources: list[Source]) -> None:
        self._roster.require(sources)
        self.persevere(self._roster.workers)

    def shares_folder(self, folder: str) -> bool:
        answers = self.persevere(lambda: self._roster.ask(None, os.path.isdir, folder))
        return all(seen is True for seen in answers.values())

    def place(self, values: list[Any], owners: Sequence[Owner] = ()) -> list[Any]:
        # A table may be placed a few parts at a time, which must not add up to a large graph.
        whole = self.layout.count if self.layout and any(owners) else len(values)
        if (size := pickled_size(values)) * whole <= _INLINE_BYTES * len(values):
            return [DataNode(None, value) for value in values]
        # A few at a time, so that the scheduler never relays much more than a part.
        others = itertools.cycle(self._available())
        homes = [owner or next(others) for owner in owners or [None] * len(values)]
        most = max(1, _SCATTERED_BYTES * len(values) // size)
        nodes: list[Any] = []
        for home, same in itertools.groupby(homes):
            stop = len(nodes) + len(list(same))
            while len(nodes) < stop:
                nodes += self._scatter(values[len(nodes) : min(len(nodes) + most, stop)], home)
        return nodes

    def share(self, value: Any, users: int) -> Any:
        if pickled_size(value) * users <= _INLINE_BYTES:
            return DataNode(None, value)
        # The other workers fetch it from this one, and then from each other. Dask's broadcast
        # would do the same, but it can hang for good if a worker dies meanwhile.
        fastest = self.layout.fastest if self.layout else None
        return self._scatter([value], fastest)[0]

    def _available(self) -> list[str]:
        return self._connection.without_shunned(self._connection.running())

    def _scatter(self, values: list[Any], worker: Owner) -> list[Any]:
        # Dask would wait for a worker that has begun to retire until its time was up.
        running = self._available()
        if worker is None or worker not in running:
            worker = running[0]
        # The watch decides how long to wait.
        scatter = partial(
            self._client.scatter, values, [worker], hash=False, timeout=100 * self._connection.wait
        )
        try:
            watch = Watch(self._connection, "send data", needs=[worker])
            futures = list(self._connection.call(watch, scatter))
        except (KeyError, AssertionError, ValueError) as error:  # Dask's words for a lost worker
            raise CommClosedError(f"a worker left while data was being sent: {error!r}") from error
        self._homes.update(dict.fromkeys(futures, worker))
        return futures

    def run(
        self,
        phase: str,
        graph: Graph,
        fetch: Any,
        keep: list[Any],
        owners: dict[Any, Owner] | None = None,
    ) -> tuple[Any, list[Any]]:
        connection = self._connection
        connection.refuse_to_block_the_loop()
        # Left to itself, Dask would run a task beside its inputs, even on a worker that is busy.
        anywhere = self._available() if connection.shuns_any else []
        wished = defaultdict(
            anywhere.copy, {key: [own] for key, own in (owners or {}).items() if own}
        )
        placed = annotate(workers=wished.__getitem__, allow_other_workers=True)
        with span(f"dacv {phase}"), nullcontext() if _is_restricted() else placed:
            keys = keep + [fetch] * (fetch is not None)
            futures = self._client.get(_Fresh(graph), keys, sync=False)
        watch = Watch(
            connection,
            phase,
            graph.keys(),
            may_move=not _is_restricted(),
            has_lost_inputs=partial(self._lacks_inputs, graph),
        )
        value, kept = None, futures[: len(keep)]
        try:
            if fetch is not None:
                value = connection.call(watch, partial(_gathered, self._client), futures[-1])
            if kept:
                holders = connection.call(watch, partial(_holders, self._client), kept)
                for future in kept:
                    self._homes[future] = next(iter(holders.get(future.key, [])), None)
                connection.summons = None
        except BaseException:
            for future in futures:  # at once, or the abandoned tasks would run ahead of the new
                future.release()
            connection.abandoned.update(graph)
            raise
        return value, kept

    def _lacks_inputs(self, graph: Graph) -> bool:
        """Dask would make them again by tasks that are meant for workers which may have gone."""
        lost = {future.key for future in list(self._homes) if future.status != "finished"}
        tasks = graph.values() if lost else ()
        return any(not lost.isdisjoint(getattr(task, "dependencies", ())) for task in tasks)

    def moved(self, nodes: list[Any], owners: Sequence[Owner]) -> list[Any]:
        # A copy that a task fetches is soon dropped as a spare, so the value gets a new key.
        graph = Round(self, "move")
        moves = {
            at: graph.add("", owner, _same, node)
            for at, (node, owner) in enumerate(zip(nodes, owners, strict=True))
            if owner and isinstance(node, Future) and self._homes.get(node) != owner
        }
        if not moves or _is_restricted():
            return nodes
        arrived = dict(zip(moves, graph.run(None, list(moves.values()))[1], strict=True))
        return [arrived.get(at, node) for at, node in enumerate(nodes)]

    def holds(self, node: Any) -> bool:
        if not isinstance(node, Future):
            return True
        return node.status == "finished" and self._homes.get(node) not in self._connection.silent

    def persevere(self, work: Callable[[], T]) -> T:
        return self._connection.persevere(work)


async def _quietly(waiting: Any) -> Any:
    """Dask logs errors if a wait is cancelled, so it is left to see its futures released."""
    task = asyncio.ensure_future(waiting)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return await asyncio.shield(task)


async def _gathered(client: Any, future: Any, asynchronous: bool) -> Any:
    return await _quietly(client.gather(future, asynchronous=asynchronous))


async def _holders(client: Any, futures: list[Any], asynchronous: bool) -> Any:
    """Where these are, once all have finished."""
    await _quietly(wait(futures))
    for future in futures:
        if future.status == "error":
            await future
    return await client.scheduler.who_has(keys=[future.key for future in futures])
