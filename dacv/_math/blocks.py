"""Products with one block of rows, dense or sparse.

A dense product runs in the precision of its small operand, so the operand decides whether a
float32 block is multiplied as it is or widened a tile at a time.
"""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_info

from dacv._math import heads
from dacv._math.types import Array, Block

_TILE_ELEMENTS = 2**18  # a widened copy stays in cache, and threads seldom wait for the GIL
_SHARED_CACHE_ELEMENTS = 2**22
_FEW_COLUMNS = 4
_SMALL_PRODUCT, _SLAB = 2**18, 1000


def is_sparse(X: Block) -> bool:
    return not isinstance(X, np.ndarray)


def nbytes(X: Block) -> int:
    return int(X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if is_sparse(X) else X.nbytes)


def dense(X: Block) -> Array:
    return np.asarray(X.toarray() if is_sparse(X) else X, dtype=np.float64)


def stack(pieces: list[Block]) -> Block:
    if len(pieces) == 1:
        return pieces[0]
    if any(sp.issparse(piece) for piece in pieces):
        return sp.vstack([sp.csr_array(piece) for piece in pieces], format="csr")
    return np.concatenate(pieces)


def with_data(X: Block, data: Array) -> Block:
    """A sparse block with the same pattern and other values."""
    return sp.csr_array((data, X.indices, X.indptr), shape=X.shape)


def in_precision(X: Block, dtype: np.dtype[Any]) -> Block:
    if X.dtype == dtype:
        return X
    return with_data(X, X.data.astype(dtype)) if is_sparse(X) else X.astype(dtype)


def take_rows(X: Block, rows: Array) -> Block:
    """`take` copies whole rows several times faster than indexing does, if they are contiguous."""
    return X[rows] if is_sparse(X) or not X.flags.c_contiguous else X.take(rows, axis=0)


def take_columns(X: Block, columns: Array) -> Block:
    """These sorted columns. A sparse block shares its values if it loses none."""
    if not is_sparse(X):
        return X.take(columns, axis=1)
    place = np.full(X.shape[1], -1, X.indices.dtype)
    place[columns] = np.arange(len(columns))
    indices = place[X.indices]
    if (indices < 0).any():
        return X[:, columns]
    return type(X)((X.data, indices, X.indptr), shape=(X.shape[0], len(columns)))


def few_columns(X: Block, columns: Array) -> Block:
    """These sorted columns, dense unless they are mostly empty."""
    if not is_sparse(X):
        return X.take(columns, axis=1)
    if (head := heads.dense_head(X, int(columns[-1]) + 1)) is not None:
        return head.take(columns, axis=1)
    few = X[:, columns]
    return few.toarray() if 4 * few.nnz > few.shape[0] * few.shape[1] else few


def minus(X: Block, row: Array) -> Block:
    """X less a row. A sparse X fills in only where the row is not zero."""
    if is_sparse(X):
        return sp.csr_array(X - sp.csr_array(np.ones((X.shape[0], 1))) @ sp.csr_array(row[None]))
    return X - row


def tiles(X: Block, least_rows: int = 1) -> Iterator[slice]:
    """Row slices of about a cache's worth."""
    height = max(least_rows, _TILE_ELEMENTS // X.shape[1])
    return (slice(start, start + height) for start in range(0, X.shape[0], height))


def buffered_tiles(X: Array, dtype: np.dtype[Any]) -> Iterator[tuple[slice, Array]]:
    """Row slices, each with scratch space of its shape.

    The space is reused because Dask's workers return every large allocation to the system, and
    mapping it again costs more than the arithmetic.
    """
    buffer = None
    for rows in tiles(X, 16):
        buffer = np.empty(X[rows].shape, dtype) if buffer is None else buffer[: len(X[rows])]
        yield rows, buffer


def _tiles_as(X: Array, dtype: np.dtype[Any]) -> Iterator[tuple[slice, Array]]:
    """Tiles in this precision, small enough to be still in cache for a second product."""
    if X.dtype == dtype:
        for rows in tiles(X, max(16, min(_SHARED_CACHE_ELEMENTS // X.shape[1], 4096))):
            yield rows, X[rows]
    else:
        for rows, buffer in buffered_tiles(X, dtype):
            buffer[...] = X[rows]
            yield rows, buffer


def _stacks(tile: Array, width: int) -> Iterator[tuple[slice, Array]]:
    """A tile as stacks of a few rows, for products with `width` columns.

    BLAS multiplies small matrices without first copying them, which for few columns is the cost.
    """
    height = max(_SMALL_PRODUCT // (width * tile.shape[1]), 4) if width > 1 else len(tile)
    whole = len(tile) // height * height
    if whole:
        yield slice(0, whole), tile[:whole].reshape(-1, height, tile.shape[1])
    if whole < len(tile):
        yield slice(whole, None), tile[None, whole:]


@cache
def _has_small_kernels() -> bool:
    """Whether NumPy's BLAS multiplies small matrices as they lie, as OpenBLAS does with AVX-512."""
    found = {library.get("architecture") for library in threadpool_info()}
    return not found.isdisjoint({"SkylakeX", "Cooperlake", "SapphireRapids"})


def _times_in_slabs(X: Array, M: Array) -> Array:
    """With a few dozen columns, BLAS's copy of a large X costs half as much as the arithmetic."""
    height, width = len(X) // 8 * 8, X.shape[1] // _SLAB * _SLAB
    slabs, product = M[:width].reshape(-1, 1, _SLAB, M.shape[1]), X[:, width:] @ M[width:]
    for top in range(0, height, 128):
        rows = slice(top, min(top + 128, height))
        stacks = X[rows, :width].reshape(-1, 8, len(slabs), _SLAB).transpose(2, 0, 1, 3)
        product[rows] += (stacks @ slabs).sum(axis=0).reshape(-1, M.shape[1])
    product[height:] += X[height:, :width] @ M[:width]
    return np.asarray(product)


def times(X: Block, M: Array) -> Array:
    """X @ M, for a matrix M."""
    if is_sparse(X) and (parts := heads.mostly_dense(X)):
        (head, tail), width = parts, parts[0].shape[1]
        return np.asarray(head @ M[:width] + tail @ M[width:])
    if is_sparse(X) and M.shape[1] < _FEW_COLUMNS:
        return np.array([X @ column for column in M.T]).T
    if is_sparse(X):
        return np.asarray(X @ M)
    if M.shape[1] > _FEW_COLUMNS and X.dtype == M.dtype:
        in_slabs = M.shape[1] <= 64 and X.shape[1] >= 2 * _SLAB and _has_small_kernels()
        return _times_in_slabs(X, M) if in_slabs else np.asarray(X @ M)
    if M.shape[1] > _FEW_COLUMNS:
        return np.concatenate([X[rows].astype(M.dtype) @ M for rows in tiles(X, 256)])
    product = np.empty((len(X), M.shape[1]), M.dtype)
    M = np.asfortranarray(M)
    for rows, tile in _tiles_as(X, M.dtype):
        for own, stack in _stacks(tile, M.shape[1]):
            product[rows][own] = (stack @ M).reshape(-1, M.shape[1])
    return product


def transpose_times(X: Block, V: Array) -> Array:
    """X.T @ V, for a matrix V."""
    if is_sparse(X) and (parts := heads.mostly_dense(X)):
        return np.vstack([(V.T @ parts[0]).T, parts[1].T @ V])
    if is_sparse(X):
        return np.asarray(X.T @ V)
    if V.shape[1] > _FEW_COLUMNS and X.dtype == V.dtype:
        return np.asarray((V.T @ X).T)
    columns = np.ascontiguousarray(V.T)
    product = np.zeros((len(columns), X.shape[1]))
    if len(columns) > _FEW_COLUMNS:
        for rows in tiles(X, 256):
            product += columns[:, rows] @ X[rows].astype(V.dtype)
        return product.T
    for rows, tile in _tiles_as(X, V.dtype):
        for own, stack in _stacks(tile, len(columns)):
            weights = columns[:, rows][:, own].reshape(len(columns), len(stack), -1)
            product += (weights.swapaxes(0, 1) @ stack).sum(axis=0)
    return product.T


def weighted_squares(X: Block, weight: Array) -> Array:
    """The sum over rows of weight * x**2, for each column."""
    if is_sparse(X):
        return np.asarray(with_data(X, X.data**2).T @ weight)
    weight = weight.astype(X.dtype)
    total = np.zeros(X.shape[1])
    for rows, buffer in buffered_tiles(X, X.dtype):
        total += weight[rows] @ np.square(X[rows], out=buffer)
    return total


def weighted_gram(X: Block, weight: Array, centre: Array) -> Array:
    """The sum over rows of weight * outer(x - centre)."""
    root = np.sqrt(weight)[:, None]
    if is_sparse(X) and X.nnz < 0.05 * X.shape[0] * X.shape[1]:
        scaled = sp.csr_array(X.multiply(root))
        cross = np.outer(X.T @ weight - 0.5 * weight.sum() * centre, centre)
        return np.asarray((scaled.T @ scaled).toarray() - cross - cross.T)
    total = np.zeros((X.shape[1], X.shape[1]))
    for rows in tiles(X, 2048):
        tile = X[rows].toarray() if is_sparse(X) else X[rows]
        if centre.any():
            tile = tile - centre.astype(X.dtype)
            tile *= root[rows].astype(X.dtype)
        else:
            tile = tile * root[rows].astype(X.dtype)
        total += tile.T @ tile  # NumPy sees the symmetry and halves the work
    return total


def squared_norms(X: Block, centre: Array, factor: Array) -> Array:
    """The squared norm of (x - centre) * factor, for each row."""
    if is_sparse(X):
        metric = factor**2
        norms = with_data(X, X.data**2) @ metric - 2 * (X @ (metric * centre)) + metric @ centre**2
        return np.asarray(np.maximum(norms, 0))
    if not centre.any() and (factor == factor[0]).all():
        return np.asarray(np.vecdot(X, X) * factor[0] ** 2)
    norms = np.empty(len(X))
    for rows in tiles(X):
        tile = standardized(X[rows], centre, factor)
        norms[rows] = np.vecdot(tile, tile)
    return norms


def standardized(X: Array, centre: Array, factor: Array) -> Array:
    """A new dense block (X - centre) * factor, in the precision of X."""
    block = X - centre.astype(X.dtype)
    if (factor != 1).any():
        block *= factor.astype(X.dtype)
    return np.asarray(block)


def residual_norms(
    X: Array, centre: Array, factor: Array, inside: Array, image: Array, metric: Array
) -> Array:
    """Squared norms of (x - centre) * factor - image @ u, for each dense row and its u.

    The first is plain, and the second weighs the columns by `metric`.
    """
    norms = np.zeros((2, len(X)))
    # The centre joins the product as one more column, which saves a sweep over the block.
    inside = np.hstack([inside, np.ones((len(X), 1), X.dtype)])
    image = np.hstack([image, (centre * factor)[:, None]], dtype=X.dtype, casting="same_kind")
    scale = factor.astype(X.dtype) if (factor != 1).any() else None
    metrics = np.array([np.ones(len(metric)), metric], X.dtype)
    buffer = np.empty(min(len(X), 512) * min(X.shape[1], 512), X.dtype)  # stays in cache
    for top, left in itertools.product(range(0, len(X), 512), range(0, X.shape[1], 512)):
        rows, slab = slice(top, top + 512), slice(left, left + 512)
        tile = X[rows, slab]
        residual = np.matmul(
            inside[rows], image[slab].T, out=buffer[: tile.size].reshape(tile.shape)
        )
        residual -= tile if scale is None else tile * scale[slab]
        np.square(residual, out=residual)
        for norm, weight in zip(norms, metrics, strict=True):
            norm[rows] += residual @ weight[slab]
    return norms


def times_upper(X: Array, upper: Array) -> Array:
    """X @ upper, skipping most of the triangle's zeros."""
    product = np.empty(X.shape, np.result_type(X, upper))
    for columns in _panels(len(upper)):
        rows = slice(columns.stop)
        np.matmul(X[:, rows], upper[rows, columns], out=product[:, columns])
    return product


def _panels(order: int) -> list[slice]:
    width = max(128, order // 8)
    return [slice(start, start + width) for start in range(0, order, width)]


def product_norms(X: Block, centre: Array, root: Array, is_upper: bool) -> Array:
    """The squared norm of (x - centre) @ root for each row, skipping most of a triangle's zeros."""
    norms, shift = np.zeros(X.shape[0]), centre @ root if is_sparse(X) else None
    for rows in tiles(X, 1024 if shift is None else 64):
        if shift is not None:
            product = X[rows] @ root
            product -= shift
            norms[rows] = np.vecdot(product, product)
            continue
        tile = X[rows] - centre.astype(X.dtype)
        for columns in _panels(len(root)) if is_upper else [slice(None)]:
            panel = tile[:, : columns.stop] @ root[: columns.stop, columns]
            norms[rows] += np.vecdot(panel, panel)
    return norms


def products_within_groups(X: Block, amounts: Array) -> Array:
    """X_g @ X_g.T @ amounts[g], for sparse rows that are groups of one size, end to end."""
    row = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
    cell = np.unique(row // amounts.shape[1] * X.shape[1] + X.indices, return_inverse=True)[1]
    sums = np.bincount(cell, X.data * amounts.ravel()[row])
    return np.bincount(row, X.data * sums[cell], X.shape[0]).reshape(amounts.shape)


def inner_products(left: Block, right: Block, centre: Array, factor: Array) -> Array:
    """The float64 products of the rows of two blocks, each taken as (x - centre) * factor."""
    if is_sparse(left) and is_sparse(right):
        metric = factor**2
        products = (sp.csr_array(left.multiply(metric)) @ right.T).toarray()
        products -= (left @ (metric * centre))[:, None] + right @ (metric * centre)
        return np.asarray(products + metric @ centre**2)
    products = np.zeros((left.shape[0], right.shape[0]))
    for start in range(0, len(centre), 2048):
        slab = slice(start, start + 2048)
        first = standardized(dense(left[:, slab]), centre[slab], factor[slab])
        if right is left:
            products += first @ first.T
        else:
            products += first @ standardized(dense(right[:, slab]), centre[slab], factor[slab]).T
    return products
