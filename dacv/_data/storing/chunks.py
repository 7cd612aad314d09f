"""The chunks of an array that many runs of rows fill, none knowing what the others hold.

A run stores the chunks that it has whole and knows the place of. All else it leaves as fragments,
which are put together once every run's length is known. So each chunk has one writer, and each file
a name and content that do not depend on who writes it, or how often.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numcodecs
import numpy as np

from dacv._data.forms import objects
from dacv._errors import RunError
from dacv._math.types import Array
from dacv._storage.arrays import encode_chunk
from dacv._storage.output import STAGED
from dacv._storage.staging import Staging


@dataclass(frozen=True)
class StoredArray:
    """All that is said of an array but its length. Text has the dtype of objects."""

    path: str
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    dimensions: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    #: From the values of a fragment to those that are stored.
    encode: Callable[[Array], Array] = np.asarray

    @property
    def height(self) -> int:
        return self.chunks[0]

    def key(self, index: int) -> str:
        return f"{STAGED}/{self.path}/c/{index}" + "/0" * (len(self.chunks) - 1)

    def no_taller(self, length: int) -> "StoredArray":
        return replace(self, chunks=(max(1, min(self.height, length)), *self.chunks[1:]))


@dataclass(frozen=True)
class Fragment:
    """Consecutive values in a file."""

    name: str
    dtype: np.dtype[Any]
    #: Counted in its run at first, and then in the array.
    start: int
    length: int
    #: What is to be added to the values.
    shift: int = 0

    @classmethod
    def save(cls, spare: Staging, name: str, values: Array, start: int) -> "Fragment":
        plain = values.view(np.int64) if values.dtype.kind == "M" else values
        if values.dtype == object:  # never pickled, because others may write to a shared folder
            plain = np.frombuffer(json.dumps(values.tolist()).encode(), np.uint8)
        _put(spare, name, plain)
        return cls(name, values.dtype, start, len(values))

    def load(self, spare: Staging) -> Array:
        location = spare.folder / self.name
        fs, path = location.filesystem()
        try:
            plain = numcodecs.Blosc().decode(
                numcodecs.CRC32C(location="end").decode(fs.cat_file(path))
            )
        except (FileNotFoundError, RuntimeError, ValueError) as error:
            raise RunError(
                f"The temporary file {location} is lost or damaged ({location.explain(error)}). "
                "Check that nothing clears its folder, and run again."
            ) from None
        if self.dtype == object:
            return objects(json.loads(plain))
        values = np.frombuffer(plain, self.dtype.newbyteorder("<"))
        return values + self.shift if self.shift else values


class Filler:
    """One run's part of an array. With a `store`, it begins at `start` and stores whole chunks."""

    def __init__(
        self,
        array: StoredArray,
        spare: Staging,
        run: int,
        store: Staging | None = None,
        start: int = 0,
        makes_room: bool = False,
    ) -> None:
        self._array, self._spare, self._store = array, spare, store
        self._start, self._makes_room = start, makes_room
        self._prefix = f"{run}-{array.path.replace('/', '-')}"
        self._buffer, self._filled = np.empty(array.chunks, array.dtype), 0
        self.length = 0
        self.fragments: list[Fragment] = []

    def append(self, values: Array) -> None:
        while len(values):
            room = self._array.height - (self._start + self.length) % self._array.height
            taken, values = values[:room], values[room:]
            self._buffer[self._filled : self._filled + len(taken)] = taken
            self._filled, self.length = self._filled + len(taken), self.length + len(taken)
            if len(taken) == room:
                self.flush()

    def keep(self, values: Array) -> None:
        """In place of `append`, for values whose stored form is not yet known."""
        self.length += len(values)
        self._save(values)

    def flush(self) -> None:
        """Call it after the last values."""
        if self._store and self._filled == self._array.height:
            key = self._array.key((self._start + self.length) // self._filled - 1)
            if self._makes_room:
                self._store.make_room([key])
            _put(self._store, key, self._buffer)
        elif self._filled:
            self._save(self._buffer[: self._filled])
        self._filled = 0

    def _save(self, values: Array) -> None:
        name, start = f"{self._prefix}-{len(self.fragments)}", self.length - len(values)
        self.fragments.append(Fragment.save(self._spare, name, values, start))


@dataclass(frozen=True)
class Patchwork:
    """A chunk that has yet to be made from fragments."""

    array: StoredArray
    index: int
    fragments: list[Fragment]

    @classmethod
    def all_of(cls, array: StoredArray, fragments: list[Fragment]) -> Iterator["Patchwork"]:
        chunks: dict[int, list[Fragment]] = {}
        for fragment in fragments:
            last = (fragment.start + fragment.length - 1) // array.height
            for index in range(fragment.start // array.height, last + 1):
                chunks.setdefault(index, []).append(fragment)
        return (cls(array, index, parts) for index, parts in chunks.items())


def join_fragments(store: Staging, spare: Staging, chunks: list[Patchwork]) -> None:
    require_seen(store, spare)
    load = lru_cache(1)(partial(Fragment.load, spare=spare))  # neighbours share a fragment
    for chunk in chunks:
        array, top = chunk.array, chunk.index * chunk.array.height
        whole = np.full(array.chunks, "" if array.dtype == object else 0, array.dtype)
        for fragment in chunk.fragments:
            values = load(fragment).reshape(-1, *array.chunks[1:])
            low = max(top, fragment.start)
            high = min(top + array.height, fragment.start + fragment.length)
            whole[low - top : high - top] = array.encode(
                values[low - fragment.start : high - fragment.start]
            )
        _put(store, array.key(chunk.index), whole)


def _put(place: Staging, name: str, values: Array) -> None:
    content = encode_chunk(values)
    place.put(name, content if place.folder.is_local else bytes(content))  # a file needs no copy


def require_seen(*places: Staging) -> None:
    """The same path may lead a worker to a disk of its own."""
    for place in places:
        if not place.is_seen():
            raise RunError(f"{place.folder} is gone or out of sight. Check the storage.")
