"""What a cell is, in every role: a missing value, a number, a truth value, a code or a word.

Text is a number wherever an amount is wanted. As a label it is one only if the number would be
spelled so again, which keeps 007 from 7 and 3.10 from 3.1. `dates` reads the text of dates.
"""

import math
import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from dacv._data.names import plain

#: Beyond this, a float may stand for several whole numbers.
LONG = 2**53
#: What programs write for a missing value. In a text table they mean that even among words.
MARKERS = ("NA", "N/A", "#N/A", "NaN", "nan", "NULL")
#: Among numbers, so do those in any letter case, and what people write.
_BLANKS = {"", *map(str.casefold, MARKERS), "none", "?", "-", ".", "<na>", "\\n"}
ABOUT_MARKERS = f"In a CSV file or a workbook, {', '.join(map(repr, MARKERS))} count as missing."
TRUTH = {"true": 1, "false": 0}
#: A leading zero or a plus sign is part of a label.
INTEGER = r"(0|-?[1-9][0-9]{0,18})"

_WHOLE = re.compile(rf"{INTEGER}(\.0)?")
_PLAIN = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)")
_ZERO_LED = re.compile(r"[-+]?0[0-9]")
_FIXED_POINT = re.compile(r"[-+]?[0-9]*\.([0-9]+)")
_ACCOUNTING = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ \xa0\u202f\u2009'’]\d{3})+([.,]\d*)?")


def _grouped(mark: str, point: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{point}\d*)?")


_GROUPED = {".": _grouped(",", "."), ",": _grouped(".", ",")}


def is_missing(value: Any) -> bool:
    """For a value that has a type, among which no word is missing."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def is_blank(cell: str) -> bool:
    """Whether it is missing, in a column of numbers or dates."""
    return cell.strip().casefold() in _BLANKS


def is_marker(cell: str) -> bool:
    """Whether it is missing among numeric codes, where "none" or "-" may be an answer."""
    return cell.strip().casefold() in map(str.casefold, MARKERS)


def is_unlabelled(cell: str | None) -> bool:
    """Whether it is missing, in a text table's column of classes or groups."""
    return not cell or cell in MARKERS


def numeral(cell: str, decimal: str | None) -> str | None:
    """A number as Python would read it, with the same digits. None for any other text.

    While the decimal mark is unknown, only plain numbers are accepted.
    """
    text = cell.strip().casefold().replace("\u2212", "-")
    if text in TRUTH:
        return str(TRUTH[text])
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
    return text if _PLAIN.fullmatch(text) else None


def parse(cell: str, decimal: str | None) -> float | None:
    """The amount in a cell; NaN if it is missing, and None if it is text."""
    if is_blank(cell):
        return math.nan
    return None if (text := numeral(cell, decimal)) is None else float(text)


def as_label(word: str, decimal: str | None) -> int | float | str | None:
    """A number only if it would be spelled so again."""
    if is_unlabelled(word):
        return None
    if decimal == "," and "." in word:
        return word
    text = word.replace(",", ".") if decimal == "," else word
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    try:
        return float(text) if "." in text and repr(float(text)) == text else word
    except ValueError:
        return word


def exact_number(value: Any, decimal: str | None = ".") -> int | float | None:
    """Of a number or its text, with no whole number rounded. None if it is neither."""
    if isinstance(value, Integral | np.bool_):
        return int(value)
    if isinstance(value, str):
        if (text := numeral(value, decimal)) is None:
            return None
        if not LONG <= abs(number := float(text)) < math.inf:
            return number
        value = Decimal(text)
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return int(value)
    return float(value) if isinstance(value, Real | Decimal) else None


def is_zero_led(value: Any) -> bool:
    return isinstance(value, str) and bool(_ZERO_LED.match(value.strip()))


def _is_padded(text: str) -> bool:
    """Whether it is a fraction that ends in a zero, as version 3.10 does."""
    found = _FIXED_POINT.fullmatch(text)
    return bool(found and found[1].endswith("0") and found[1].strip("0"))


def identity(value: Any, decimal: str | None = ".") -> Any:
    """A key under which 1, "1.00", "1e0" and True are one, and so are "Yes" and " yes".

    Zeros that may belong to a code, as in 042 and 3.10, keep it apart from its number.
    """
    number = exact_number(value, decimal)
    if not isinstance(value, str):
        return plain(str(value)) if number is None else number
    text = plain(value)
    if number is None or is_zero_led(text):
        return text
    digits = numeral(text, decimal) or text
    # In 1e3 or 25e-1, unlike in 3e999, nothing is lost.
    return digits if _is_padded(digits) or math.isinf(number) else number


def are_confusable(values: Iterable[Any], decimal: str | None = ".") -> bool:
    """Whether floats would make one of two values that are not the same."""
    seen: dict[float, Any] = {}
    for value in values:
        if (number := exact_number(value, decimal)) is not None:
            own = identity(value, decimal)
            if seen.setdefault(float(number), own) != own:
                return True
    return False


def are_codes(numerals: Collection[str]) -> bool:
    """Whether these different cells of a column say more than their numbers do."""
    if any(is_zero_led(text) or abs(exact_number(text) or 0) > LONG for text in numerals):
        return True
    return are_confusable(numerals)


def respellings(numerals: Iterable[str], decimal: str = ".") -> dict[str, str]:
    """Those that spell another's value, as 2.00 does that of 2, each with the shortest spelling."""
    first: dict[Any, str] = {}
    ordered = sorted(numerals, key=lambda text: (len(text), text))
    shortest = {text: first.setdefault(identity(text, decimal), text) for text in ordered}
    return {text: own for text, own in shortest.items() if own != text}


def equal_numbers(values: Iterable[Any], decimal: str = ".") -> list[Any]:
    """The first values that are one number, as 3.1 and 3.10 are. Codes such as 042 are not."""
    equal: dict[Any, list[Any]] = {}
    for value in values:
        if not is_zero_led(value) and (number := exact_number(value, decimal)):
            equal.setdefault(number, []).append(value)
    return next((same for same in equal.values() if same[1:]), [])


class Known:
    """A model's classes or levels, among which a value is found however its source spells it."""

    def __init__(self, values: Iterable[Any], decimals: str = ".") -> None:
        """`decimals` are the marks with which the known values may have been written."""
        self._exact = {value: value for value in values}
        self._alike: dict[Any, list[Any]] = {}
        self._by_number: dict[int | float, list[Any]] = {}
        for value in self._exact:
            for key in {identity(value, mark) for mark in decimals}:
                self._alike.setdefault(key, []).append(value)
            for number in {exact_number(value, mark) for mark in decimals}:
                if number is not None:
                    self._by_number.setdefault(number, []).append(value)

    def alike(self, value: Any, decimal: str | None = ".") -> Any:
        """The one that is the same value. None if there is none."""
        if value in self._exact:
            return self._exact[value]
        return self._alike.get(identity(value, decimal), [None])[-1]

    def equal(self, value: Any, decimal: str | None = ".") -> Any:
        """The only one that is the same number. None if there is none, or several."""
        number = exact_number(value, decimal)
        found = [] if number is None else self._by_number.get(number, [])
        return found[0] if len(found) == 1 else None
