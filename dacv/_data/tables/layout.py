"""From the cells of typed columns to batches of X and its per-row inputs."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.batches import Batch, add_new
from dacv._data.options import (
    HOLDOUT_INPUTS,
    ROW_ID,
)
from dacv._data.tables.cells import Cells
from dacv._data.tables.holdout_cells import holdout_values, id_values
from dacv._data.tables.kinds import Column, Kind
from dacv._data.tables.levels import Levels
from dacv._data.tables.parts import NUMERIC, Parts
from dacv._data.tables.pieces import Piece, Table
from dacv._data.tables.response_cells import (
    doubt_of_markers,
    doubt_of_spellings,
    read_classes,
    read_response,
)
from dacv._data.tables.spark_vectors import holds_sparse_vectors, vector_length
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array, Block


@dataclass(frozen=True)
class Layout:
    """Turns pieces into batches. It holds no data, so it can travel to workers."""

    parts: Parts
    #: By position: the length of each column of lists, and the levels of each that is encoded.
    widths: dict[int, int]
    levels: dict[int, Levels]
    #: The roles whose columns are numbers.
    numeric_roles: frozenset[str]
    dtype: type
    is_sparse: bool
    #: Those of a fitted model that are text.
    classes: tuple[str, ...] = ()
    #: Whether times such as 01/02/2024 have the day first, if the column proves that.
    day_first: bool | None = None
    #: The roles in which a word such as NA may be a label, and its row would be dropped.
    doubted: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, table: Table, columns: list[Column], parts: Parts, levels: dict[int, Levels]
    ) -> Self:
        lists = {i: columns[i] for i in parts.numeric if columns[i].kind is Kind.VECTOR}
        lengths = table.workers.map("measure lists", _list_length, list(lists.values()))
        widths = dict(zip(lists, lengths, strict=True))
        for i in (i for i, width in widths.items() if not width):
            raise InputError(
                f"Column {columns[i].name!r} starts with an empty list. Fill it, or drop it."
            )
        is_single = all(columns[i].is_float32 for i in parts.numeric) and not levels
        roles = frozenset(role for role, i in parts.roles.items() if columns[i].kind in NUMERIC)
        witnesses = [column.witnesses for column in lists.values()]
        is_sparse = any(table.workers.map("measure lists", holds_sparse_vectors, witnesses))
        return cls(
            parts,
            widths,
            levels,
            roles,
            np.float32 if is_single else np.float64,
            table.is_sparse or is_sparse,
        )

    @property
    def encoded(self) -> list[str]:
        return [self.parts.names[i] for i in self.levels]

    @property
    def spellings(self) -> dict[str, str]:
        each = ((self.parts.names[i], levels.written) for i, levels in self.levels.items())
        return {f"{name}={level}": text for name, own in each for level, text in own.items()}

    @property
    def feature_names(self) -> list[str]:
        names, features = self.parts.names, []
        for i in self.parts.numeric:
            features += (
                [f"{names[i]}[{k}]" for k in range(self.widths[i])]
                if i in self.widths
                else [names[i]]
            )
        return features + [
            f"{names[i]}={v}" for i, levels in self.levels.items() for v in levels.names
        ]

    def batches(
        self, piece: Piece, places: list[int], warnings: list[DacvWarning] | None = None
    ) -> Iterator[Batch]:
        """`places` are the positions in this piece of the columns that are used."""
        for batch in read_cells(piece, places):
            cells = dict(zip(self.parts.used, batch, strict=True))
            for labels in (cells[self.parts.roles[role]] for role in self.doubted):
                if warnings is not None and labels.decimal is not None:
                    add_new(warnings, doubt_of_markers(labels))
            rows = self.batch(cells)
            if warnings is not None and rows.written is not None:
                name = cells[self.parts.roles["y"]].field.name
                add_new(warnings, doubt_of_spellings(name, rows.written))
            yield rows

    def batch(self, cells: dict[int, Cells]) -> Batch:
        """From the cells of the columns that are used, by their positions."""
        per_row, written = {}, None
        for role, i in self.parts.roles.items():
            if role == "y" and cells[i].decimal is not None:
                per_row[role], written = self._spelled_response(cells[i])
            else:
                per_row[role] = self._values(role, cells[i])
        if self.parts.targets:
            per_row = {"y": stacked_responses([cells[i] for i in self.parts.targets])} | per_row
        if ids := [cells[i] for i in self.parts.ids]:
            per_row[ROW_ID] = id_values(ids, self.parts.is_indexed)
        return Batch(self._matrix(cells, len(next(iter(cells.values())).array)), per_row, written)

    def _spelled_response(self, cells: Cells) -> tuple[Array, Array | None]:
        if "y" not in self.numeric_roles:
            return cells.labels(), None
        if not self.classes:
            return read_response(cells)
        return read_classes(cells, self.classes), None

    def _values(self, role: str, cells: Cells) -> Array:
        if role in HOLDOUT_INPUTS:
            return holdout_values(role, cells, self.day_first)
        is_spelled = cells.field.type == "string"
        return cells.numbers() if role in self.numeric_roles and is_spelled else cells.labels()

    def _numbers(self, cells: dict[int, Cells], height: int) -> Any:
        numeric, widths = self.parts.numeric, self.widths
        if self.is_sparse and widths:
            blocks = [
                cells[i].sparse_vectors(widths[i])
                if i in widths
                else sp.csr_array(cells[i].numbers()[:, None])
                for i in numeric
            ]
            return sp.hstack(blocks, format="csr", dtype=self.dtype)
        if len(numeric) == len(widths) == 1:
            return cells[numeric[0]].vectors(widths[numeric[0]]).astype(self.dtype, copy=False)
        width, start = len(numeric) + sum(widths.values()) - len(widths), 0
        numbers: Array = np.empty((width, height), self.dtype)
        for i in numeric:
            stop = start + widths.get(i, 1)
            numbers[start:stop] = (
                cells[i].vectors(widths[i]).T if i in widths else cells[i].numbers()
            )
            start = stop
        return numbers.T

    def _matrix(self, cells: dict[int, Cells], height: int) -> Block:
        numbers = self._numbers(cells, height)
        if not self.levels:
            return sp.csr_array(numbers) if self.is_sparse else numbers
        edges = np.cumsum([0, *(len(levels.names) for levels in self.levels.values())])
        codes = np.column_stack([levels.codes(cells[i]) for i, levels in self.levels.items()])
        codes += edges[:-1].astype(codes.dtype)
        n_numbers, width = numbers.shape[1], numbers.shape[1] + edges[-1]
        if width <= 10 * (n_numbers + len(self.levels)) and not self.is_sparse:
            X = np.zeros((height, width))
            X[:, :n_numbers] = numbers + 0.0  # which makes a negative zero plain
            X[np.arange(height)[:, None], n_numbers + codes] = 1
            return X
        arrays = np.ones(codes.size), codes.ravel(), np.arange(height + 1) * len(self.levels)
        indicators = sp.csr_array(arrays, shape=(height, edges[-1]))
        return sp.hstack([sp.csr_array(numbers), indicators], format="csr")


def _list_length(column: Column) -> int:
    example = column.example()
    return vector_length(example) if isinstance(example, dict) else len(example or ())


def read_cells(piece: Piece, places: list[int]) -> Generator[list[Cells], None, None]:
    row, fields = piece.first_row, [piece.fields[place] for place in places]
    for arrays in piece.read(places):
        yield [
            Cells(*column, piece.description, row) for column in zip(arrays, fields, strict=True)
        ]
        row += len(arrays[0])


def stacked_responses(columns: list[Cells]) -> Array:
    return np.stack([cells.numbers() for cells in columns], axis=1, dtype=np.float64)
