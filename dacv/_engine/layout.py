"""Which worker has which parts: in proportion to its speed, and within its memory.

Dask's scheduler takes every worker to be equally fast, and moves work only once a second. It is
told where each task should run, and remains free to run it elsewhere.
"""

import heapq
import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from dacv._engine.plan import Plan, Worker
from dacv._engine.sums import subtrees

logger = logging.getLogger("dacv")

_LEAST_SHARE_OF_PLAN = 0.7
#: Parts move only if that shortens a pass by more than noise could, and by more if X moves too.
_LEAST_GAIN, _LEAST_GAIN_IF_KEPT = 0.05, 0.12
_LEAST_SECONDS = 0.02  # quicker tasks say nothing of a worker's speed
#: Longer runs are split. An autoscaler adds workers only for tasks that wait.
_TASK_SECONDS, _MOST_TASKS_A_THREAD = 3.0, 4


class Layout:
    """The owner of every part of one plan, revised as workers come, go and show their speed."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.count = plan, len(plan.parts)
        self.workers: dict[str, Worker] = {}
        self.owners: list[str | None] = [None] * self.count
        #: The parts of X that their owners have room to keep.
        self.kept: set[int] = set()
        self._speeds: dict[str, float] = {}  # of one thread, relative to the others
        self._too_small: set[str] = set()
        self._part_seconds, self._is_revised, self._has_scouted = 0.0, False, False

    def update(self, workers: dict[str, Worker]) -> None:
        if workers == self.workers and not self._is_revised:
            return
        usual = float(np.median([*self._speeds.values()] or 1.0))
        self._speeds = {name: self._speeds.get(name, usual) for name in workers}
        self.workers, self._is_revised = workers, False
        held = self._by_owner(range(self.count))
        now = {name: len(held[name]) for name in workers}
        wanted = self._counts(now)
        is_sound = sum(now.values()) == self.count and all(
            now[name] <= most for name, most in self._capacities().items()
        )
        gain = _LEAST_GAIN_IF_KEPT if self.plan.kept_share else _LEAST_GAIN
        if not is_sound or self._duration(wanted) < (1 - gain) * self._duration(now):
            # Each keeps the front of what it has, so that little moves and runs stay whole.
            spare = (parts[wanted.get(name or "", 0) :] for name, parts in held.items())
            free = iter(sorted(part for parts in spare for part in parts))
            for name in workers:
                for _ in range(wanted[name] - now[name]):
                    self.owners[next(free)] = name
        held = self._by_owner(range(self.count))
        self.kept = {part for name in workers for part in self._keepable(name, held[name])}

    def record(self, timings: list[tuple[str, int, float]]) -> None:
        """Learn from the tasks of a pass: the worker of each, its parts, and its seconds."""
        spent: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
        for name, *amounts in timings:
            if name in self._speeds:
                spent[name] += amounts
        if not spent or max(seconds for _, seconds in spent.values()) < _LEAST_SECONDS:
            return
        parts, seconds = sum(spent.values(), np.zeros(2))
        rates = {name: done / max(took, 1e-6) for name, (done, took) in spent.items()}
        # Passes differ in cost, so only the ratios between workers carry over.
        scale = math.exp(np.mean([math.log(self._speeds[name] / rates[name]) for name in rates]))
        trust = 0.6 if self._part_seconds else 1.0
        fastest = max(self._speeds.values())
        for name, speed in self._speeds.items():
            if name in rates:
                self._speeds[name] = speed * (scale * rates[name] / speed) ** trust
            else:  # one stall must not bar a worker for good
                self._speeds[name] = min(1.5 * speed, fastest)
        self._part_seconds, self._is_revised = seconds / parts, True

    def scouts(self) -> list[int]:
        """Once, a part for each thread to do first, so that a slow one cannot hold up a pass."""
        threads = sum(worker.threads for worker in self.workers.values())
        if self._has_scouted or len(self.workers) < 2 or self.count < 4 * threads:
            return []
        self._has_scouted = True
        held = self._by_owner(range(self.count))
        return sorted(p for name, w in self.workers.items() for p in held[name][: w.threads])

    def runs(self, parts: Sequence[int]) -> list[list[int]]:
        """These parts as tasks: few for each thread of their owner, and each giving one sum."""
        runs = []
        for name, own in self._by_owner(parts).items():
            threads = self.workers[name].threads if name else len(own)
            seconds = len(own) / threads * self._part_seconds * self.plan.resources.is_cluster
            count = threads * int(np.clip(seconds // _TASK_SECONDS, 1, _MOST_TASKS_A_THREAD))
            count = min(len(own), max(count, math.ceil(len(own) / self.plan.longest_run)))
            for run in np.array_split(own, count):
                runs += subtrees(run.tolist(), self.count)
        return sorted(runs)

    @property
    def fastest(self) -> str | None:
        return max(self._speeds, key=self._speeds.__getitem__, default=None)

    def _by_owner(self, parts: Iterable[int]) -> dict[str | None, list[int]]:
        held = defaultdict(list)
        for part in parts:
            held[self.owners[part]].append(part)
        return held

    def _room(self, name: str, share_in_use: float = 1.0) -> float:
        worker = self.workers[name]
        return max(worker.memory - share_in_use * worker.threads * self.plan.working_memory, 0.0)

    def _capacities(self) -> dict[str, int]:
        """The most parts that each should have."""
        plan, threads = self.plan, sum(worker.threads for worker in self.workers.values())
        if plan.keeps_x and not plan.must_keep:
            rooms = {name: self._room(name) for name in self.workers}
            needed = plan.held_bytes + sum(map(plan.x_bytes, range(self.count)))
            if needed <= sum(rooms.values()):
                # Keeping all of X is worth some idle threads, but not most of them.
                most = self._shared_by(rooms, needed)
                busiest = {n: 3 * self.count * w.threads / threads for n, w in self.workers.items()}
                if sum(min(most[name], busiest[name]) for name in most) >= self.count:
                    return most
        # The plan stops well short of a worker's limit, so a somewhat smaller newcomer will do.
        rooms = {name: self._room(name, _LEAST_SHARE_OF_PLAN) for name in self.workers}
        if not any(rooms.values()):
            return dict.fromkeys(rooms, self.count)
        for name in [n for n, room in rooms.items() if not room and n not in self._too_small]:
            self._too_small.add(name)
            logger.warning("Worker %s has too little memory for this job, and is left idle", name)
        return self._shared_by(rooms, max(plan.held_bytes, 1))

    def _shared_by(self, rooms: dict[str, float], needed: float) -> dict[str, int]:
        """What none has room for is shared in proportion to their room."""
        needed = min(needed, sum(rooms.values()))
        shares = {name: self.count * room / needed for name, room in rooms.items()}
        rounded = math.floor if sum(map(math.floor, shares.values())) >= self.count else math.ceil
        return {name: rounded(share) for name, share in shares.items()}

    def _finish(self, name: str, parts: int) -> float:
        return math.ceil(parts / self.workers[name].threads) / self._speeds[name]

    def _duration(self, counts: dict[str, int]) -> float:
        return max(self._finish(name, count) for name, count in counts.items())

    def _counts(self, now: dict[str, int]) -> dict[str, int]:
        """Each part in turn goes to the worker that would finish it first."""
        counts, capacities = dict.fromkeys(now, 0), self._capacities()

        def offer(name: str) -> tuple[bool, float, bool, float, str]:
            count = counts[name]
            load = count / self.workers[name].threads
            return (
                count >= capacities[name],
                self._finish(name, count + 1),
                count >= now[name],
                load,
                name,
            )

        offers = sorted(map(offer, now))
        for _ in range(self.count):
            counts[name := offers[0][-1]] += 1
            heapq.heapreplace(offers, offer(name))
        return counts

    def _keepable(self, name: str, parts: list[int]) -> list[int]:
        plan = self.plan
        if plan.must_keep or not plan.kept_share:
            return parts if plan.must_keep else []
        room = self._room(name) - plan.held_bytes * len(parts) / self.count
        # Those that are kept already come first. The rest are spread over the threads' runs.
        height = math.ceil(len(parts) / self.workers[name].threads)
        order = sorted(enumerate(parts), key=lambda p: (p[1] not in self.kept, p[0] % height))
        sizes = np.cumsum([plan.x_bytes(part) for _, part in order])
        # A plan that keeps all of X allowed for a share of it, which parts may not divide evenly.
        count = sizes.searchsorted(room + 1, "right") + (plan.keeps_x and room > 0)
        return [part for _, part in order[:count]]
