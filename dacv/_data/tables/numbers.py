"""Whether a text table's column holds numbers, and which decimal mark they have."""

from collections.abc import Iterable, Sequence
from typing import Any

from dacv._data.meanings import is_blank, parse
from dacv._errors import InputError


def could_be_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def are_numbers(cells: Iterable[str]) -> bool | None:
    """Whether most are, of those that are not blank. None if all are blank."""
    filled = [cell for cell in cells if not is_blank(cell)]
    return 2 * sum(map(could_be_number, filled)) >= len(filled) if filled else None


def telling_value(values: Sequence[Any]) -> Any:
    """The first that is a word, or else the very first."""
    words = (v.strip() for v in values if isinstance(v, str) and not could_be_number(v))
    return next(words, values[0])


def find_decimal(cells: Iterable[str], delimiter: str, description: str) -> str | None:
    """The decimal mark that these cells prove, or None if they have none."""
    votes, unsure = {".": 0, ",": 0}, None
    for cell in cells:
        if "," in cell or "." in cell:
            readings = {mark: value for mark in votes if (value := parse(cell, mark)) is not None}
            if len(readings) == 1:
                votes[next(iter(readings))] += 1
            elif len(readings) == 2 and not is_blank(cell) and ("," in cell or delimiter == ";"):
                unsure = unsure or cell
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if unsure:
        raise InputError(
            f"In {description}, {unsure.strip()!r} could have a decimal mark or a thousands "
            "separator. Say which mark is the decimal with decimal= (--decimal . or --decimal ,)."
        )
    return None
