"""A Zarr store in a zip archive, read in place on any file system."""

import asyncio
import posixpath
import threading
import weakref
import zipfile
from collections.abc import AsyncIterator, Iterable
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from dacv._errors import InputError
from dacv._storage.locations import Location

_METADATA = ("zarr.json", ".zgroup", ".zarray")
_READ_AHEAD = 5 * 2**20  # S3's default is ten times this, on every jump between chunks


def is_zipped(location: Location) -> bool:
    fs, path = location.filesystem()
    if not fs.isfile(path):
        return False
    with fs.open(path, "rb", block_size=2**12) as file:
        return bool(file.read(2) == b"PK")


def open_zipped(location: Location) -> Any:
    store = _ArchiveStore(location)
    marks = [name for name in store.members() if posixpath.basename(name) in _METADATA]
    # Zipping a folder, as most tools do, puts the store one level down.
    root = posixpath.dirname(min(marks, key=lambda name: name.count("/"), default=""))
    return zarr.open(store, mode="r", path=root)


class _ArchiveStore(Store):
    """Zarr's own zip store takes only a local path. Each process opens this one when it reads."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self._location, self._lock = location, threading.RLock()
        self._opened: zipfile.ZipFile | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._location,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ArchiveStore) and self._location == other._location

    def __str__(self) -> str:
        return str(self._location)

    @property
    def fs(self) -> Any:
        """Its options tell which secrets to keep out of a message."""
        return self._location.filesystem()[0]

    def _archive(self) -> zipfile.ZipFile:
        with self._lock:
            if self._opened is None:
                fs, path = self._location.filesystem()
                try:
                    file = fs.open(path, "rb", block_size=_READ_AHEAD)
                except FileNotFoundError:
                    raise InputError(
                        f"{self} cannot be seen. Put the data on a file system or an object "
                        "store that the driver and every worker share."
                    ) from None
                weakref.finalize(self, file.close)
                file.read(1)  # fetches a small file whole, for servers that give no ranges
                self._opened = zipfile.ZipFile(file)
            return self._opened

    def members(self) -> tuple[str, ...]:
        names = self._archive().namelist()
        return tuple(dict.fromkeys(name for name in names if not name.endswith("/")))

    def _entry(self, key: str) -> zipfile.ZipInfo | None:
        try:
            return self._archive().getinfo(key)
        except KeyError:
            return None

    def _read(self, key: str, wanted: ByteRequest | None) -> bytes | None:
        if (entry := self._entry(key)) is None:
            return None
        start, stop = 0, entry.file_size
        if isinstance(wanted, RangeByteRequest):
            start, stop = wanted.start, wanted.end
        elif isinstance(wanted, OffsetByteRequest):
            start = wanted.offset
        elif wanted is not None:
            start = max(0, stop - wanted.suffix)
        with self._lock, self._archive().open(entry) as member:
            member.seek(start)
            return member.read(stop - start)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await asyncio.to_thread(self._read, key, byte_range)
        return None if value is None else prototype.buffer.from_bytes(value)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, wanted) for key, wanted in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._entry, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self.members):
            if name.startswith(prefix):
                yield name

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        inside = [name.removeprefix(folder) async for name in self.list_prefix(folder)]
        for name in dict.fromkeys(name.partition("/")[0] for name in inside):
            yield name
