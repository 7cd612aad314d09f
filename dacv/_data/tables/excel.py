"""A sheet of a workbook. It is written out as CSV, because people lay both out in the same ways."""

import csv
import datetime
import itertools
import re
import zipfile
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, iterparse

from dacv._data.names import listed, match_name, plain
from dacv._data.options import ReadOptions
from dacv._data.scratch import Scratch
from dacv._data.tables.delimited import open_delimited
from dacv._data.tables.numbers import could_be_number
from dacv._data.tables.pieces import Piece
from dacv._data.tables.totals import is_total_label
from dacv._errors import DacvWarning, InputError, require
from dacv._storage.locations import Location
from dacv._storage.quiet import ignoring

#: The rows of a sheet that show whether it is a table. A cover has fewer.
_TOP_ROWS = 30
#: More rows than these of nothing but formulas are data, and no footer.
_FOOTER_ROWS = 5
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ />]")


def open_sheet(
    location: Location, options: ReadOptions, warnings: list[DacvWarning]
) -> Piece | None:
    openpyxl, scratch = require("openpyxl", "excel", "Reading .xlsx"), Scratch()
    ragged, padded = Path(scratch.name) / "ragged", Path(scratch.name) / "padded"
    try:
        with location.open() as file, ignoring(module="openpyxl"):  # on styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for each in book.worksheets:
                each.reset_dimensions()  # which writers often get wrong
            sheet = _choose(book.worksheets, options, str(location), warnings)
            formulas = _unsaved_formulas(sheet, zipfile.ZipFile(file))
            width = _write(
                ragged, ([_spelled(v, options.decimal or ".") for v in row] for row in sheet.values)
            )
    except InputError:
        raise
    except (zipfile.BadZipFile, ParseError, KeyError, ValueError, OSError, EOFError) as error:
        raise InputError(
            f"{location} is not a workbook that can be read ({error}). Save it again."
        ) from None
    footer = _footer(ragged, formulas)
    body = {c: [row for row in rows if not footer or row < footer] for c, rows in formulas.items()}
    unsaved = {column: rows[-1] for column, rows in body.items() if rows}
    with ragged.open(newline="", encoding="utf-8") as lines:
        kept = itertools.islice(csv.reader(lines), footer - 1 if footer else None)
        _write(padded, (row + [""] * (width - len(row)) for row in kept))
    as_text = replace(options, delimiter=",", decimal=options.decimal or ".", encoding="utf-8")
    description = f"{location} (sheet {sheet.title!r})"
    if footer:
        warnings.append(
            DacvWarning(
                f"From row {footer} on, {description} holds only formulas whose values were never "
                "saved. They were taken for a footer, and left out."
            )
        )
    refusals = {
        column: f"Cell {openpyxl.utils.get_column_letter(column + 1)}{row} of {description} holds "
        "a formula whose value was never saved. Open the workbook in Excel or LibreOffice and "
        "save it, or write values in place of the formulas."
        for column, row in unsaved.items()
    }
    try:
        piece = open_delimited(Location(str(padded)), as_text, warnings, description, scratch)
    except InputError as error:
        raise InputError(" ".join([str(error), *list(refusals.values())[:1]])) from None
    for column, refusal in refusals.items():
        if piece and unsaved[column] < piece.dialect.skipped_lines:  # in a title
            continue
        if not piece or column not in piece.dialect.names:
            raise InputError(refusal)
        piece.refusals[column] = refusal
    return piece


def _footer(path: Path, formulas: dict[int, deque[int]]) -> int | None:
    """The row, from 1, from which on there are only unsaved formulas and labels of totals."""
    if not formulas:
        return None
    places = {(row, column) for column, rows in formulas.items() for row in rows}
    with_formulas, last, n_filled = {row for row, _ in places}, 0, 0
    with path.open(newline="", encoding="utf-8") as lines:
        for row, cells in enumerate(csv.reader(lines), 1):
            rest = [
                v for column, v in enumerate(cells) if v.strip() and (row, column) not in places
            ]
            if rest and not (row in with_formulas and all(map(is_total_label, rest))):
                last, n_filled = row, n_filled + 1
    footer = [row for row in with_formulas if row > last]
    return min(footer) if n_filled > 1 and 0 < len(footer) <= _FOOTER_ROWS else None


def _unsaved_formulas(sheet: Any, archive: zipfile.ZipFile) -> dict[int, deque[int]]:
    """The last rows, from 1, in which each column has one. openpyxl gives them as empty cells."""
    place_of = require("openpyxl", "excel", "Reading .xlsx").utils.coordinate_to_tuple
    with sheet._get_source() as source:
        blocks = itertools.chain([b""], iter(lambda: source.read(2**20), b""))
        if not any(_FORMULA_TAG.search(a[-16:] + b) for a, b in itertools.pairwise(blocks)):
            return {}
    unsaved = defaultdict[int, deque[int]](lambda: deque(maxlen=_FOOTER_ROWS + 1))
    with_zeros, is_computed, row = unsaved.copy(), False, 0
    with sheet._get_source() as source:
        for element in (e for _, e in iterparse(source) if e.tag.endswith("}row")):
            row, column = int(float(element.get("r", row + 1))), 0
            for cell in element:
                column = place_of(name)[1] if (name := cell.get("r")) else column + 1
                if cell.find("{*}f") is None:
                    continue
                value = cell.findtext("{*}v")
                if value is None or (not value and cell.get("t") != "str"):
                    unsaved[column - 1].append(row)
                    with_zeros[column - 1].append(row)
                elif value == "0":
                    with_zeros[column - 1].append(row)
                else:
                    is_computed = True
            element.clear()
    # XlsxWriter saves 0 for every formula, and asks whoever opens the file to compute them.
    is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    return with_zeros if is_stale and not is_computed else unsaved


def _likeness(sheet: Any, names: set[str]) -> tuple[bool, bool]:
    """Whether a sheet's header has these names, and whether it looks like a table at all."""
    cells = ([str(v) for v in row if v is not None] for row in sheet.values)
    rows = list(itertools.islice(filter(None, cells), _TOP_ROWS))
    numeric = [any(map(could_be_number, row)) for row in rows]
    is_table = len(rows) == _TOP_ROWS or 2 * sum(numeric[1:]) > len(rows) - 1 > 0
    # A glossary has the names too, but down a column.
    widest = max(map(len, rows))
    top = next(i for i, row in enumerate(rows) if 2 * len(row) > widest)
    headers = rows[top : max(top + 1, numeric.index(True) if is_table and any(numeric) else 0)]
    is_named = bool(names) and any(names <= set(map(plain, row)) for row in headers)
    return is_named and len(rows) > top + 1, is_table


def _choose(
    sheets: list[Any], options: ReadOptions, description: str, warnings: list[DacvWarning]
) -> Any:
    names, wanted = [sheet.title for sheet in sheets], options.sheet
    if wanted is None:
        filled = [s for s in sheets if s.sheet_state == "visible" and any(map(any, s.values))]
        if len(filled) < 2:
            return (filled or sheets)[0]
        columns = options.model.needed if options.model else options.named
        asked = set(map(plain, columns or ["y"] * options.needs_y))
        likeness = [_likeness(sheet, asked) for sheet in filled]
        named, tables = ([i for i, has in enumerate(likeness) if has[k]] for k in (0, 1))
        chosen = filled[first := (named or tables or [0])[0]]
        warnings.append(
            DacvWarning(
                f"{description} has the sheets {listed(s.title for s in filled)}, and "
                f"{repr(chosen.title) if first else 'the first'} was read. "
                "Choose one with sheet= (--sheet)."
            )
        )
        return chosen
    found = match_name(str(wanted), names)
    if (
        str(wanted).isdecimal()
        and int(wanted) < len(sheets)
        and not (found and isinstance(wanted, str))
    ):
        return sheets[int(wanted)]
    if found:
        return sheets[names.index(found)]
    raise InputError(
        f"{description} has no sheet {wanted!r}. Its sheets are {listed(names)}. Name one, or give "
        "its position from 0."
    )


def _spelled(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return str(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else str(value)


def _write(path: Path, rows: Iterator[list[str]]) -> int:
    """Returns the greatest number of cells in a row."""
    width = 0
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for row in rows:
            writer.writerow(row)
            width = max(width, len(row))
    return width
