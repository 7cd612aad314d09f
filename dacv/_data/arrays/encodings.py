"""Sources made of other sources, chiefly AnnData's encodings of what is not a plain array."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp

from dacv._data.limits import check_shape
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._errors import InputError


class CsrSource(Source):
    """A matrix stored as `data`, `indices` and `indptr`."""

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        data: Source,
        indices: Source,
        indptr: Source,
        *,
        is_transposed: bool = False,
    ) -> None:
        check_shape(name, shape[::-1] if is_transposed else shape)
        self._name, self._data, self._indices, self._indptr = name, data, indices, indptr
        self.shape, self.dtype, self.nonzeros = shape, data.dtype, data.shape[0]
        self.is_stored, self.is_remote = data.is_stored, data.is_remote
        if indptr.shape != (shape[0] + 1,) or indices.shape != data.shape:
            raise self._damaged("the lengths of its arrays disagree with its shape")

    def read(self, start: int, stop: int) -> Any:
        pointers = self._indptr.read(start, stop + 1).astype(np.int64)
        first, last = int(pointers[0]), int(pointers[-1])
        entries = self._data.shape[0]
        ends_agree = (start > 0 or first == 0) and (stop < self.shape[0] or last == entries)
        if not ends_agree or first < 0 or last > entries or (np.diff(pointers) < 0).any():
            raise self._damaged(f"indptr is out of order between rows {start} and {stop}")
        indices, data = self._entries(first, last)
        # SciPy does not check indices, and would read or write out of bounds.
        if len(indices) and (indices.min() < 0 or indices.max() >= self.shape[1]):
            raise self._damaged(f"an index between rows {start} and {stop} is out of range")
        index_type = np.int32 if last - first < 2**31 and self.shape[1] < 2**31 else np.int64
        data = data.astype(np.float64, copy=False)
        arrays = data, indices.astype(index_type), (pointers - first).astype(index_type)
        return sp.csr_array(arrays, shape=(stop - start, self.shape[1]))

    def _entries(self, first: int, last: int) -> tuple[Any, Any]:
        if not self.is_remote:
            return self._indices.read(first, last), self._data.read(first, last)
        with ThreadPoolExecutor(1) as thread:
            data = thread.submit(self._data.read, first, last)
            return self._indices.read(first, last), data.result()

    def check_access(self) -> None:
        self._data.check_access()

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"The sparse matrix {self._name} is damaged: {cause}. Write it again.")


class CscSource(Source):
    """The same arrays by columns. Its rows cannot be read until it has been converted."""

    def __init__(
        self, name: str, shape: tuple[int, int], data: Source, indices: Source, indptr: Source
    ) -> None:
        check_shape(name, shape)
        if 16 * shape[0] > psutil.virtual_memory().available:
            raise InputError(f"{name} has {shape[0]:,} rows, too many to convert from CSC here.")
        self.shape, self.dtype, self.nonzeros = shape, data.dtype, data.shape[0]
        self._indptr = indptr
        self._columns = CsrSource(name, shape[::-1], data, indices, indptr, is_transposed=True)

    def read(self, start: int, stop: int) -> Any:
        raise InputError("Only X can be a CSC matrix. Store the other inputs as plain arrays.")

    def column_runs(self, entries: int) -> Iterator[tuple[int, Any]]:
        """Runs of columns, as rows, of about this many entries, each with its first column."""
        pointers = self._indptr.read(0, self.shape[1] + 1)
        cuts = np.searchsorted(pointers, np.arange(0, self.nonzeros or 0, entries))
        for start, stop in pairwise(
            np.unique([0, *cuts.clip(max=self.shape[1]), self.shape[1]]).tolist()
        ):
            yield start, self._columns.read(start, stop)


class ColumnSubset(Source):
    """Some of the columns of a matrix."""

    def __init__(self, source: Source, columns: Any) -> None:
        self._source, self._columns = source, columns
        self.shape, self.dtype = (source.shape[0], len(columns)), source.dtype
        self.nonzeros, self.is_stored = source.nonzeros, source.is_stored

    def read(self, start: int, stop: int) -> Any:
        return in_memory(self._source.read(start, stop))[:, self._columns]

    def cut(self, start: int, stop: int) -> Source:
        return self if self.is_stored else MemorySource(self.read(start, stop), start)

    def chunk_edges(self) -> Any:
        return self._source.chunk_edges()

    def check_access(self) -> None:
        self._source.check_access()


class CategoricalSource(Source):
    """Codes into a list of categories, where a negative code is a missing value."""

    def __init__(self, codes: Source, categories: Source) -> None:
        self._codes, self.shape, self.dtype = codes, codes.shape, np.dtype(object)
        self._values = np.array([*categories.read(0, categories.shape[0]).tolist(), None], object)

    def read(self, start: int, stop: int) -> Any:
        codes = self._codes.read(start, stop).astype(np.int64)
        return self._values[np.where((codes < 0) | (codes >= len(self._values)), -1, codes)]


class MaskedSource(Source):
    """Values of which those under a mask are missing."""

    def __init__(self, values: Source, *, mask: Source) -> None:
        self._values, self._mask = values, mask
        self.shape, self.dtype = values.shape, values.dtype
        self.is_stored = values.is_stored

    def read(self, start: int, stop: int) -> Any:
        return np.ma.masked_array(self._values.read(start, stop), self._mask.read(start, stop))

    def chunk_edges(self) -> Any:
        return self._values.chunk_edges()

    def check_access(self) -> None:
        self._values.check_access()
