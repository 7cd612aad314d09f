"""Making a design's columns from each block of a table, as it is read."""

import uuid
import weakref
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.formulas.design import Design, Piece
from dacv._data.formulas.variables import Coder, Table, cells_of, lookup, places_of
from dacv._data.selections import Features
from dacv._data.sources import Source, standard_block
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.heads import OwnBlock
from dacv._math.types import Array, Block

#: In place of a row's place among the cells that have columns.
BASE, NEW = -1, -2


@dataclass(frozen=True)
class Maker:
    """One piece, with the places of its columns in some table."""

    #: Without its levels and weights, which can be large and which workers do not need.
    piece: Piece
    numbers: list[int]
    copied: Array
    coders: list[Coder]
    #: For each of the piece's cells.
    places: Array

    @classmethod
    def of(cls, piece: Piece, features: Features) -> Self:
        def place(column: str) -> int:
            places, is_encoded = places_of(features, column)
            if is_encoded:
                raise InputError(f"Column {column!r} holds text, and {piece.term} needs numbers.")
            return int(places[0])

        return cls(
            replace(piece, factors=(), weights=np.zeros(0)),
            [place(number.column) for number in piece.numbers],
            np.array([place(column) for column in piece.copied], int),
            [Coder.of(factor, features) for factor in piece.factors],
            np.where(piece.is_coded, np.cumsum(piece.is_coded) - 1, BASE).astype(np.int32),
        )

    def values(self, table: Table) -> Block:
        if not len(self.copied):
            return self.piece.product([table.numbers(at) for at in self.numbers], table.height)
        own = table.X[:, self.copied] if blocks.is_sparse(table.X) else table.X.take(self.copied, 1)
        return sp.csr_array(own) if self.piece.is_sparse_copy else blocks.dense(own)

    def cells(self, table: Table) -> Array:
        """Each row's place among the cells that have columns, or `BASE` or `NEW`."""
        return lookup(self.piece.cells, self.places, cells_of(self.coders, table), NEW)


class Expansion:
    """Turns blocks of a table into blocks of the design. A new level is in no column."""

    def __init__(self, design: Design, features: Features) -> None:
        self.makers = [Maker.of(piece, features) for piece in design.pieces]
        self.spans, self._is_sparse = design.spans, design.is_sparse
        self._row_length, self._token = design.row_length, uuid.uuid4().hex

    def __reduce__(self) -> Any:
        """Every part of X brings a copy to its worker, which need keep only one."""
        return _revived, (vars(self),)

    def __call__(self, X: Block) -> Block:
        table, width = Table(X), self.spans[-1].stop
        if self._is_sparse:
            return self._sparse(table, width)
        found = np.empty((table.height, width))
        for maker, span in zip(self.makers, self.spans, strict=True):
            _fill(found[:, span], maker, table)
        return found

    def _sparse(self, table: Table, width: int) -> Block:
        """All rows are equally long, so that their dense columns can be seen without a copy."""
        height, length, start, copies = table.height, self._row_length, 0, []
        values, columns = np.empty((height, length)), np.empty((height, length), np.int32)
        for maker, span in zip(self.makers, self.spans, strict=True):
            piece = maker.piece
            if piece.is_sparse_copy:
                copies.append(maker.values(table))
                continue
            own = slice(start, start := start + (piece.width if piece.storage else piece.n_columns))
            if piece.storage:
                cells = maker.cells(table)[:, None]
                values[:, own] = maker.values(table) * (cells >= 0)
                columns[:, own] = span.start + cells.clip(0) * piece.width + np.arange(piece.width)
            else:
                _fill(values[:, own], maker, table)
                columns[:, own] = np.arange(span.start, span.stop)
        starts = np.arange(height + 1) * length
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        shape = height, width - sum(copy.shape[1] for copy in copies)
        regular = OwnBlock((values.ravel(), columns.ravel(), starts), shape=shape)
        return sp.hstack([regular, *copies], format="csr") if copies else regular


def _fill(out: Array, maker: Maker, table: Table) -> None:
    values = blocks.dense(maker.values(table))
    if not maker.coders:
        out[:] = values
        return
    is_own = maker.cells(table)[:, None] == np.arange(maker.piece.n_cells)
    out[:] = (is_own[..., None] * values[:, None]).reshape(out.shape)


_ALIVE: weakref.WeakValueDictionary[str, Expansion] = weakref.WeakValueDictionary()


def _revived(state: dict[str, Any]) -> Expansion:
    fresh = Expansion.__new__(Expansion)
    vars(fresh).update(state)
    return _ALIVE.setdefault(state["_token"], fresh)


class Expanded(Source):
    """A table's rows as those of a design. Only the table is ever stored."""

    def __init__(
        self, expansion: Expansion, n_rows: int, nonzeros: int | None, table: Source
    ) -> None:
        self._expansion, self._table, self.nonzeros = expansion, table, nonzeros
        self.shape, self.dtype = (n_rows, expansion.spans[-1].stop), np.dtype(np.float64)
        self.is_stored, self.is_remote = table.is_stored, table.is_remote

    @classmethod
    def of(cls, design: Design, features: Features, table: Source) -> Self:
        nonzeros = table.shape[0] * design.row_length
        if any(piece.is_sparse_copy for piece in design.pieces):
            nonzeros += table.nonzeros or 0
        return cls(
            Expansion(design, features),
            table.shape[0],
            nonzeros if design.is_sparse else None,
            table,
        )

    def read(self, start: int, stop: int) -> Any:
        return self._expansion(standard_block(self._table.read(start, stop), start))

    def cut(self, start: int, stop: int) -> Any:
        from dacv._data.arrays.lazy import Deferred  # a saved model works without Dask

        make = partial(Expanded, self._expansion, self.shape[0], self.nonzeros)
        return Deferred.call(make, [self._table.cut(start, stop)])

    def chunk_edges(self) -> Array | None:
        return self._table.chunk_edges()

    def check_access(self) -> None:
        self._table.check_access()

    @property
    def row_bytes(self) -> float:
        return max(super().row_bytes, self._table.row_bytes)

    def __sizeof__(self) -> int:
        return self._table.__sizeof__()
