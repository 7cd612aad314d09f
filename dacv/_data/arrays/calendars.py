"""Counts of a unit since a reference date, as the CF conventions store dates."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._errors import require
from dacv._math.types import Array

_SECOND = 10**9
_DAY = 86_400 * _SECOND
#: Nanoseconds, by each spelling in the singular. Months and years have no fixed length.
_STEPS = {
    word: step
    for words, step in {
        "day d": _DAY,
        "hour hr h": 3600 * _SECOND,
        "minute min": 60 * _SECOND,
        "second sec s": _SECOND,
        "millisecond millisec msec ms": 10**6,
        "microsecond microsec us": 1000,
        "nanosecond ns": 1,
    }.items()
    for word in words.split()
}
_REFERENCE = re.compile(
    r"(-?\d{1,6})-(\d\d?)-(\d\d?)(?:[T ]+(\d\d?)(?::(\d\d?)(?::(\d\d?)(?:\.(\d*))?)?)?)?"
    r"\s*(?:Z|UTC|GMT|([-+]?)(\d\d?)(?::?(\d\d))?)?",
    re.IGNORECASE,
)
#: These are Julian until the Gregorian calendar begins, on the day after 4 October 1582.
_MIXED = ("standard", "gregorian")
_REFORM = (1582, 10, 15)
_LIMIT = 2**63 - 1


def _days_from_1970(year: int, month: int, day: int, calendar: str) -> int:
    if calendar in _MIXED and (year, month, day) < _REFORM:
        if not (year and 1 <= month <= 12 and 1 <= day <= 31) or (year, month, day) > (1582, 10, 4):
            raise ValueError("there is no such date")
        # That calendar has no year 0. Years are counted from March, so that a leap day comes last.
        year, month = divmod(12 * (year + (year < 0)) + month - 3, 12)
        return 365 * year + year // 4 + (153 * month + 2) // 5 + day - 719_471
    return int(np.datetime64(f"{year:04}-{month:02}-{day:02}").astype(np.int64))


def _nanoseconds_from_1970(reference: str, calendar: str) -> int:
    if not (match := _REFERENCE.fullmatch(reference)):  # xarray takes whatever pandas does
        stamp = require("pandas", "tables", f"Reading times since {reference}").Timestamp(reference)
        if not (match := _REFERENCE.fullmatch(stamp.isoformat())):
            raise ValueError("there is no such date")
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    fraction, sign, zone_hours, zone_minutes = (part or "" for part in match.groups()[6:])
    zone = int(f"{sign}1") * (60 * int(zone_hours or 0) + int(zone_minutes or 0))
    clock = (60 * (60 * hour + minute - zone) + second) * _SECOND + int(fraction.ljust(9, "0")[:9])
    return _days_from_1970(year, month, day, calendar) * _DAY + clock


@dataclass(frozen=True)
class Clock:
    """Its step and its start, from 1970, are in NumPy's `unit`."""

    unit: str
    step: int
    start: int

    @classmethod
    def of(cls, units: str, calendar: str) -> Self | None:
        """None unless the counts stand for days that took place."""
        match, calendar = re.fullmatch(r"\s*(\w+)\s+since\s+(.*?)\s*", units), calendar.lower()
        if not match or calendar not in (*_MIXED, "proleptic_gregorian"):
            return None
        word = match[1].lower()
        try:
            step = _STEPS.get(word) or _STEPS[word.removesuffix("s")]
            start = _nanoseconds_from_1970(match[2], calendar)
        except (KeyError, ValueError):
            return None
        # Nanoseconds reach only from 1678 to 2262, so they are kept for times that need them.
        if step == 1 or (start % 1000 and abs(start) < _LIMIT):
            return cls("ns", step, start)
        return cls("us", step // 1000, start // 1000)

    def dates(self, counts: Array) -> Array:
        """Raises OverflowError for one that the unit cannot hold."""
        # xarray writes a missing date as the least integer, and names no fill value.
        absent = counts == -_LIMIT - 1 if counts.dtype == np.int64 else np.isnan(counts)
        counts = np.where(absent, 0, counts)
        whole, part = counts, np.zeros(counts.shape, np.int64)
        if counts.dtype.kind == "f":
            whole = np.floor(counts.astype(np.float64))
            with np.errstate(invalid="ignore"):  # an infinity is refused below
                part = np.rint((counts - whole) * self.step).astype(np.int64)
        present = whole[~absent]
        for count in (present.min(), present.max()) if present.size else ():
            if abs(int(count) * self.step + self.start) > _LIMIT - self.step:
                raise OverflowError(count)
        # The sum is in range, so it is right even if its terms wrap around.
        start = (self.start + _LIMIT + 1) % 2**64 - _LIMIT - 1
        dates = (whole.astype(np.int64) * self.step + part + start).astype(f"M8[{self.unit}]")
        dates[absent] = np.datetime64("NaT", "us")
        return np.asarray(dates)
