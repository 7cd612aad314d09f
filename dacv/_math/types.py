"""Type names shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Some rows of X: a two-dimensional NumPy array, or a float64 `scipy.sparse.csr_array`.
Block: TypeAlias = Any
#: Per-row values by name, all of one length.
Columns: TypeAlias = dict[str, Array]
#: What a block contributes to a reduction. Values combine with `+`.
Totals: TypeAlias = dict[str, Any]
