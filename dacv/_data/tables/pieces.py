"""What every reader of tables gives: pieces, such as files or partitions, of Arrow arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from dacv._errors import DacvWarning

#: Marks a field whose strings were never typed, as in CSV. Its value is the decimal mark, if known.
SPELLED = b"dacv.spelled"
#: Marks a field that pandas wrote from categories.
CATEGORICAL = b"dacv.categorical"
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

    @abstractmethod
    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        """These columns, a batch of rows at a time."""

    def sample(self, position: int) -> Any:
        """Early values of a column, from the first batch that has any; or None."""
        batches = (arrays[0] for arrays in self.read([position]))
        return next((array for array in batches if array.null_count < len(array)), None)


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
