"""CSV and its relatives, split by PyArrow a few megabytes at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dacv._data.files.text import MAX_LINE, open_text, read_sample
from dacv._data.options import ReadOptions
from dacv._data.tables.dialect import Dialect, find_dialect, single_spaced
from dacv._data.tables.numbers import are_numbers, telling_value
from dacv._data.tables.pieces import Piece, spelled_field, whole
from dacv._errors import DacvWarning, InputError, require
from dacv._math.types import Array
from dacv._storage.locations import Location

_PIECE = 2**23


def open_delimited(
    location: Location,
    options: ReadOptions,
    warnings: list[DacvWarning],
    description: str | None = None,
    scratch: object = None,
) -> Piece | None:
    require("pyarrow", "tables", "Reading CSV")
    description = description or str(location)
    with open_text(location, options.encoding, []) as text:
        dialect = find_dialect(read_sample(text), options, description, warnings)
    if dialect is None:
        return None
    return _File(location, description, options, dialect, scratch)


class _File(Piece):
    """Every cell is left as text, for the typing step."""

    def __init__(
        self,
        location: Location,
        description: str,
        options: ReadOptions,
        dialect: Dialect,
        scratch: object,
    ) -> None:
        self.location, self.description, self._encoding = location, description, options.encoding
        # Elsewhere an empty row is only space in a spreadsheet's layout.
        self._keeps_empty_rows = options.missing == "drop" or bool(
            options.model and options.model.allows_missing
        )
        self._scratch, self._places = scratch, list(dialect.names)
        self.fields = [spelled_field(name, dialect.decimal) for name in dialect.names.values()]
        # Of the cells only one is kept, so that little travels.
        samples = [dialect.samples[place][:200] for place in self._places]
        self._are_numbers = list(map(are_numbers, samples))
        self._examples = list(map(telling_value, samples))
        self.dialect = replace(dialect, samples=[])

    def sample(self, position: int) -> Any:
        import pyarrow as pa

        return pa.array([self._examples[position]], pa.string())

    def spells_numbers(self, position: int) -> bool | None:
        return self._are_numbers[position]

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        import pyarrow as pa

        to_skip, found = self.dialect.skipped_lines, list[DacvWarning]()
        held = None  # empty rows, which count only if data follows
        with open_text(self.location, self._encoding, found) as text:
            while lines := text.read(_PIECE):
                if to_skip:
                    *skipped, lines = lines.split("\n", to_skip)
                    to_skip -= len(skipped)
                # A quoted cell may hold a newline, and must not be cut in two.
                while lines.count('"') % 2 and len(lines) < MAX_LINE and (more := text.read(0)):
                    lines += more
                if not lines.strip():
                    continue
                table, empty = self._split(lines)
                if not self._keeps_empty_rows:
                    table = table.filter(~empty) if empty.any() else table
                else:
                    trailing = len(empty) if empty.all() else int(np.argmin(empty[::-1]))
                    table = table if held is None else pa.concat_tables([held, table])
                    end = 0 if empty.all() else len(table) - trailing
                    table, held = table[:end], table[end:]
                if len(table):
                    yield [whole(table[self._places[position]]) for position in positions]
        self.warnings = found

    def _split(self, lines: str) -> tuple[Any, Array]:
        """With a mask of the rows that are empty."""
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
            raise InputError(f"Cannot split {self.description} into columns ({error}).") from None
        if ragged:
            raise InputError(
                f"A line of {self.description} has {ragged[0].actual_columns} values where the "
                f"others have {dialect.width}: {ragged[0].text[:80]!r}. Correct or remove it."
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
                raise InputError(
                    f"Column {position} of {self.description} has no name. Give it one."
                )
        return table, np.asarray(empty, bool)
