"""The gap before a block of the future: a number, or a duration."""

import datetime
import math
import numbers
import re
from typing import Any

import numpy as np
from dask.utils import parse_timedelta

from dacv._errors import InputError

Gap = float | np.timedelta64
_EXAMPLES = 'such as "7D" or "36h"'


def check_gap(gap: Any) -> Gap:
    value: Any = math.nan
    if isinstance(gap, np.timedelta64):
        value = math.nan if np.datetime_data(gap.dtype)[0] in ("Y", "M", "generic") else gap
    elif isinstance(gap, datetime.timedelta):
        value = np.timedelta64(gap // datetime.timedelta(microseconds=1), "us")
    elif isinstance(gap, numbers.Real) and not isinstance(gap, bool):
        value = int(gap) if isinstance(gap, numbers.Integral) else float(gap)
    # A bare "m" could be minutes or months.
    elif isinstance(gap, str) and re.fullmatch(r"\s*[\d.]+ ?(?!m\s*$)[a-z]+\s*", gap.lower()):
        try:
            seconds = parse_timedelta(re.sub(r"mins?$", "minutes", gap.strip().lower()))
            value = np.timedelta64(round(seconds * 1e6), "us")
        except (ValueError, KeyError, OverflowError):
            pass
    if not (value >= value - value):
        raise InputError(
            f"gap must be a number or a duration {_EXAMPLES}, zero or more, not {gap!r}. "
            "Months and years differ in length, so give them in days."
        )
    return value  # type: ignore[no-any-return]


def gap_in_units_of(times: np.dtype[Any], gap: Gap) -> Any:
    """What to subtract from such times. Rounding down changes no comparison of whole ticks."""
    if times.kind != "M":
        if isinstance(gap, np.timedelta64):
            raise InputError("gap is a duration, but time holds numbers. Give it in their unit.")
        return gap if times.kind == "f" else min(math.floor(gap), 2**62)
    unit = np.datetime_data(times)[0]
    tick = np.timedelta64(1, unit)  # type: ignore[call-overload]
    if isinstance(gap, np.timedelta64):
        return tick * (gap // tick)
    if gap and unit != "D":
        raise InputError(f"time holds dates and times, so gap={gap:g} needs a unit, {_EXAMPLES}.")
    return tick * math.floor(gap)
