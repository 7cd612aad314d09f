"""Numbers as people write them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from dacv._errors import InputError

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "?", "-", ".", "<na>", "\\n"}
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)")
_ACCOUNTING = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ \xa0\u202f\u2009'’]\d{3})+([.,]\d*)?")


def _grouped(mark: str, point: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{point}\d*)?")


_GROUPED = {".": _grouped(",", "."), ",": _grouped(".", ",")}


def is_blank(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def parse(cell: str, decimal: str | None) -> float | None:
    """The number in a cell; NaN if it is missing, and None if it is text.

    While the decimal mark is unknown, only plain numbers are accepted.
    """
    text = cell.strip().casefold().replace("\u2212", "-")
    if text in _MISSING:
        return float("nan")
    if text in _TRUTH:
        return _TRUTH[text]
    if negative := _ACCOUNTING.fullmatch(text):
        text = f"-{negative[1]}"
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^-+\d.,]", "", text)
    elif decimal and _GROUPED[decimal].fullmatch(text):
        text = text.replace("," if decimal == "." else ".", "")
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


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
