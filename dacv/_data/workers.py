"""Who helps to read files. What a worker fails to do, this process does itself.

So an error is always the one that reading from top to bottom would have raised, and files that
only this process can see are still read.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from dacv._storage.locations import redact

T = TypeVar("T")
R = TypeVar("R")
logger = logging.getLogger("dacv")

#: Several tasks for each thread let quick workers take over from slow ones.
_TASKS_PER_THREAD = 4
#: A task takes no more of the input than this, unless that is a single piece.
RUN_BYTES = 2**28


@dataclass(frozen=True)
class Undone:
    """Stands for the outcome of a task that was not tried, or that failed for this cause."""

    cause: str | None = None


class Workers:
    """None at all. A cluster's are a subclass."""

    threads = 0
    #: Their secrets may turn up in any error.
    storage_options: dict[str, Any] | None = None
    _has_complained = False

    def _run(self, phase: str, function: Callable[..., Any], *columns: list[Any]) -> list[Any]:
        return [Undone()] * len(columns[0])

    def share(self, folder: str) -> bool:
        """Whether they all see this folder of the driver's."""
        return True

    def attempt(
        self, phase: str, function: Callable[..., R | Undone], *columns: list[Any]
    ) -> list[R | Undone]:
        """A task for each row of arguments, of which a column may be `Deferred`."""
        return self._run(phase, partial(_attempt, function), *columns) if columns[0] else []

    def finish(self, outcome: R | Undone, work: Callable[[], R]) -> R:
        """The outcome, for which the work is done here if need be."""
        if not isinstance(outcome, Undone):
            return outcome
        done = work()
        if outcome.cause:
            self.complain(f"They met with {outcome.cause}")
        return done

    def complain(self, cause: str) -> None:
        if not self._has_complained:
            self._has_complained = True
            cause = redact(cause, self.storage_options)
            logger.warning("This process reads the data in place of the workers. %s", cause)

    def map(self, phase: str, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        """For small jobs, of which a task takes many."""
        runs = self.runs(items, [1] * len(items))
        outcomes = self.attempt(phase, partial(_each, function), runs)
        for run, outcome in zip(runs, outcomes, strict=True):
            yield from self.finish(outcome, partial(_each, function, run))

    def runs(self, items: Sequence[T], sizes: Sequence[float]) -> list[list[T]]:
        """Neighbours put together, a task's worth in each list."""
        if not self.threads:
            return [list(items)]
        most = min(RUN_BYTES, sum(sizes) / (_TASKS_PER_THREAD * self.threads))
        runs: list[list[T]] = []
        filled = 0.0
        for item, size in zip(items, sizes, strict=True):
            if not runs or filled + size > most:
                runs.append([])
                filled = 0.0
            runs[-1].append(item)
            filled += size
        return runs


#: Gives the workers for a job that can be divided, and that reads so many bytes.
Hire = Callable[[float], Workers]


def nobody(size: float) -> Workers:
    return Workers()


def _attempt(function: Callable[..., R], *arguments: Any) -> R | Undone:
    try:
        return function(*arguments)
    except Exception as error:  # the driver meets it again, or else it was the worker's own
        return Undone(f"{type(error).__name__}: {error}")


def _each(function: Callable[[T], R], items: list[T]) -> list[R]:
    return list(map(function, items))
