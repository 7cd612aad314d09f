"""Dates of every origin as `datetime64` in UTC, in one of three units."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dacv._errors import InputError
from dacv._math.types import Array

#: Coarsest first, with the words by which CF attributes name them.
UNITS = {"D": "days", "us": "microseconds", "ns": "nanoseconds"}
_ISO = re.compile(
    r"(\d{4}-\d\d(?:-\d\d)?)(?:[T ](\d\d(?::\d\d(?::\d\d(?:\.(\d{1,9}))?)?)?)"
    r" ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?)?"
)
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTHS = {"sept": 9} | {
    word: number for number, name in enumerate(_MONTH_NAMES, 1) for word in (name, name[:3])
}
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"


def _with_clock(date: str) -> re.Pattern[str]:
    weekday = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    clock = r"(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d{1,9})?)?) ?(?:(?P<half>[ap])m)?"
    zone = r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)?"
    return re.compile(rf"{weekday}{date}(?:(?:[T:]|,? +){clock}{zone})?", re.IGNORECASE | re.ASCII)


_YEAR_LAST = _with_clock(rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark){_YEAR}")
_PLAIN_DATES = [
    _with_clock(rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){_DAY}"),
    _with_clock(rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}"),
    _with_clock(rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*{_YEAR}"),
    _with_clock(rf"{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}"),
    _with_clock(rf"{_MONTH}[-/, ]+{_YEAR}"),
    _with_clock(rf"{_YEAR}/(?P<month>\d\d)"),
]


def unit_of(dtype: np.dtype[Any]) -> str:
    """The coarsest of `UNITS` that holds every value of this type."""
    unit = np.datetime_data(dtype)[0]
    if unit in ("generic", "Y", "M", "W", "D"):
        return "D"
    return "us" if unit in ("h", "m", "s", "ms", "us") else "ns"


def in_unit(dates: Array, unit: str) -> Array:
    """NumPy's own cast wraps around in silence."""
    cast = dates.astype(f"M8[{unit}]", copy=False)
    if cast.dtype != dates.dtype:
        wrapped = (cast.astype("M8[D]") != dates.astype("M8[D]")) & ~np.isnat(dates)
        if wrapped.any():
            raise InputError(
                f"The date {dates[wrapped][0]} is too far off to be counted in {UNITS[unit]}, as "
                "its column must be. Correct it, or round the times."
            )
    return cast


def as_date(value: Any) -> np.datetime64 | None:
    """None for an object that is no date. A period is its first moment."""
    if isinstance(value, np.datetime64):
        return value
    if type(value).__name__ == "Period":
        is_days = value.asfreq("D", "start").start_time == value.start_time and (
            value.end_time - value.start_time > datetime.timedelta(hours=23)
        )
        return as_date(value.start_time.date() if is_days else value.start_time)
    if isinstance(value, datetime.datetime):
        if getattr(value, "nanosecond", 0):
            stamp: Any = value
            return np.datetime64(int(stamp.value), "ns")
        shift = value.utcoffset() or datetime.timedelta()
        return np.datetime64(value.replace(tzinfo=None), "us") - np.timedelta64(shift)
    return np.datetime64(value, "D") if isinstance(value, datetime.date) else None


def ends_with_year(text: str) -> bool:
    """Whether it is like 01/02/2024, which may have its day or its month first."""
    return bool(_YEAR_LAST.fullmatch(text.strip()))


def is_day_first(cells: Iterable[Any]) -> bool | None:
    """What the first date such as 25/01/2024 proves of its column. None if there is none."""
    for cell in cells:
        if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(cell.strip())):
            first, second = int(match["first"]), int(match["second"])
            if (first > 12) != (second > 12):
                return first > 12
    return None


def _in_iso(text: str, day_first: bool | None) -> str | None:
    """None unless it has just one reading."""
    if match := _YEAR_LAST.fullmatch(text):
        day, month = match["first"], match["second"]
        if day_first is None and int(day) != int(month):
            return None
        day, month = (day, month) if day_first else (month, day)
    elif match := next(filter(None, (form.fullmatch(text) for form in _PLAIN_DATES)), None):
        day, month = match.groupdict().get("day") or "1", match["month"]
    else:
        return None
    number = int(month) if month.isdecimal() else _MONTHS.get(month.casefold(), 0)
    date = f"{match['year']}-{number:02}-{int(day):02}"
    if not match["hour"]:
        return date
    hour = int(match["hour"])
    if half := match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half.casefold() == "p")
    return f"{date}T{hour:02}{match['rest']}{(match['zone'] or '').upper().replace('GMT', 'Z')}"


def parse_date(text: str, day_first: bool | None = None) -> np.datetime64 | None:
    """None unless it has just one reading. A time without a zone is taken to be in UTC."""
    if not (match := _ISO.fullmatch(text) or _ISO.fullmatch(_in_iso(text, day_first) or "")):
        return None
    day, clock, _, sign, hours, minutes = match.groups()
    try:
        date = np.datetime64(f"{day}T{clock}" if clock else day)
    except ValueError:
        return None
    if not sign:
        return date
    return date - np.timedelta64(int(sign + "1") * (60 * int(hours) + int(minutes or 0)), "m")


def spell_date(date: np.datetime64) -> str:
    """The shortest ISO 8601 text, which does not depend on the unit."""
    day = date.astype("M8[D]")
    return str(day if day == date else np.datetime_as_string(date, unit="auto"))
