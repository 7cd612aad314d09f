"""Symmetric matrices over rows of the form (1, x), in which the levels of one factor stand apart.

No row has two levels of the factor, so a sum of the rows' outer products is diagonal in them.
The rest of the matrix is a small dense corner, and the border between the two.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from dacv._math import blocks, heads
from dacv._math.types import Array, Block, Totals

#: A border with under this share of nonzero entries is quicker to multiply as a sparse matrix.
_SPARSE_BORDER = 0.05
#: Looking up one entry of a matrix takes as long as this many terms of a sparse product.
_LOOKUP = 10


@dataclass(frozen=True)
class Bordered:
    """The corner has the intercept first, and then the columns that are no levels."""

    corner: Array
    #: A row for each level.
    border: Block
    diagonal: Array
    #: Sums over groups of rows also have entries between two levels.
    between: Block | None = None

    def scaled(self, of_corner: Array, of_levels: Array) -> Self:
        """The matrix of rows whose entries are multiplied by these factors."""
        levels = sp.diags_array(of_levels)
        if blocks.is_sparse(self.border):
            border = levels @ self.border @ sp.diags_array(of_corner)
        else:
            border = self.border * of_corner
            border *= of_levels[:, None]
        corner = self.corner * of_corner
        corner *= of_corner[:, None]
        between = None if self.between is None else levels @ self.between @ levels
        return type(self)(corner, border, self.diagonal * of_levels**2, between)


def compact(border: Block) -> Block:
    """In the form that is quicker to multiply."""
    count = border.nnz if blocks.is_sparse(border) else np.count_nonzero(border)
    is_sparse = count < _SPARSE_BORDER * border.shape[0] * border.shape[1]
    return sp.csr_array(border) if is_sparse else blocks.dense(border)


@dataclass(frozen=True)
class Pattern:
    """Where the columns of X lie: a head that is multiplied as dense, and a sparse tail."""

    n_columns: int
    n_head: int
    #: The columns of the factor, which are in the tail.
    levels: range = range(0)

    @cached_property
    def others(self) -> Array:
        return np.delete(np.arange(self.n_columns), self.span)

    @property
    def span(self) -> slice:
        return slice(self.levels.start, self.levels.stop)

    def narrowed(self, kept: Array) -> Self:
        before = np.append(0, np.cumsum(kept)).tolist()
        levels = range(before[self.levels.start], before[self.levels.stop])
        return type(self)(before[-1], before[self.n_head], levels)

    def split(self, X: Block) -> tuple[Block, Block | None]:
        width, (height, total) = self.n_head, X.shape
        if width == total:
            return X, None
        if not blocks.is_sparse(X):
            return X[:, :width], sp.csr_array(X[:, width:])
        if not width:
            return np.zeros((height, 0)), X
        return heads.split(X, width) or (X[:, :width], X[:, width:])

    def sums(self, X: Block, weight: Array, first: Array | None = None) -> Totals:
        """The weighted outer products of the rows, in pieces that add up over bands.

        `first` is each row's entry for the intercept, if that is not 1.
        """
        head, tail = self.split(X)
        lead = weight if first is None else weight * first
        totals: Totals = {"mass": float(lead.sum() if first is None else lead @ first)}
        if tail is None:
            totals["head"] = blocks.weighted_gram(head, weight, np.zeros(self.n_head))
            return totals | {"lead": blocks.transpose_times(head, lead[:, None])[:, 0]}
        weighted = blocks.with_data(tail, tail.data * _by_entry(tail, weight)).T
        totals |= {"lead": np.append(lead @ head, lead @ tail), "tail": weighted @ tail}
        if not self.n_head:
            return totals | {"head": np.zeros((0, 0)), "cross": np.zeros((tail.shape[1], 0))}
        # SciPy would copy a view of the head, so it is given the whole of each row's values.
        is_view = blocks.is_sparse(X) and not blocks.is_sparse(head)
        cross = weighted @ (X.data.reshape(len(weight), -1) if is_view else head)
        totals["head"] = blocks.weighted_gram(head, weight, np.zeros(self.n_head))
        return totals | {"cross": blocks.dense(cross)[:, : self.n_head]}

    def matrix(self, sums: Totals) -> Bordered:
        first, rest = self.n_head, self.others[self.n_head :] - self.n_head
        corner, lead = np.empty((len(self.others) + 1,) * 2), sums["lead"]
        corner[0] = corner[:, 0] = np.append(sums["mass"], lead[self.others])
        corner[1 : first + 1, 1 : first + 1] = sums["head"]
        if "tail" not in sums:
            return Bordered(corner, np.zeros((0, len(corner))), np.zeros(0))
        tail, cross = sp.csr_array(sums["tail"]), sums["cross"]
        corner[first + 1 :, 1 : first + 1] = cross[rest]
        corner[1 : first + 1, first + 1 :] = cross[rest].T
        corner[first + 1 :, first + 1 :] = tail[rest][:, rest].toarray()
        own = slice(max(self.levels.start - first, 0), max(self.levels.stop - first, 0))
        border, block = np.column_stack([lead[self.span], cross[own]]), tail[own][:, own]
        if len(rest):
            border = compact(sp.hstack([sp.csr_array(border), tail[own][:, rest]], format="csr"))
        between = block - sp.diags_array(block.diagonal(), shape=block.shape)
        return Bordered(corner, border, block.diagonal(), between if between.nnz else None)

    def forms(self, matrix: Bordered) -> "Forms":
        """`matrix` has a dense border."""
        first, span = self.n_head + 1, slice(self.levels.start + 1, self.levels.stop + 1)
        rows = np.empty((self.n_columns + 1, len(matrix.corner)))
        rows[np.append(0, self.others + 1)], rows[span] = matrix.corner, matrix.border
        # A pair of entries is met once, unless both lie in the head or both in the corner's tail.
        rows[first:, :first] *= 2
        rows[span, first:] *= 2
        places, squares = np.full(self.n_columns, -1), np.zeros(self.n_columns)
        places[self.others], squares[self.span] = np.arange(1, len(matrix.corner)), matrix.diagonal
        by_tail = np.column_stack([rows[first:, first:], np.zeros(len(rows) - first)])
        own = np.where(places < 0, -1, places - first)[self.n_head :]
        return Forms(self, rows[:, :first].copy(), by_tail, own, squares[self.n_head :])


def _by_entry(X: Block, values: Array) -> Array:
    return np.repeat(values, np.diff(X.indptr))


@dataclass(frozen=True)
class Forms:
    """Gives each row's quadratic form under a bordered matrix, without making the row dense."""

    pattern: Pattern
    #: The matrix's columns for the intercept and the head.
    by_head: Array
    #: Its block for the tail, with one empty column that stands for all the levels.
    by_tail: Array
    #: For each column of the tail: its place in `by_tail`, and its diagonal entry if it is a level.
    places: Array
    squares: Array

    def __call__(self, X: Block) -> Array:
        (head, tail), first = self.pattern.split(X), self.pattern.n_head + 1
        forms = np.zeros(X.shape[0]) if tail is None else self._within(tail)
        for rows in blocks.tiles(np.broadcast_to(0, (len(forms), 4 * first)), 1024):
            product = head[rows] @ self.by_head[1:first]
            product += self.by_head[0]
            if tail is not None:
                product += tail[rows] @ self.by_head[first:]
            forms[rows] += product[:, 0] + np.vecdot(product[:, 1:], blocks.dense(head[rows]))
        return forms

    def _within(self, tail: Block) -> Array:
        forms: Array = blocks.with_data(tail, tail.data**2) @ self.squares
        lengths, width = np.diff(tail.indptr), self.by_tail.shape[1]
        if width == 1:
            return forms
        is_entry = np.arange(lengths.max(initial=0)) < lengths[:, None]
        values, columns = np.zeros(is_entry.shape), np.zeros(is_entry.shape, np.intp)
        values[is_entry], columns[is_entry] = tail.data, tail.indices
        places = self.places[columns] % width
        if _LOOKUP * is_entry.shape[1] < width:
            for value, place in zip(values.T, places.T, strict=True):
                entries = self.by_tail.take(columns * width + place[:, None])
                forms += value * np.vecdot(entries, values)
            return forms
        for rows in blocks.tiles(np.broadcast_to(0, (len(forms), width)), 64):
            product = np.take_along_axis(tail[rows] @ self.by_tail, places[rows], axis=1)
            forms[rows] += np.vecdot(product, values[rows])
        return forms
