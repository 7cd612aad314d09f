"""Some of the columns of a very wide sparse X, numbered afresh without an array of its width."""

import uuid
import weakref
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.sources import MemorySource, Source, standard_block
from dacv._errors import InputError
from dacv._math.types import Array, Block

#: From this many columns on, an array of a sparse X's width is worth some trouble to avoid.
VERY_WIDE = 2**18
_WORD = np.dtype("<u4")
_TILE = 2**16  # the temporaries stay in cache


def is_very_wide(X: Source) -> bool:
    return X.nonzeros is not None and X.shape[1] >= VERY_WIDE


def _bits(indices: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Runs of these column numbers, each with the words that hold them, and their bits."""
    for start in range(0, len(indices), _TILE):
        own = indices[(tile := slice(start, start + _TILE))]
        yield tile, (own >> 5).astype(np.intp), np.uint32(1) << (own & 31).astype(np.uint32)


class UsedColumns:
    """A set of columns, as one bit for each of `width`. Adding two gives their union."""

    def __init__(self, words: Array, width: int, token: str | None = None) -> None:
        self._words, self.width, self._token = words, width, token or uuid.uuid4().hex

    @classmethod
    def of(cls, numbers: Iterable[Array], width: int) -> Self:
        """From arrays of column numbers, in any order and with any repeats."""
        words = np.zeros(-(-width // 32), _WORD)
        for indices in numbers:
            for _, word, bit in _bits(indices):
                is_new = words.take(word) & bit == 0
                np.bitwise_or.at(words, word[is_new], bit[is_new])
        return cls(words, width)

    def __add__(self, other: Self) -> Self:
        return type(self)(self._words | other._words, self.width)

    def __reduce__(self) -> Any:
        """Every part of X brings a copy to its worker, which need keep only one."""
        return _revived, (self._packed, self.width, self._token)

    @cached_property
    def _packed(self) -> bytes:
        return zlib.compress(self._words.tobytes(), 1)

    @cached_property
    def _before(self) -> Array:
        """How many of the columns come before each word, and last how many there are."""
        counts = np.cumsum(np.bitwise_count(self._words), dtype=np.int32)
        return np.append(np.int32(0), counts)

    @property
    def count(self) -> int:
        return int(self._before[-1])

    @cached_property
    def places(self) -> Array:
        """Their numbers among all the columns, in rising order."""
        words = np.flatnonzero(self._words)
        at = np.flatnonzero(np.unpackbits(self._words[words].view(np.uint8), bitorder="little"))
        return np.asarray(32 * words[at >> 5] + (at & 31))

    def followed_by(self, count: int) -> Self:
        """With this many more columns after the last of all."""
        more = self.width + np.arange(count)
        return self.of([self.places, more], self.width + count) if count else self

    def numbers_of(self, indices: Array) -> Array:
        """The place of each of these columns in the set, or `count` if it is not there."""
        numbers = np.empty(len(indices), np.int32)
        for tile, word, bit in _bits(indices):
            held = self._words.take(word)
            own = self._before.take(word) + np.bitwise_count(held & (bit - np.uint32(1)))
            own[held & bit == 0] = self.count
            numbers[tile] = own
        return numbers

    def narrowed(self, X: Block) -> Block:
        """A block that stores nothing in the other columns, without them. It shares its values."""
        X = sp.csr_array(X)
        indices = self.numbers_of(X.indices[: X.nnz])
        if indices.max(initial=0) == self.count:
            raise InputError(
                f"X now has values in column {X.indices[indices.argmax()]}, which was empty when "
                "the job began. Run it again on data that does not change."
            )
        starts = X.indptr.astype(np.int32, copy=False) if X.nnz < 2**31 else X.indptr
        return sp.csr_array((X.data[: X.nnz], indices, starts), shape=(X.shape[0], self.count))

    def widened(self, values: Any) -> Any:
        """With zeros in the other columns, which run along the last axis."""
        shape = *values.shape[:-1], self.width
        if sp.issparse(values):
            return sp.csr_array((values.data, self.places[values.indices], values.indptr), shape)
        whole = np.zeros(shape, values.dtype)
        whole[..., self.places] = values
        return whole


_ALIVE: weakref.WeakValueDictionary[str, UsedColumns] = weakref.WeakValueDictionary()


def _revived(packed: bytes, width: int, token: str) -> UsedColumns:
    if (found := _ALIVE.get(token)) is None:
        words = np.frombuffer(zlib.decompress(packed), _WORD)
        found = _ALIVE[token] = UsedColumns(words, width, token)
    return found


@dataclass
class _Narrowed(Source):
    """Renumbers the columns of each block as it is read."""

    used: UsedColumns
    n_rows: int
    whole: Source

    def __post_init__(self) -> None:
        whole = self.whole
        self.shape, self.dtype = (self.n_rows, self.used.count), np.dtype(np.float64)
        self.nonzeros, self.is_computed = whole.nonzeros, whole.is_computed
        self.is_stored, self.is_remote = whole.is_stored, whole.is_remote

    def read(self, start: int, stop: int) -> Any:
        return self.used.narrowed(standard_block(self.whole.read(start, stop), start))

    def cut(self, start: int, stop: int) -> Any:
        from dacv._data.arrays.lazy import Deferred  # a saved model works without Dask

        make = partial(_Narrowed, self.used, self.n_rows)
        return Deferred.call(make, [self.whole.cut(start, stop)])

    def chunk_edges(self) -> Array | None:
        return self.whole.chunk_edges()

    def check_access(self) -> None:
        self.whole.check_access()

    @property
    def row_bytes(self) -> float:
        return self.whole.row_bytes

    def __sizeof__(self) -> int:
        return self.whole.__sizeof__()


def with_only(used: UsedColumns, X: Source) -> Source:
    """X without its other columns, which must be empty."""
    if isinstance(X, MemorySource):
        return MemorySource(used.narrowed(X.array), X.first)
    return _Narrowed(used, X.shape[0], X)
