"""CSV and its relatives, split by PyArrow a few megabytes at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacv._data.batches import Batch, Stream
from dacv._data.formats.dialect import Dialect, find_dialect, single_spaced
from dacv._data.formats.numbers import parse
from dacv._data.formats.text import MAX_LINE, open_text
from dacv._data.options import ReadOptions
from dacv._data.tables import Layout
from dacv._errors import DacvWarning, InputError, require
from dacv._math.types import Array
from dacv._storage.locations import Location

_PIECE = 2**23


def read(location: Location, options: ReadOptions) -> Stream:
    require("pyarrow", "tables", "Reading CSV")
    warnings: list[DacvWarning] = []
    with open_text(location, options.encoding, []) as text:
        sample = text.read(2**20)
        while sample.count("\n") < 30 and len(sample) < 2**26 and (more := text.read(2**20)):
            sample += more
    dialect = find_dialect(sample, options, str(location), warnings)
    positions = list(dialect.names)
    examples = {index: dialect.text[i] for index, i in enumerate(positions) if i in dialect.text}
    layout = Layout.choose(str(location), list(dialect.names.values()), examples, options)
    file = _File(location, options.encoding, dialect)
    if layout.levels:
        for piece in file.pieces([]):
            for index in layout.levels:
                layout.learn_levels(index, piece.strings(positions[index]))

    def batches() -> Iterator[Batch]:
        for piece in file.pieces(warnings):
            numbers = piece.numbers([positions[index] for index in layout.numeric])
            X = layout.matrix(numbers, [piece.strings(positions[index]) for index in layout.levels])
            yield Batch(
                X, {role: piece.column(role, positions[i]) for role, i in layout.roles.items()}
            )

    warnings += layout.warnings
    return Stream(batches(), layout.feature_names, warnings=warnings, encoded=layout.encoded)


@dataclass(frozen=True)
class _File:
    location: Location
    encoding: str | None
    dialect: Dialect

    def pieces(self, warnings: list[DacvWarning]) -> Iterator["_Piece"]:
        to_skip, row = self.dialect.skipped_lines, 0
        with open_text(self.location, self.encoding, warnings) as text:
            while lines := text.read(_PIECE):
                if to_skip:
                    *skipped, lines = lines.split("\n", to_skip)
                    to_skip -= len(skipped)
                # A quoted cell may hold a newline, and must not be cut in two.
                while lines.count('"') % 2 and len(lines) < MAX_LINE and (more := text.read(0)):
                    lines += more
                if lines.strip():
                    piece = _Piece(self, self._split(lines), row)
                    row += len(piece.table)
                    yield piece

    def _split(self, lines: str) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.csv

        dialect, ragged = self.dialect, []

        def on_ragged(row: Any) -> str:
            if row.text.strip(f' \t"{dialect.delimiter}'):
                ragged.append(row)
            return "skip"

        content = (single_spaced(lines) if dialect.delimiter == " " else lines).encode()
        names = [str(i) for i in range(dialect.width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(content),
                pyarrow.csv.ReadOptions(
                    column_names=names, block_size=len(content) + 1, use_threads=False
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=on_ragged,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid as error:
            raise InputError(f"Cannot split {self.location} into columns ({error}).") from None
        if ragged:
            raise InputError(
                f"A line of {self.location} has {ragged[0].actual_columns} values where the others "
                f"have {dialect.width}: {ragged[0].text[:80]!r}. Correct or remove it."
            )

        # Spreadsheets save an empty row as a line of delimiters.
        empty = None
        for column in table.columns:
            blank = pc.equal(pc.utf8_trim_whitespace(column), "")
            empty = blank if empty is None else pc.and_(empty, blank)
            if not pc.any(empty).as_py():
                break
        for position in dialect.blank:
            if pc.any(pc.not_equal(pc.utf8_trim_whitespace(table[position]), "")).as_py():
                raise InputError(f"Column {position} of {self.location} has no name. Give it one.")
        return table.filter(pc.invert(empty)) if pc.any(empty).as_py() else table


@dataclass(frozen=True)
class _Piece:
    """Some rows, with every cell still text."""

    file: _File
    table: Any
    first_row: int

    def strings(self, position: int) -> Array:
        return np.array(
            [cell.strip().strip('"') for cell in self.table[position].to_pylist()], object
        )

    def column(self, role: str, position: int) -> Array:
        if role == "y" and position in self.file.dialect.text:
            labels = self.strings(position)
            return np.where(
                np.isin(labels, ("NA", "N/A", "#N/A", "NaN", "nan", "NULL")), "", labels
            )
        return self.numbers([position])[:, 0]

    def numbers(self, positions: list[int]) -> Array:
        values = np.empty((len(positions), len(self.table)))
        for out, position in zip(values, positions, strict=True):
            out[:] = self._parsed(position)
        return values.T

    def _parsed(self, position: int) -> Array:
        import pyarrow as pa
        import pyarrow.compute as pc

        cells, decimal = self.table[position], self.file.dialect.decimal
        plain = cells
        if decimal == ",":  # a point would be a thousands separator, so it must not parse as it is
            plain = pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
        for prepare in (lambda text: text, pc.utf8_trim_whitespace):
            try:
                return np.asarray(prepare(plain).cast(pa.float64()))
            except pa.ArrowInvalid:
                pass
        strings = self.strings(position).tolist()
        values = [parse(cell, decimal) for cell in strings]
        if None in values:
            row = values.index(None)
            raise InputError(
                f"Column {self.file.dialect.names[position]!r} of {self.file.location} holds "
                f"{strings[row][:40]!r} at row {self.first_row + row} (counting from 0 below the "
                f"header), which is not a number with {decimal or '.'!r} for its decimal mark. "
                "Correct it, or use --decimal, --one-hot-column or --drop."
            )
        return np.array(values)
