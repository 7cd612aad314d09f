"""AnnData's on-disk encodings, each made of plain arrays in a Zarr or HDF5 group."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.limits import check_shape
from dacv._data.sources import Source
from dacv._errors import InputError


class CsrSource(Source):
    """A matrix stored as `data`, `indices` and `indptr`."""

    def __init__(
        self, name: str, shape: tuple[int, int], data: Source, indices: Source, indptr: Source
    ) -> None:
        check_shape(name, shape)
        self._name, self._data, self._indices, self._indptr = name, data, indices, indptr
        self.shape, self.dtype, self.nonzeros = shape, data.dtype, data.shape[0]
        self.is_stored = data.is_stored
        if indptr.shape != (shape[0] + 1,) or indices.shape != data.shape:
            raise self._damaged("the lengths of its arrays disagree with its shape")

    def read(self, start: int, stop: int) -> Any:
        pointers = self._indptr.read(start, stop + 1).astype(np.int64)
        first, last = int(pointers[0]), int(pointers[-1])
        entries = self._data.shape[0]
        ends_agree = (start > 0 or first == 0) and (stop < self.shape[0] or last == entries)
        if not ends_agree or first < 0 or last > entries or (np.diff(pointers) < 0).any():
            raise self._damaged(f"indptr is out of order between rows {start} and {stop}")
        indices = self._indices.read(first, last)
        # SciPy does not check indices, and would read or write out of bounds.
        if len(indices) and (indices.min() < 0 or indices.max() >= self.shape[1]):
            raise self._damaged(f"an index between rows {start} and {stop} is out of range")
        index_type = np.int32 if last - first < 2**31 and self.shape[1] < 2**31 else np.int64
        data = self._data.read(first, last).astype(np.float64, copy=False)
        arrays = data, indices.astype(index_type), (pointers - first).astype(index_type)
        return sp.csr_array(arrays, shape=(stop - start, self.shape[1]))

    def check_access(self) -> None:
        self._data.check_access()

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"The sparse matrix {self._name} is damaged: {cause}. Write it again.")


class CategoricalSource(Source):
    """Codes into a list of categories, where a negative code is a missing value."""

    def __init__(self, codes: Source, categories: Source) -> None:
        self._codes, self.shape, self.dtype = codes, codes.shape, np.dtype(object)
        self._values = np.array([*categories.read(0, categories.shape[0]).tolist(), None], object)

    def read(self, start: int, stop: int) -> Any:
        codes = self._codes.read(start, stop).astype(np.int64)
        return self._values[np.where((codes < 0) | (codes >= len(self._values)), -1, codes)]


class MaskedSource(Source):
    """Values of which some are missing: those under a mask, or those equal to a marker."""

    def __init__(self, values: Source, *, mask: Source | None = None, marker: Any = None) -> None:
        self._values, self._mask, self._marker = values, mask, marker
        self.shape, self.dtype = values.shape, values.dtype
        self.is_stored = values.is_stored

    def read(self, start: int, stop: int) -> Any:
        values = self._values.read(start, stop)
        mask = values == self._marker if self._mask is None else self._mask.read(start, stop)
        return np.ma.masked_array(values, mask)

    def chunk_edges(self) -> Any:
        return self._values.chunk_edges()

    def check_access(self) -> None:
        self._values.check_access()
