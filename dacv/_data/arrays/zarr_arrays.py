"""One Zarr array, read so that damage is never mistaken for zeros."""

import asyncio
import itertools
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore, StorePath, WrapperStore

from dacv._config import setting
from dacv._data.arrays.direct import DirectReader
from dacv._data.arrays.grids import Grid
from dacv._data.limits import check_chunks
from dacv._data.scratch import SHARE_IT, is_temporary
from dacv._data.sources import Source
from dacv._errors import DacvWarning, InputError, RunError
from dacv._math.types import Array
from dacv._storage.arrays import EVERY_CHUNK_WRITTEN
from dacv._storage.locations import redact

_SLICES_AT_ONCE = 16


class _WatchedStore(WrapperStore[Store]):
    """Retries passing errors, and tells an unwritten chunk from a lost one."""

    def __init__(self, store: Store, metadata_key: str, complete: bool) -> None:
        super().__init__(store)
        self.metadata_key, self._complete = metadata_key, complete
        self._retries = int(setting("retries"))
        self._options = getattr(getattr(store, "fs", None), "storage_options", None)
        self.name = redact(str(store)).removeprefix("file://")

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        for attempt in itertools.count():
            try:
                value = await self._store.get(key, prototype, byte_range)
                reachable = value is not None or await self._store.exists(self.metadata_key)
                break
            except Exception as error:  # each file system has its own classes for passing faults
                cause = redact(f"{type(error).__name__}: {error}", self._options)
                if type(error).__name__ in ("BadZipFile", "error"):
                    raise InputError(self.damaged(key, cause)) from None
                if attempt >= self._retries or isinstance(error, PermissionError):
                    raise RunError(
                        f"Could not read {key} of {self.name} in {attempt + 1} tries ({cause}). "
                        "Check the storage and its credentials, then run again."
                    ) from None
                await asyncio.sleep(0.1 * 2**attempt)
        if not reachable:
            raise InputError(self.unreachable())
        if value is None and self._complete:
            raise InputError(self.lost(key))
        return value

    def unreachable(self) -> str:
        if is_temporary(self.name):
            return f"{self.name}, the temporary copy of the data, cannot be seen. {SHARE_IT}"
        return (
            f"{self.name} cannot be seen. Put the data on a file system or an object store "
            "that the driver and every worker share."
        )

    def lost(self, key: str) -> str:
        return (
            f"Chunk {key} is missing from {self.name}, which was written with every chunk. "
            "Copy or convert the data again."
        )

    def damaged(self, key: str, cause: str) -> str:
        return f"Chunk {key} of {self.name} is truncated or corrupt ({cause}). Restore the file."


class ZarrSource(Source):
    """A dense Zarr array, read in bands of whole rows whatever its chunks."""

    is_stored = True

    def __init__(self, array: zarr.Array[Any]) -> None:
        self.shape = array.shape
        self.dtype = array.dtype if array.dtype.isnative else array.dtype.newbyteorder("=")
        if "pickle" in repr(array.metadata.to_dict() | {"attributes": None}):
            raise InputError(
                f"{array.path or 'The array'} is stored with a pickle codec, and dacv never "
                "unpickles. Store numbers or strings."
            )
        self._complete = bool(array.attrs.get(EVERY_CHUNK_WRITTEN))
        self._prefix = f"{array.path}/" if array.path else ""
        metadata = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        store = array.store
        if type(store) is LocalStore:  # a worker has another working directory
            store = LocalStore(store.root.absolute(), read_only=True)
        self.is_remote = not isinstance(store, LocalStore | MemoryStore)
        self._store = _WatchedStore(store, self._prefix + metadata, self._complete)
        document: Any = array.metadata
        self._array = zarr.Array(zarr.AsyncArray(document, StorePath(self._store, array.path)))
        self._files = Grid.of_files(array)
        self._chunks = Grid.within_shards(array) or self._files
        check_chunks(array.path or self._store.name, self.shape, self._chunks.largest, self.dtype)
        self._direct = DirectReader.of(array, self._files)

    def chunk_edges(self) -> Array:
        return np.append(np.array(self._chunks.edges[0][:-1], np.int64), self.shape[0])

    def read(self, start: int, stop: int) -> Any:
        if self._direct and (rows := self._direct.read(start, stop)) is not None:
            return rows
        try:
            cuts = self._cuts(start, stop) if self.is_remote else []
            values: Any = sync(self._at_once(cuts)) if len(cuts) > 2 else self._array[start:stop]
            return values if values.dtype.isnative else values.astype(self.dtype)
        except (InputError, RunError, MemoryError):
            raise
        except Exception as error:  # codecs share no class of error
            key = self._undecodable(start, stop)
            raise InputError(self._store.damaged(key, str(error))) from None

    def _cuts(self, start: int, stop: int) -> list[int]:
        """Zarr asks for only a few chunks at once, and for those of a shard one by one."""
        cuts = {start}
        for index in self._files.covering(start, stop):
            low, high = self._files.edges[0][index : index + 2]
            if start <= low and min(high, self.shape[0]) <= stop:  # the file takes one request
                cuts.add(low)
            else:
                within = self._chunks.covering(max(low, start), min(high, stop))
                cuts.update(max(start, self._chunks.edges[0][chunk]) for chunk in within)
        return [*sorted(cuts)[:: -(-len(cuts) // _SLICES_AT_ONCE)], stop]

    async def _at_once(self, cuts: list[int]) -> Array:
        rows = np.empty((cuts[-1] - cuts[0], *self.shape[1:]), self.dtype)

        async def fill(low: int, high: int) -> None:
            values = await self._array.async_array.getitem(slice(low, high))
            rows[low - cuts[0] : high - cuts[0]] = values

        await asyncio.gather(*itertools.starmap(fill, itertools.pairwise(cuts)))
        return rows

    def _undecodable(self, start: int, stop: int) -> str:
        for position in self._files.positions(start, stop):
            try:
                self._array[self._files.region(position)]
            except Exception:
                return self._key(position)
        return f"{self._prefix}(rows {start} to {stop})"

    def _key(self, position: tuple[int, ...]) -> str:
        return self._prefix + self._array.metadata.encode_chunk_key(position)

    def check_access(self) -> None:
        if not sync(self._store.exists(self._store.metadata_key)):
            raise InputError(self._store.unreachable())

    def inspect(self) -> list[DacvWarning]:
        """Warn of absent chunks, or raise if the writer promised that there are none."""

        async def listing() -> set[str]:
            return {key async for key in self._store.list_prefix(self._prefix)}

        try:
            present = sync(listing())
        except Exception:  # plain HTTP and read-only grants cannot list
            return []
        if self._store.metadata_key not in present or not self.shape:
            return []
        keys = map(self._key, self._files.positions(0, self.shape[0]))
        first = next((key for key in keys if key not in present), None)
        if first is None:
            return []
        if self._complete:
            raise InputError(self._store.lost(first))
        expected = self._files.count
        stored = sum(not key.endswith((".json", ".zarray", ".zattrs")) for key in present)
        return [
            DacvWarning(
                f"{max(expected - stored, 1):,} of {expected:,} chunks are absent from "
                f"{self._store.name}, starting with {first}, and read as {self._array.fill_value}. "
                "That is right if they held only that value, and wrong if a copy was cut short."
            )
        ]
