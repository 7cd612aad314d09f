"""Sparse blocks whose first columns are full, as a formula's are. BLAS can multiply that head."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dacv._math.types import Array, Block

#: A block is worth splitting for one product if it is this large, with this share in its head.
_LEAST_ENTRIES, _HEAD_SHARE = 2**16, 0.8
_SAMPLED_ROWS = 16


class OwnBlock(sp.csr_array):  # type: ignore[misc]
    """A block that dacv made and nobody changes, so that it can remember its short tails."""

    @cached_property
    def tails(self) -> dict[int, Block]:
        return {}


def _row_length(X: Block) -> int:
    """Zero unless all rows are equally long."""
    length, odd = divmod(X.nnz, max(X.shape[0], 1))
    return 0 if odd or (np.diff(X.indptr) != length).any() else int(length)


def dense_head(X: Block, width: int) -> Array | None:
    """A view of the first columns, if they are full and all rows are equally long."""
    if not 0 < width <= (length := _row_length(X)):
        return None
    is_known = isinstance(X, OwnBlock) and width in X.tails
    if is_known or (X.indices[width - 1 :: length] == width - 1).all():
        return np.asarray(X.data.reshape(-1, length)[:, :width])
    return None


def split(X: Block, width: int) -> tuple[Array, Block] | None:
    """The `dense_head`, and the other columns."""
    if (head := dense_head(X, width)) is None:
        return None
    tails = X.tails if isinstance(X, OwnBlock) and head.size >= _HEAD_SHARE * X.nnz else {}
    if width not in tails:
        values, places = (each.reshape(len(head), -1)[:, width:] for each in (X.data, X.indices))
        starts = np.arange(len(head) + 1, dtype=places.dtype) * places.shape[1]
        arrays = values.ravel(), places.ravel() - width, starts
        tails[width] = sp.csr_array(arrays, shape=(len(head), X.shape[1] - width))
    return head, tails[width]


def mostly_dense(X: Block) -> tuple[Array, Block] | None:
    """The head and the tail, if the head holds most of the values."""
    if X.nnz < _LEAST_ENTRIES or not (length := _row_length(X)):
        return None
    places = X.indices.reshape(-1, length)[:: max(X.shape[0] // _SAMPLED_ROWS, 1)]
    width = int(np.count_nonzero((places == np.arange(length)).all(axis=0)))
    return split(X, width) if width >= _HEAD_SHARE * length else None
