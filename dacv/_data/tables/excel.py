"""A sheet of a workbook. It is written out as CSV, because people lay both out in the same ways."""

import csv
import datetime
import warnings as python_warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from dacv._data.names import listed, match_name
from dacv._data.options import ReadOptions
from dacv._data.scratch import Scratch
from dacv._data.tables.delimited import open_delimited
from dacv._data.tables.pieces import Piece
from dacv._errors import DacvWarning, InputError, require
from dacv._storage.locations import Location


def open_sheet(
    location: Location, options: ReadOptions, warnings: list[DacvWarning]
) -> Piece | None:
    openpyxl, scratch = require("openpyxl", "excel", "Reading .xlsx"), Scratch()
    ragged, padded = Path(scratch.name) / "ragged", Path(scratch.name) / "padded"
    try:
        with location.open() as file, python_warnings.catch_warnings():
            python_warnings.simplefilter("ignore")  # about styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = _choose(book.worksheets, options.sheet, str(location), warnings)
            sheet.reset_dimensions()  # which writers often get wrong
            width = _write(
                ragged, ([_spelled(v, options.decimal or ".") for v in row] for row in sheet.values)
            )
    except InputError:
        raise
    except (zipfile.BadZipFile, ParseError, KeyError, ValueError, OSError, EOFError) as error:
        raise InputError(
            f"{location} is not a workbook that can be read ({error}). Save it again."
        ) from None
    with ragged.open(newline="", encoding="utf-8") as lines:
        _write(padded, (row + [""] * (width - len(row)) for row in csv.reader(lines)))
    as_text = replace(options, delimiter=",", decimal=options.decimal or ".", encoding="utf-8")
    description = f"{location} (sheet {sheet.title!r})"
    return open_delimited(Location(str(padded)), as_text, warnings, description, scratch)


def _choose(
    sheets: list[Any], wanted: str | int | None, description: str, warnings: list[DacvWarning]
) -> Any:
    names = [sheet.title for sheet in sheets]
    if wanted is None:
        filled = [
            s for s in sheets if s.sheet_state == "visible" and any(map(any, s.values))
        ] or sheets
        if len(filled) > 1:
            warnings.append(
                DacvWarning(
                    f"{description} has the sheets {listed(s.title for s in filled)}, and the "
                    "first was read. Choose one with sheet= (--sheet)."
                )
            )
        return filled[0]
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
