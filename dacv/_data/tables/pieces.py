"""What every reader of tables gives: pieces, such as files or partitions, of Arrow arrays."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from dacv._data.tables.numbers import are_numbers
from dacv._data.workers import Workers
from dacv._errors import DacvWarning

#: Marks a field whose strings were never typed, as in CSV. Its value is the decimal mark, if known.
SPELLED = b"dacv.spelled"
#: Marks a field that pandas wrote from categories.
CATEGORICAL = b"dacv.categorical"
#: What Arrow and Dask call the levels of an index that have no names.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
BATCH_BYTES = 2**24


def spelled_field(name: str, decimal: str | None) -> Any:
    import pyarrow as pa

    return pa.field(name, pa.string(), metadata={SPELLED: decimal or ""})


class Piece(ABC):
    """Consecutive rows with one schema. Reading it again gives the same rows in the same order."""

    description: str
    fields: list[Any]
    #: Columns that label the rows. They are no features, but an option may name them.
    index: tuple[str, ...] = ()
    #: Columns that its writer knew to be no numbers, though they may now be in folders' names.
    labels: frozenset[str] = frozenset()
    #: The name and the values of an index that its writer noted, and did not store.
    noted_range: tuple[str, range] | None = None
    #: If that is known without reading them.
    n_rows: int | None = None
    #: Of those that its description speaks of, when it is a part of a file.
    first_row = 0
    #: About how many bytes there are to read.
    size = 1.0
    #: What reading it has met with.
    warnings: Sequence[DacvWarning] = ()

    @abstractmethod
    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        """These columns, a batch of rows at a time."""

    def sample(self, position: int) -> Any:
        """Early values of a column, from the first batch that has any; or None."""
        batches = (arrays[0] for arrays in self.read([position]))
        return next((array for array in batches if array.null_count < len(array)), None)

    def count_rows(self) -> int:
        if self.n_rows is None:
            return sum(len(arrays[0]) for arrays in self.read([0]))
        return self.n_rows

    def divided(self) -> list["Piece"]:
        """Parts that can be read apart. They do not depend on who is to read them."""
        return [self]

    def spells_numbers(self, position: int) -> bool | None:
        """For a column that was never typed. None if its early cells are all blank."""
        sample = self.sample(position)
        return are_numbers([] if sample is None else sample.drop_null()[:200].to_pylist())


@dataclass
class HeldPiece(Piece):
    """Arrays in memory."""

    description: str
    fields: list[Any]
    arrays: list[Any]
    index: tuple[str, ...] = ()

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        arrays = [self.arrays[position] for position in positions]
        length = max(map(len, arrays))
        height = max(
            1024,
            BATCH_BYTES * length // max(sum(map(_size, arrays)), 8 * len(arrays) * length, 1),
        )
        for start in range(0, length, height):
            yield [whole(array.slice(min(start, len(array)), height)) for array in arrays]


def _size(array: Any) -> int:
    try:
        return int(array.nbytes)
    except TypeError:  # older PyArrow cannot measure views; their whole buffers are a bound
        return int(array.get_total_buffer_size())


def whole(array: Any) -> Any:
    return array.combine_chunks() if hasattr(array, "chunks") else array


@dataclass
class Table:
    """All the pieces of one source."""

    description: str
    pieces: list[Piece]
    #: A reader may add to these as it goes.
    warnings: list[DacvWarning] = field(default_factory=list)
    #: Whether it is in memory, where its X should then be too.
    is_held: bool = False
    is_sparse: bool = False
    #: A temporary folder that the pieces read from.
    scratch: object = None
    #: Those that its pieces may be sent to.
    workers: Workers = field(default_factory=Workers)
