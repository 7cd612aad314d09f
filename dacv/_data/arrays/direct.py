"""Decoding plain local chunks straight into a band.

Zarr's own path holds each chunk three times, in freshly mapped memory, and that costs as much as
decompressing it. This covers the common layouts only. On any doubt it gives up, and Zarr's path
then reads the rows or names the fault.
"""

import struct
from dataclasses import dataclass
from typing import Any, Self

import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore

from dacv._data.arrays.grids import Grid
from dacv._math.types import Array

_UNWRITTEN = np.frombuffer(b"\xa5dacv\x5a\xc3\x96", np.uint8)


@dataclass(frozen=True)
class DirectReader:
    """For a numeric array in C order whose chunks span whole rows."""

    folder: str
    metadata: Any
    #: With the byte order of the files.
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    grid: Grid
    #: "zstd", "blosc" or None.
    compression: str | None
    has_checksum: bool

    @classmethod
    def of(cls, array: zarr.Array[Any], grid: Grid) -> Self | None:
        store, document, dtype = array.store, array.metadata.to_dict(), array.dtype
        if dtype.kind not in "biuf":
            return None
        if array.metadata.zarr_format == 3:
            codecs: Any = document["codecs"]
            names = [codec["name"] for codec in codecs]
            is_plain = names[0] == "bytes"
            # Here the codec sets the order in the files. The dtype's is only the one in memory.
            is_big = codecs[0].get("configuration", {}).get("endian") == "big"
            dtype = dtype.newbyteorder(">" if is_big else "<")
        else:
            compressor: Any = document["compressor"]
            names = ["bytes", *([compressor["id"]] if compressor else [])]
            is_plain = not document["filters"] and document["order"] == "C"
        has_checksum = names[-1] == "crc32c"
        compression = names[1 : len(names) - has_checksum]
        if not (
            type(store) is LocalStore
            and is_plain
            and compression in ([], ["zstd"], ["blosc"])
            and array.ndim > 0
            and grid.largest[1:] == array.shape[1:]
            and all(len(edges) == 2 for edges in grid.edges[1:])
        ):
            return None
        folder = str(store.root.absolute() / array.path)
        return cls(
            folder,
            array.metadata,
            dtype,
            array.shape,
            grid,
            next(iter(compression), None),
            has_checksum,
        )

    def read(self, start: int, stop: int) -> Array | None:
        indices, edges = self.grid.covering(start, stop), self.grid.edges[0]
        top = edges[indices.start]
        band = np.empty((edges[indices.stop] - top, *self.shape[1:]), self.dtype)
        try:
            for index in indices:
                chunk = band[edges[index] - top : edges[index + 1] - top]
                key = self.metadata.encode_chunk_key((index, *(0 for _ in self.shape[1:])))
                self._decode(
                    np.fromfile(f"{self.folder}/{key}", np.uint8), chunk.reshape(-1).view(np.uint8)
                )
        except (OSError, ValueError, RuntimeError, struct.error):
            return None
        rows = band[start - top : stop - top]
        if not self.dtype.isnative:
            rows = rows.byteswap(inplace=True).view(self.dtype.newbyteorder("="))
        return rows if 2 * rows.size > band.size else rows.copy()  # a view would pin the rest

    def _decode(self, stored: Array, out: Array) -> None:
        if self.has_checksum:
            stored = np.asarray(numcodecs.CRC32C(location="end").decode(stored))
        if self.compression is None:
            out[:] = stored.reshape(out.shape)
        elif self.compression == "blosc":
            if struct.unpack("<4xI4xI", stored[:16].tobytes()) != (len(out), len(stored)):
                raise ValueError("the sizes in the header are wrong")
            numcodecs.Blosc().decode(stored, out)
        else:
            # The decoder does not complain if a chunk is too short to fill its buffer.
            tail = out[-8:]
            tail[:] = _UNWRITTEN[: len(tail)]
            numcodecs.Zstd().decode(stored, out)
            if (tail == _UNWRITTEN[: len(tail)]).all():
                raise ValueError("the chunk is too short")
