"""Dates of every origin as `datetime64` in UTC, in one of three units."""

import datetime
import re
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


def parse_date(text: str) -> np.datetime64 | None:
    """None unless it is in ISO 8601. A time without a zone is taken to be in UTC."""
    if not (match := _ISO.fullmatch(text)):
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
