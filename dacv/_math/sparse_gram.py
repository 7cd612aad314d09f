"""The weighted products of the columns of a sparse block, of which a few are far fuller."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dacv._math import blocks
from dacv._math.types import Array, Block

#: Columns with this share of values are multiplied as dense, if there are not too many values.
_FULL_ENOUGH, _MOST_DENSE_VALUES = 0.04, 2**22
#: A block with this share of values is multiplied as dense altogether.
_DENSE = 0.1


def weighted_gram(X: Block, weight: Array, centre: Array) -> Array:
    """As `blocks.weighted_gram`, in C order. It is quicker on text, and takes more memory."""
    height, width = X.shape
    if not blocks.is_sparse(X) or X.nnz >= _DENSE * height * width:
        return np.ascontiguousarray(blocks.weighted_gram(X, weight, centre))
    scaled = blocks.with_data(X, X.data * np.repeat(np.sqrt(weight), np.diff(X.indptr)))
    counts = np.bincount(X.indices, minlength=width)
    full = np.argsort(-counts, kind="stable")[: _MOST_DENSE_VALUES // max(height, 1)]
    full = full[counts[full] > _FULL_ENOUGH * height]
    thin = sp.csr_array(
        (scaled.data * ~np.isin(X.indices, full), X.indices, X.indptr), X.shape, copy=True
    )
    thin.eliminate_zeros()
    gram = (thin.T.tocsr() @ thin).toarray()
    if len(full):
        head = scaled[:, full].toarray()
        cross = thin.T @ head
        cross[full] = head.T @ head
        gram[:, full], gram[full] = cross, cross.T
    half = X.T @ weight - 0.5 * weight.sum() * centre
    both = np.column_stack([half, centre]), np.column_stack([centre, half])
    return np.asarray(scipy.linalg.blas.dgemm(-1.0, *both, 1.0, gram.T, False, True, True).T)
