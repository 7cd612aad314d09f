"""Stored arrays, with every chunk written and checksummed, and attributes in strict JSON."""

import math
from collections.abc import Sequence
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from dacv._math.types import Array
from dacv._storage.output import KIND
from dacv._storage.quiet import ignoring
from dacv._version import __version__

CHUNK_ROWS = 2**18
#: An attribute on arrays whose writer stored every chunk, all-zero ones included.
EVERY_CHUNK_WRITTEN = "dacv_every_chunk_written"


def rows_per_chunk(width: int, most: int = CHUNK_ROWS) -> int:
    """Rows of many values come in fewer to a chunk, which holds 8 MiB at most."""
    return max(1, min(most, 4 * most // width))


def create_array(
    group: zarr.Group,
    name: str,
    shape: tuple[int, ...],
    dtype: Any,
    dimensions: Sequence[str],
    chunks: tuple[int, ...] | None = None,
) -> zarr.Array[Any]:
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunks or (max(1, min(shape[0], CHUNK_ROWS)), *shape[1:]),
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
        dimension_names=dimensions,
        attributes={EVERY_CHUNK_WRITTEN: True},
        config={"write_empty_chunks": True},
    )


def encode_chunk(values: Array) -> Any:
    """The stored bytes of a whole chunk of an array from `create_array`. Text comes as objects."""
    if values.dtype.kind == "O":
        plain = numcodecs.VLenUTF8().encode(values)
    else:
        plain = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    packed = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE).encode(plain)
    return numcodecs.CRC32C(location="end").encode(packed)


def write_array(group: zarr.Group, name: str, values: Array | list[str], *dimensions: str) -> None:
    if isinstance(values, list):
        create_array(group, name, (len(values),), str, dimensions)[:] = np.array(values, object)
    else:
        rows = min(len(values), rows_per_chunk(math.prod(values.shape[1:]) or 1))
        chunks = tuple(max(1, size) for size in (rows, *values.shape[1:]))
        create_array(group, name, values.shape, values.dtype, dimensions, chunks)[:] = values


def write_list(group: zarr.Group, name: str, values: list[Any], *dimensions: str) -> None:
    """As numbers if they all are, and otherwise as text."""
    array = np.array(values)
    write_array(
        group, name, array if array.dtype.kind in "biuf" else list(map(str, values)), *dimensions
    )


def seal(group: zarr.Group, kind: str, version: int, attributes: dict[str, Any]) -> None:
    """Mark a group complete. Nothing that lacks this mark is opened as dacv's own."""
    mark = {KIND: kind, "format_version": version, "dacv_version": __version__}
    group.update_attributes(strict_json(attributes) | mark)
    # xarray warns if this is absent, and Zarr warns that it is not yet in the specification.
    with ignoring("Consolidated metadata"):
        zarr.consolidate_metadata(group.store, group.path or None)


def strict_json(value: Any) -> Any:
    """Plain values for JSON, which has no infinity: None stands in for it."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
