"""Random numbers and checksums keyed by row number, so that chunking cannot change them."""

import numpy as np

from dacv._math import blocks
from dacv._math.types import Array, Block

_HASH_ELEMENTS = 2**15  # the temporaries stay in cache


def _mix(values: Array) -> Array:
    """The SplitMix64 finaliser."""
    state = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ (state >> np.uint64(31)))


def row_uniforms(rows: Array, seed: int) -> Array:
    """One number in (0, 1] for each row number."""
    key = _mix(np.array([seed % 2**64], np.uint64))
    return np.asarray(((_mix(_mix(rows) ^ key) >> np.uint64(11)) + 1.0) / 2.0**53)


def checksum(values: Block, first_row: int) -> int:
    """A term of a checksum of the rows: add the terms of all blocks, modulo 2**64."""
    if blocks.is_sparse(values):
        entries = _mix(values.data.view(np.uint64) ^ _mix(values.indices))
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries)])
        per_row = np.diff(running[values.indptr])
    else:
        matrix = values[:, None] if values.ndim == 1 else values
        keys = _mix(np.arange(matrix.shape[1] * matrix.itemsize // 4))
        per_row = np.empty(len(matrix), np.uint64)
        for rows in blocks.tiles(matrix):
            words = np.ascontiguousarray(matrix[rows]).view(np.uint32)
            per_row[rows] = np.einsum("ij,j->i", words, keys)
    return int(_mix(per_row ^ _mix(first_row + np.arange(len(per_row)))).sum())


def _words(values: Array) -> Array:
    """Equal for equal numbers of any precision, and zero for either zero."""
    words = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    words ^= words >> np.uint64(32)  # round numbers have no low bits for a product to spread
    return np.asarray(words)


def row_hashes(X: Block, rows: Array | None = None) -> Array:
    """A hash of the values in each of these sorted rows, the same for dense and sparse X."""
    keys = _mix(np.arange(X.shape[1])) | np.uint64(1)
    if blocks.is_sparse(X):
        X = X if rows is None or len(rows) == X.shape[0] else X[rows]
        return np.asarray(blocks.with_data(X, _words(X.data)) @ keys)
    hashes = np.empty(len(X if rows is None else rows), np.uint64)
    height = max(1, _HASH_ELEMENTS // X.shape[1])
    for start in range(0, len(hashes), height):
        own = slice(start, start + height)
        hashes[own] = np.einsum("ij,j->i", _words(X[own if rows is None else rows[own]]), keys)
    return hashes
