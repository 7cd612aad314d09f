"""The arrays of converted data, as its first batch decides them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from dacv._data import batches
from dacv._data.batches import Batch
from dacv._data.forms import Form
from dacv._data.options import LABEL_INPUTS
from dacv._data.sources import as_numbers, standard_block
from dacv._data.storing.chunks import StoredArray
from dacv._data.storing.labels import StoredForm
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.types import Array, Columns
from dacv._storage.arrays import CHUNK_ROWS

_CHUNK_ENTRIES = 2**20
ENTRIES, POINTERS = "X/data", "X/indptr"
_SPARSE = {"data": np.float64, "indices": np.int32, "indptr": np.int64}


@dataclass(frozen=True)
class Template:
    """By path. The arrays of labels are provisional."""

    arrays: dict[str, StoredArray]

    @classmethod
    def of(cls, first: Batch) -> Self:
        if blocks.is_sparse(X := first.X):
            arrays = [
                StoredArray(f"X/{name}", np.dtype(kind), (_CHUNK_ENTRIES,), (name,))
                for name, kind in _SPARSE.items()
            ]
        else:
            height = min(CHUNK_ROWS, batches.BATCH_BYTES // (X.shape[1] * max(X.itemsize, 4)))
            arrays = [StoredArray("X", X.dtype, (max(1, height), X.shape[1]), ("row", "feature"))]
        arrays += [_input(name, values) for name, values in first.per_row.items()]
        return cls({array.path: array for array in arrays})

    @property
    def is_sparse(self) -> bool:
        return POINTERS in self.arrays

    def numbers(self, batch: Batch, row: int, entries: int, targets: list[str] | None) -> Columns:
        """The values of all but its labels, for a batch after so many rows and entries."""
        if self.is_sparse:
            X = standard_block(sp.csr_array(batch.X), 0)
            pointers = X.indptr[1:].astype(np.int64) + entries
            found = {ENTRIES: X.data, "X/indices": X.indices, POINTERS: pointers}
        else:
            found = {"X": batch.X.toarray() if blocks.is_sparse(batch.X) else batch.X}
            if not np.can_cast(batch.X.dtype, self.arrays["X"].dtype, "same_kind"):
                raise InputError(
                    f"X begins with integers, and has missing values or fractions after row {row}. "
                    'Pass dtype="float64" (--dtype float64).'
                )
        return found | {
            name: as_numbers(values, name, row, targets)
            for name, values in batch.per_row.items()
            if name not in LABEL_INPUTS and not self.is_single_response(name)
        }

    def is_single_response(self, name: str) -> bool:
        """If so it may hold labels."""
        return name == "y" and self.arrays[name].dimensions == ("row",)


def _input(name: str, first: Array) -> StoredArray:
    if name in LABEL_INPUTS:
        return StoredForm(Form(name)).array()
    if first.ndim == 1:
        return StoredArray(name, np.dtype(np.float64), (CHUNK_ROWS,), ("row",))
    width = first.shape[1]
    chunks = max(1, min(CHUNK_ROWS, _CHUNK_ENTRIES // width)), width
    return StoredArray(name, np.dtype(np.float64), chunks, ("row", "target"))
