"""CSV and its relatives, split by PyArrow a few megabytes at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dacv._data.files.text import MAX_LINE, open_text, read_sample
from dacv._data.options import ReadOptions
from dacv._data.tables.delimiters import single_spaced
from dacv._data.tables.dialect import Dialect, find_dialect, is_spacing
from dacv._data.tables.numbers import are_numbers, telling_value
from dacv._data.tables.pieces import Piece, spelled_field, whole
from dacv._data.tables.totals import Totals
from dacv._errors import DacvWarning, InputError, require
from dacv._math.types import Array
from dacv._storage.locations import Location

_PIECE = 2**23
#: Beyond so many rows without a total, sums are taken only if the file seems to end in one.
_FOLLOWED_ROWS = 20_000
#: How many of its last rows show that.
_LAST_ROWS = 1000


def open_delimited(
    location: Location,
    options: ReadOptions,
    warnings: list[DacvWarning],
    description: str | None = None,
    scratch: object = None,
) -> "TextFile | None":
    require("pyarrow", "tables", "Reading CSV")
    description = description or str(location)
    with open_text(location, options.encoding, []) as text:
        dialect = find_dialect(read_sample(text), options, description, warnings)
    if dialect is None:
        return None
    return TextFile(location, description, options, dialect, scratch)


class TextFile(Piece):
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
        self._keeps_empty_rows = (
            options.missing == "drop"
            or bool(options.model and options.model.allows_missing)
            or dialect.width == 1
        )
        # Predictions must line up with the file.
        self._keeps_totals = options.model is not None and not options.requires_y
        #: Why a column cannot be used, by its place in the file.
        self.refusals: dict[int, str] = {}
        self._scratch, self._places = scratch, list(dialect.names)
        self.fields = [spelled_field(name, dialect.decimal) for name in dialect.names.values()]
        # Of the cells only one is kept, so that little travels.
        samples = [dialect.samples[place][:200] for place in self._places]
        self._are_numbers = list(map(are_numbers, samples))
        self._examples = list(map(telling_value, samples))
        self._numeric = list(itertools.compress(self._places, self._are_numbers))
        self.dialect = replace(dialect, samples=[])

    def sample(self, position: int) -> Any:
        import pyarrow as pa

        return pa.array([self._examples[position]], pa.string())

    def spells_numbers(self, position: int) -> bool | None:
        return self._are_numbers[position]

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        import pyarrow as pa

        places, found = [self._places[position] for position in positions], list[DacvWarning]()
        for place in filter(self.refusals.__contains__, places):
            raise InputError(self.refusals[place])
        held = None  # empty rows, which count only if data follows
        for table, empty in self._without_totals(found):
            if not self._keeps_empty_rows:
                table = _filled(table, empty)
            else:
                trailing = len(empty) if empty.all() else int(np.argmin(empty[::-1]))
                table = table if held is None else pa.concat_tables([held, table])
                end = 0 if empty.all() else len(table) - trailing
                table, held = table[:end], table[end:]
            if len(table):
                yield [whole(table[place]) for place in places]
        self.warnings = found

    def _without_totals(self, found: list[DacvWarning]) -> Iterator[tuple[Any, Array]]:
        """The batches, with each total made an empty row."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if not self._numeric:
            yield from self._batches(found)
            return
        totals = Totals(self._numeric, self.dialect.decimal, self.description, self._keeps_totals)
        followed, recent = 0, list[Any]()
        for number, (table, empty, is_last) in enumerate(_marking_last(self._batches(found))):
            rows = _filled(table, empty)
            recent = [*recent[-1:], rows[-_LAST_ROWS:]]
            is_followed = totals.n_found or totals.n_rows < _FOLLOWED_ROWS
            if not is_followed and is_last and totals.may_end(pa.concat_tables(recent)):
                for earlier in itertools.islice(self._batches([]), followed, number):
                    if totals.among(_filled(*earlier), False).any():
                        raise InputError(
                            f"{self.description} has subtotals among its rows. Remove them."
                        )
                is_followed = True
            if is_followed:
                followed, is_total = number + 1, np.zeros(len(table), bool)
                is_total[~empty] = totals.among(rows, is_last)
                if is_total.any():
                    blanked = [pc.if_else(is_total, "", column) for column in table.columns]
                    table, empty = pa.table(blanked, table.column_names), empty | is_total
            yield table, empty
        found += totals.warnings()

    def _batches(self, found: list[DacvWarning]) -> Iterator[tuple[Any, Array]]:
        to_skip = self.dialect.skipped_lines
        with open_text(self.location, self._encoding, found) as text:
            while lines := text.read(_PIECE):
                if to_skip:
                    *skipped, lines = lines.split("\n", to_skip)
                    to_skip -= len(skipped)
                # A quoted cell may hold a newline, and must not be cut in two.
                while lines.count('"') % 2 and len(lines) < MAX_LINE and (more := text.read(0)):
                    lines += more
                if lines.strip() or (lines and self.dialect.width == 1):
                    yield self._split(lines)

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
                    ignore_empty_lines=dialect.width > 1,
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
            if not all(map(is_spacing, table[position].unique().to_pylist())):
                raise InputError(
                    f"Column {position} of {self.description} has no name. Give it one."
                )
        mask = np.array(empty, bool)
        if dialect.width == 1 and lines.endswith('""\n'):  # how pandas writes a missing value
            mask[-1] = False
        return table, mask


def _filled(table: Any, empty: Array) -> Any:
    return table.filter(~empty) if empty.any() else table


def _marking_last(batches: Iterator[tuple[Any, Array]]) -> Iterator[tuple[Any, Array, bool]]:
    """Each with whether it is the last that has data. Those of empty rows join the one before."""
    import pyarrow as pa

    if (held := next(batches, None)) is None:
        return
    for table, empty in batches:
        if empty.all():
            held = pa.concat_tables([held[0], table]), np.concatenate([held[1], empty])
        else:
            yield *held, False
            held = table, empty
    yield *held, True
