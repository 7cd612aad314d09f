"""Spark's vectors, each of which is stored dense or sparse, as the rows of a sparse matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.tables.pieces import Piece
from dacv._errors import InputError
from dacv._math.types import Array

_SPARSE = 0
_SAMPLED_PIECES = 8


def is_spark_vector(kind: Any) -> bool:
    import pyarrow as pa

    fields = ["indices", "size", "type", "values"]
    return pa.types.is_struct(kind) and sorted(field.name for field in kind) == fields


def vector_length(vector: dict[str, Any]) -> int:
    return int(vector["size"] or 0) if vector["type"] == _SPARSE else len(vector["values"] or ())


def _parts(array: Any) -> dict[str, Any]:
    return {field.name: part for field, part in zip(array.type, array.flatten(), strict=True)}


def _integers(array: Any) -> Array:
    import pyarrow as pa

    return np.asarray(array.cast(pa.int64(), safe=False).fill_null(-1))


def _lists(array: Any, kind: Any) -> tuple[Array, Array]:
    """Their lengths, and all their entries."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_null(array.type):
        array = pa.nulls(len(array), pa.list_(kind))
    entries = array.flatten().cast(kind, safe=False).to_numpy(zero_copy_only=False)
    return np.maximum(_integers(pc.list_value_length(array)), 0), entries


def holds_sparse_vectors(witnesses: list[tuple[Piece, int]]) -> bool:
    """By the first rows of a few of a column's pieces."""
    for piece, position in witnesses[:: len(witnesses) // _SAMPLED_PIECES + 1]:
        if not is_spark_vector(piece.fields[position].type):
            continue
        sample = piece.sample(position)
        if sample is not None and (_integers(_parts(sample)["type"]) == _SPARSE).any():
            return True
    return False


def vector_rows(array: Any, width: int, refusal: Callable[[int, str, str], InputError]) -> Any:
    """A missing vector is a row of NaN. `refusal` takes a row, what it holds, and the remedy."""
    import pyarrow as pa

    parts, absent = _parts(array), array.is_null().to_numpy(zero_copy_only=False)
    is_sparse = _integers(parts["type"]) == _SPARSE
    counts, values = _lists(parts["values"], pa.float64())
    listed, indices = _lists(parts["indices"], pa.int64())
    lengths = np.where(is_sparse, _integers(parts["size"]), counts)
    for row in np.flatnonzero((lengths != width) & ~absent):
        why = f"where earlier rows have {width}. Assemble all the vectors from the same columns."
        raise refusal(int(row), f"a vector of {lengths[row]} values", why)
    is_damaged = listed != counts * is_sparse
    is_damaged[np.repeat(np.arange(len(array)), listed)[~((indices >= 0) & (indices < width))]] = 1
    for row in np.flatnonzero(is_damaged):
        raise refusal(int(row), "a vector", "whose indices do not fit it. Write the data again.")

    counts = np.where(absent, width, counts)
    edges = np.cumsum(np.append(0, counts))
    columns = np.arange(edges[-1]) - np.repeat(edges[:-1], counts)
    columns[np.repeat(is_sparse, counts)] = indices
    entries = np.full(edges[-1], np.nan)
    entries[np.repeat(~absent, counts)] = values
    kind = np.int32 if max(edges[-1], width) < 2**31 else np.int64
    rows = sp.csr_array((entries, columns.astype(kind), edges.astype(kind)), (len(array), width))
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows
