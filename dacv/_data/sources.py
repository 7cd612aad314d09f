"""What the engine reads rows from, and the one place where blocks take their standard form."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.meanings import LONG, is_missing
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.types import Array, Block

_FOR_LABELS = "For class labels, use the logistic family, or multinomial for more than two."


class Source(ABC):
    """A matrix or a column that can be read by ranges of rows."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    #: Stored entries of a sparse matrix, perhaps estimated; None when dense.
    nonzeros: int | None = None
    #: Whether workers read it from storage, which they must then be able to reach.
    is_stored = False
    #: For a Zarr array: whether each request has to wait for a network.
    is_remote = False
    #: Whether Dask computes it, so that a task is handed all the blocks of its rows at once.
    is_computed = False
    #: The name of each axis, where its writer gave any.
    dimensions: tuple[str | None, ...] = ()
    #: Of several responses, where they have any.
    column_names: list[str] | None = None

    @abstractmethod
    def read(self, start: int, stop: int) -> Any:
        """These rows, as the source holds them. Several threads may call it at once."""

    def named(self, names: list[str] | None) -> Self:
        self.column_names = names
        return self

    def cut(self, start: int, stop: int) -> Any:
        """What a worker must be given to read these rows: a Source, or a `Deferred` one."""
        return self

    def chunk_edges(self) -> Array | None:
        """The rows at which reading can stop without waste; None if that is anywhere."""
        return None

    def check_access(self) -> None:  # noqa: B027 (only sources in storage can fail)
        """Raise if this process cannot reach the data."""

    @property
    def row_bytes(self) -> float:
        """The size of a row of X once read."""
        if self.nonzeros is not None:
            return 8 + 12 * self.nonzeros / self.shape[0]
        return self.shape[1] * working_dtype(self.dtype).itemsize


@dataclass
class MemorySource(Source):
    """A NumPy or CSR array whose first row is row `first` of the data."""

    array: Any
    first: int = 0

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.array.shape, self.array.dtype
        self.nonzeros = self.array.nnz if sp.issparse(self.array) else None

    def read(self, start: int, stop: int) -> Any:
        if stop - start == self.shape[0]:
            return self.array
        return self.array[start - self.first : stop - self.first]

    def cut(self, start: int, stop: int) -> "MemorySource":
        return MemorySource(self.read(start, stop), start)

    def __sizeof__(self) -> int:
        return blocks.nbytes(self.array)

    @property
    def is_standard(self) -> bool:
        """Whether blocks are views of the array, and so cost no memory."""
        return (
            type(self.array) is np.ndarray
            and self.dtype == working_dtype(self.dtype)
            and self.array.flags.c_contiguous
        )


class ConstantSource(Source):
    """A column with one number in every row."""

    def __init__(self, value: float, n_rows: int) -> None:
        self._value, self.shape, self.dtype = value, (n_rows,), np.dtype(np.float64)

    def read(self, start: int, stop: int) -> Array:
        return np.full(stop - start, self._value)


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 stays float32; every other kind of number is exact, or best, in float64."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def in_memory(values: Any, dtype: Any = None) -> Any:
    """A NumPy or CSR array from anything array-like, with masked values made missing."""
    if type(values).__module__.partition(".")[0] == "sparse":
        if values.fill_value != 0 or values.ndim != 2:
            return values.todense()
        values = _native(values.asformat("coo")).to_scipy_sparse()
    if sp.issparse(values):
        values = _native(values)
        return values.toarray() if values.ndim != 2 else sp.csr_array(values)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        numeric = values.dtype.kind in "biuf" and not has_long(values.compressed())
        filled = np.array(values, working_dtype(values.dtype) if numeric else object)
        filled[np.ma.getmaskarray(values)] = np.nan
        return filled
    is_listed = dtype is None and isinstance(values, list | tuple)
    return exact_array(values) if is_listed else np.asarray(values, dtype)


def _native(matrix: Any) -> Any:
    """SciPy's sparse routines refuse the other byte order."""
    if matrix.dtype.isnative:
        return matrix
    matrix = copy.copy(matrix)
    matrix.data = matrix.data.astype(matrix.dtype.newbyteorder("="))
    return matrix


def standard_block(values: Any, first_row: int) -> Block:
    """A C-ordered float array, or a float64 CSR array with sorted, distinct indices."""
    values = in_memory(values)
    if not sp.issparse(values):
        return np.ascontiguousarray(as_numbers(values, "X", first_row))
    block = sp.csr_array(values, dtype=np.float64)
    if not block.has_canonical_format:
        block = block.copy()  # the user's matrix is never changed
        block.sum_duplicates()
    return block


def response_name(name: str, column: tuple[Any, ...], targets: list[str] | None) -> str:
    """What to call an input in a message. `column` is empty unless it has several."""
    if name != "y" or not column:
        return name
    return f"The response {targets[column[0]]!r}" if targets else f"Column {column[0]} of y"


def as_numbers(values: Array, name: str, first_row: int, targets: list[str] | None = None) -> Array:
    """Floats, or an error that names the first value that is not a number."""
    if values.dtype.kind in "cmMV":
        raise InputError(f"{name} has dtype {values.dtype}. Convert it to real numbers.")
    try:
        return values.astype(working_dtype(values.dtype), copy=False)
    except (TypeError, ValueError):
        pass
    numbers = np.empty(values.shape)
    for position, value in np.ndenumerate(values):
        try:
            numbers[position] = np.nan if is_missing(value) else float(value)
        except (TypeError, ValueError):
            raise InputError(
                f"{response_name(name, position[1:], targets)} must be numeric, but row "
                f"{first_row + position[0]} holds {str(value)!r}. "
                + (_FOR_LABELS if name == "y" and values.ndim == 1 else "Encode it.")
            ) from None
    return numbers


def has_long(values: Array) -> bool:
    """Whether it holds whole numbers that floats would round."""
    if values.dtype.kind not in "iu" or not values.size:
        return False
    return int(values.max()) > LONG or int(values.min()) < -LONG


def exact_array(values: Sequence[Any]) -> Array:
    """As NumPy makes it, unless that would round a whole number."""
    array = np.array(values)
    may_be_rounded = array.ndim == 1 and array.dtype.kind == "f" and (np.abs(array) >= LONG).any()
    is_rounded = may_be_rounded and any(isinstance(v, int | np.integer) for v in values)
    if not is_rounded:
        return array
    is_unsigned = all(isinstance(v, int | np.integer) and v >= 0 for v in values)
    return np.array(values, np.uint64 if is_unsigned else object)
