"""The levels of a column that is one-hot encoded, and the signs that it is no category."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dacv._data.meanings import (
    Known,
    equal_numbers,
    exact_number,
    is_blank,
    is_marker,
    is_missing,
    is_unlabelled,
    is_zero_led,
    respellings,
)
from dacv._data.names import listed, lookalikes, plain
from dacv._data.tables.cells import Cells
from dacv._data.tables.numbers import could_be_number
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array

MAX_LEVELS = 100_000
MISSING_LEVEL, _MIDNIGHT = "(missing)", " 00:00:00"
_AMOUNT = r"[-+−(]?\s*\d[\d.,'’ ]*\s*[km]?\)?"
_CURRENCY = r"([a-z]{0,3}[$€£¥₹₩₽₺₪]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|sek|nok|dkk|pln|kr\.?|zł)"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
#: What a column looks like if most of its levels match, and what to do about it.
_DISGUISES = [
    (
        rf"({_DAY})([ t].*)?",
        "dates",
        "Turn it into numbers, such as days since a start or the month",
    ),
    (
        rf"[-+−(]?\s*{_CURRENCY}\s*{_AMOUNT}|{_AMOUNT}\s*{_CURRENCY}\)?",
        "money",
        "Remove the currency sign",
    ),
    (rf"{_AMOUNT}\s*%\)?", "percentages", "Remove the percent sign"),
]


def level_name(value: Any) -> str:
    """One spelling for a category, whatever its spaces, letter case or numeric type."""
    if type(value) is int:  # codes come in hundreds, and have only one spelling
        return str(value)
    if is_missing(value):
        return MISSING_LEVEL
    text = plain(str(value))
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdecimal() else text


class KnownLevels:
    """A model's levels. Its own table may have held the same values with other types."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = frozenset(names)

    @cached_property
    def _known(self) -> Known:
        return Known(sorted(self._names), decimals=".,")

    @cached_property
    def _are_numbers(self) -> bool:
        return all(map(could_be_number, self._names - {MISSING_LEVEL}))

    def find(self, value: Any, decimal: str | None = None) -> str | None:
        """None if it is new. `decimal` is as `Cells` has it."""
        name = level_name(value)
        for alias in (name, name + _MIDNIGHT, name.removesuffix(_MIDNIGHT)):
            if alias in self._names:
                return alias
        if isinstance(value, str) and is_blank(value):
            is_absent = self._are_numbers or (decimal is not None and is_unlabelled(value))
            return MISSING_LEVEL if is_absent and MISSING_LEVEL in self._names else None
        value, mark = value if isinstance(value, Real) else name, decimal or "."
        if exact_number(value, mark) is None:
            return None
        found: str | None = self._known.alike(value, mark)
        if found is None and not is_zero_led(value):
            found = self._known.equal(value, mark)
            if is_zero_led(found) and isinstance(value, str):  # only a number loses its zeros
                return None
        return found


@dataclass
class Levels:
    """Learnt from every batch before any is encoded."""

    column: str
    #: Those of a fitted model, if these rows are to be predicted.
    fitted: frozenset[str] | None = None
    #: Whether it is meant to have many levels, as the factor of a random effect is.
    may_be_many: bool = False
    #: Whether the first level is a base, so that categories keep their order, with missing last.
    is_ordered: bool = False
    names: list[str] = field(default_factory=list)
    #: How the table wrote each level whose name differs from that.
    written: dict[str, str] = field(default_factory=dict)
    _order: list[str] = field(default_factory=list)
    _spellings: dict[str, set[str]] = field(default_factory=dict)
    _codes: dict[str, int] = field(default_factory=dict)
    #: The decimal mark of a text table, which is empty if it has none. None for typed values.
    _decimal: str | None = None

    @cached_property
    def _known(self) -> KnownLevels | None:
        return KnownLevels(self.fitted) if self.fitted else None

    def _name(self, value: Any, decimal: str | None) -> str:
        return (self._known and self._known.find(value, decimal)) or level_name(value)

    def copy(self) -> "Levels":
        """One that can learn more without changing this."""
        return replace(self, _spellings={k: set(seen) for k, seen in self._spellings.items()})

    def learn(self, cells: Cells) -> None:
        values = cells.distinct()[0]
        if self.is_ordered and not self._order:
            self._order = list(map(level_name, cells.categories()))
        self._decimal = self._decimal or cells.decimal
        for value in values:
            seen = self._spellings.setdefault(name := self._name(value, cells.decimal), set())
            if isinstance(value, str) and name != MISSING_LEVEL:
                seen.add(" ".join(value.split()))
        if len(self._spellings) > MAX_LEVELS:
            raise InputError(
                f"Column {self.column!r} has over {MAX_LEVELS:,} different values, too many to "
                "encode. If it is an identifier, leave it out with drop= (--drop)."
            )

    def fits_with(self, other: "Levels") -> bool:
        """Whether the levels of both are few enough."""
        new = sum(name not in self._spellings for name in other._spellings)
        return len(self._spellings) + new <= MAX_LEVELS

    def absorb(self, other: "Levels") -> None:
        self._order, self._decimal = self._order or other._order, self._decimal or other._decimal
        for name, seen in other._spellings.items():
            self._spellings.setdefault(name, set()).update(seen)

    def finish(self, n_rows: int) -> list[DacvWarning]:
        aliases = self._aliases() if self.fitted is None else {}
        for alias, name in aliases.items():
            seen = self._spellings.pop(alias)
            self._spellings.setdefault(name, set()).update(() if name == MISSING_LEVEL else seen)
        self.names = sorted(self._spellings)
        if self.is_ordered:
            place = {name: at for at, name in enumerate(self._order)} | {MISSING_LEVEL: np.inf}
            self.names.sort(key=lambda name: place.get(name, len(place)))
            self._order = []
        self._codes = {name: code for code, name in enumerate(self.names)}
        self._codes |= {alias: self._codes[name] for alias, name in aliases.items()}
        first = {name: min(seen) for name, seen in sorted(self._spellings.items()) if seen}
        self.written = {name: text for name, text in first.items() if text != name}
        warnings, self._spellings = list(map(DacvWarning, self._doubts(n_rows))), {}
        return warnings

    def _aliases(self) -> dict[str, str]:
        """The names that are other spellings of a level, as 2.00 is of 2, each with that level."""
        words = [name for name, seen in self._spellings.items() if seen]
        filled = [name for name in self._spellings if name != MISSING_LEVEL and not is_blank(name)]
        if not (words and filled and all(map(could_be_number, filled))):
            return {}
        aliases = {w: MISSING_LEVEL for w in words if self._decimal is not None and is_marker(w)}
        return aliases | respellings(filled, self._decimal or ".")

    def _lookalikes(self) -> list[str]:
        """As the table wrote them."""
        words = [min(seen) for _, seen in sorted(self._spellings.items()) if seen]
        return equal_numbers(self.names if words else (), self._decimal or ".") or lookalikes(words)

    def codes(self, cells: Cells) -> Array:
        values, places = cells.distinct()
        try:
            return np.asarray(
                np.array([self._codes[self._name(v, cells.decimal)] for v in values], np.int32)[
                    places
                ]
            )
        except KeyError:
            raise InputError(
                f"{cells.source} changed while it was being read. Run again."
            ) from None

    def _doubts(self, n_rows: int) -> Iterator[str]:
        if merged := next((s for _, s in sorted(self._spellings.items()) if len(s) > 1), None):
            yield (
                f"In column {self.column!r}, values such as {listed(sorted(merged))} are taken "
                "as one level. If they differ in meaning, recode them."
            )
        if self.fitted is None and (alike := self._lookalikes()):
            yield (
                f"In column {self.column!r}, values such as {listed(alike)} are spelled almost "
                "alike, and are taken as different levels. If they are one, spell them the same."
            )
        if self.fitted is None and (disguise := self._disguise(n_rows)):
            looks, example, remedy = disguise
            yield (
                f"Column {self.column!r} looks like {looks} (such as {example!r}), and was one-hot "
                f"encoded as {len(self.names):,} unrelated levels. {remedy}, or leave it out with "
                "drop= (--drop)."
            )

    def _disguise(self, n_rows: int) -> tuple[str, str, str] | None:
        names = [name for name in self.names if name != MISSING_LEVEL]
        some = names[:: max(1, len(names) // 200)]
        for pattern, looks, remedy in _DISGUISES:
            matches = [name for name in some if re.fullmatch(pattern, name)]
            if len(matches) >= max(2, 0.8 * len(some)):
                return looks, matches[0], remedy
        measured = [name for name in some if re.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?", name)]
        if len(names) > 20 and len(measured) > len(some) / 2:
            return "measurements", measured[0], "Store it as numbers"
        is_many = len(names) > max(n_rows / 2, 20) or len(names) >= max(0.9 * n_rows, 10)
        if is_many and not self.may_be_many:
            return "an identifier", names[0], "Merge its values into fewer"
        return None
