"""Data that is read from top to bottom, in runs of rows that workers can take."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dacv._data.dataset import Partitions
from dacv._data.options import Roles
from dacv._data.workers import Workers
from dacv._errors import DacvWarning
from dacv._math.types import Array, Block, Columns

BATCH_BYTES = 2**24


@dataclass(frozen=True)
class Batch:
    """Some rows. Sparse batches may differ in width."""

    X: Block
    per_row: Columns
    #: How a text table wrote the numbers of y, if they may be the codes of classes.
    written: Array | None = None


class Run(ABC):
    """Consecutive rows. Reading them again, anywhere, gives the same batches."""

    #: If that is known without reading them.
    n_rows: int | None = None

    @abstractmethod
    def batches(self, warnings: list[DacvWarning]) -> Iterator[Batch]:
        """Anything doubtful that is met is added to the list."""

    def for_worker(self) -> Any:
        """What a worker must be given: a Run, or a `Deferred` one."""
        return self


@dataclass
class Generated(Run):
    """Rows that only this process can read."""

    generate: Callable[[], Iterator[Batch]]

    def batches(self, warnings: list[DacvWarning]) -> Iterator[Batch]:
        return self.generate()


@dataclass
class Stream:
    """Rows in order, with what is known about their columns, as a `Dataset` has it."""

    whole: Run
    feature_names: list[str] | None = None
    first_index: int | None = None
    #: Writing it adds to these.
    warnings: list[DacvWarning] = field(default_factory=list)
    encoded: list[str] = field(default_factory=list)
    missing: str = "error"
    is_first_index_stated: bool = False
    target_names: list[str] | None = None
    row_id_name: str | None = None
    is_indexed: bool = False
    roles: Roles = field(default_factory=dict)
    #: The temporary folder that it reads from.
    scratch: object = None
    workers: Workers = field(default_factory=Workers)
    #: The same rows, divided among those workers.
    runs: list[Run] = field(default_factory=list)
    formula: str | None = None
    partitions: Partitions | None = None
    spellings: dict[str, str] = field(default_factory=dict)

    def has_rows(self, count: int) -> bool:
        """Whether it has just so many."""
        if self.whole.n_rows is not None:
            return self.whole.n_rows == count
        return next(self.workers.map("count rows", partial(_has_rows, count), [self.whole]))


def _has_rows(count: int, run: Run) -> bool:
    for batch in run.batches([]):
        count -= batch.X.shape[0]
        if count < 0:
            break
    return count == 0


def add_new(warnings: list[DacvWarning], found: list[DacvWarning]) -> None:
    known = set(map(str, warnings))
    warnings += {str(each): each for each in found if str(each) not in known}.values()
