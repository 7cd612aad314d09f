"""Files that dacv writes for people, with text kept as text."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any, TextIO

from dacv._storage.files import new_text_file

__all__ = ["inert", "new_text_file", "write_csv"]

#: A signed number is no formula. What only an apostrophe keeps from being one is marked too, so
#: that no two texts are spelled alike.
_FORMULA = re.compile(r"'*(?![+-][0-9]+(\.[0-9]+)?\Z)(\s*[=+@-]|[\t\r])")


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(file: TextIO, rows: Iterable[Iterable[Any]], ending: str = "\r\n") -> None:
    for row in rows:
        # With another ending, the writer would not quote both kinds of line break in a cell.
        csv.writer(line := io.StringIO()).writerow(map(inert, row))
        file.write(line.getvalue().removesuffix("\r\n") + ending)
