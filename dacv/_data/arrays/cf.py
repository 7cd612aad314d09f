"""The CF attributes by which NetCDF and xarray store values as other values."""

import base64
import math
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dacv._data.arrays.calendars import Clock
from dacv._data.dates import UNITS
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._errors import InputError, require
from dacv._math.types import Array

ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "dtype",
    "units",
    "calendar",
)
#: What NetCDF leaves in a float that was never written, unless `_FillValue` names another.
NETCDF_FILL = 9.969209968386869e36
_SINCE = re.compile(r"\s*\w+\s+since\s+-?\d")


@dataclass(frozen=True)
class Encoding:
    """What an array's attributes say about its stored values."""

    #: Stored values that stand for a missing one.
    markers: tuple[Any, ...]
    #: The attributes that xarray must apply.
    packing: dict[str, Any]
    is_boolean: bool
    #: Of dates or durations; None for anything else.
    time_units: str | None
    calendar: str

    @classmethod
    def of(cls, name: str, attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> Self:
        given = {key: _items(attributes.get(key)) for key in ATTRIBUTES}
        units, kind, unsigned = (
            "".join(map(str, given[key])) for key in ("units", "dtype", "_Unsigned")
        )
        is_number = dtype.kind in "iuf"
        packing = _scaling(name, given) if is_number else {}
        if (dtype.kind, unsigned.lower()) in (("i", "true"), ("u", "false")):
            packing["_Unsigned"] = unsigned.lower()
        markers = (
            _as_stored(value, dtype, "_Unsigned" in packing)
            for value in given["_FillValue"] + given["missing_value"]
        )
        # Like xarray, take units such as "days" alone for those of an ordinary measurement.
        is_time = is_number and (_SINCE.match(units) or kind.startswith("timedelta64"))
        return cls(
            tuple(dict.fromkeys(marker for marker in markers if marker is not None)),
            packing,
            is_number and kind == "bool",
            (units or kind) if is_time else None,
            "".join(map(str, given["calendar"])) or "standard",
        )

    def changes(self) -> list[str]:
        """In words, whatever makes a stored value differ from the value that it stands for."""
        found = [f"the missing value {marker}" for marker in self.markers]
        found += [f"{key}={value}" for key, value in self.packing.items()]
        return found + ([f"times in {self.time_units!r}"] if self.time_units else [])

    def decode(self, stored: Array) -> Any:
        values = _unpacked(stored, self.packing) if self.packing else stored
        values = values.astype(bool) if self.is_boolean else values
        # Masked here, as xarray may be absent, and would narrow small integers to float32.
        mask = np.zeros(stored.shape, bool)
        for marker in self.markers:
            is_bytes = stored.dtype.kind == "S"
            mask |= stored == (marker.encode() if is_bytes else marker)
        return np.ma.masked_array(values, mask) if mask.any() else values


def _items(value: Any) -> list[Any]:
    """NetCDF keeps every attribute as an array, and its text as bytes."""
    items = value if isinstance(value, list | tuple) else np.ravel(value)
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else item
        for item in items
        if isinstance(item, str | bytes | int | float | np.number | np.bool_)
    ]


def _scaling(name: str, given: dict[str, list[Any]]) -> dict[str, Any]:
    scaling = {}
    for key in ("scale_factor", "add_offset"):
        if not given[key]:
            continue
        value = given[key][0]
        if len(given[key]) > 1 or not math.isfinite(_number(value)):
            raise InputError(
                f"The {key} of {name} is {', '.join(map(str, given[key][:5]))}, and must be one "
                "finite number. Correct the attribute, or unpack the array and pass that."
            )
        # xarray unpacks into the type of the attribute, which must not be an integer.
        scaling[key] = value if isinstance(value, np.float32) else _number(value)
    is_identity = scaling.get("scale_factor", 1) == 1 and scaling.get("add_offset", 0) == 0
    return {} if is_identity else scaling


def _number(value: Any) -> float:
    """NaN if it is none."""
    try:
        if isinstance(value, str) and value.endswith("="):  # how xarray puts a float in JSON
            return float(struct.unpack("<d", base64.b64decode(value))[0])
        return float(value)
    except (ValueError, struct.error):
        return math.nan


def _as_stored(marker: Any, dtype: np.dtype[Any], either_sign: bool) -> Any:
    """The marker as the array would hold it, or None if there is nothing to look for."""
    if dtype.kind in "OSTU":
        return str(marker) if isinstance(marker, str) and marker else None
    number = _number(marker)
    if dtype.kind == "f" and not math.isnan(number):
        with np.errstate(over="ignore"):
            return dtype.type(number)  # 1e20 is another number in float32
    if dtype.kind not in "iu" or not number.is_integer():
        return None
    whole = int(marker if isinstance(marker, int | np.integer) else number)
    if either_sign:  # writers spell the same byte as -1 or as 255
        least = int(np.iinfo(dtype).min)
        return (whole - least) % 256**dtype.itemsize + least
    return whole


def _unpacked(stored: Array, packing: dict[str, Any]) -> Array:
    xarray = require("xarray", "tables", f"Reading an array that has {' and '.join(packing)}")
    axes = [f"axis{axis}" for axis in range(stored.ndim)]
    dataset = xarray.Dataset({"band": (axes, stored, dict(packing))})
    return np.asarray(xarray.decode_cf(dataset)["band"].values)


class _Decoded(Source):
    def __init__(self, stored: Source, encoding: Encoding) -> None:
        self._stored, self._encoding = stored, encoding
        self.shape, self.is_stored = stored.shape, stored.is_stored
        self.dtype = encoding.decode(np.empty(0, stored.dtype)).dtype

    def read(self, start: int, stop: int) -> Any:
        return self._encoding.decode(self._stored.read(start, stop))

    def cut(self, start: int, stop: int) -> Source:
        return self if self.is_stored else MemorySource(in_memory(self.read(start, stop)), start)

    def chunk_edges(self) -> Array | None:
        return self._stored.chunk_edges()

    def check_access(self) -> None:
        self._stored.check_access()


class _Times(_Decoded):
    """Dates. Those that count whole units from 1970, as converted data does, keep that unit."""

    def __init__(self, name: str, stored: Source, encoding: Encoding) -> None:
        super().__init__(stored, encoding)
        self.name, self.units = name, encoding.time_units
        own = {f"{word} since 1970-01-01": unit for unit, word in UNITS.items()}
        is_plain = self.dtype == np.int64 and encoding.calendar == "proleptic_gregorian"
        self._unit = own.get(self.units or "") if is_plain else None
        self._clock = Clock.of(self.units or "", encoding.calendar)
        self.dtype = np.dtype(f"M8[{self._unit or (self._clock.unit if self._clock else 'ns')}]")

    def read(self, start: int, stop: int) -> Any:
        counts = super().read(start, stop)
        absent, counts = np.ma.getmaskarray(counts), np.ma.filled(counts, 0)
        dates = counts.astype(self.dtype) if self._unit else self._dates(counts)
        dates[absent] = np.datetime64("NaT", "ns")
        return dates

    def _dates(self, counts: Array) -> Array:
        if self._clock:
            with suppress(OverflowError):
                return self._clock.dates(counts)
        raise InputError(
            f"{self.name} is stored as {self.units!r} in the {self._encoding.calendar} "
            "calendar, which gives no ordinary dates. Pass the stored numbers as an array."
        )


def refuse_times(source: Source) -> None:
    """For a source that must hold numbers."""
    if isinstance(source, _Times):
        raise InputError(
            f"{source.name} holds dates or durations, stored as {source.units!r}. Open it with "
            "xarray, convert them to numbers in a unit that you choose, and pass those."
        )


def decoded(name: str, stored: Source, encoding: Encoding) -> Source:
    """The values that the stored ones stand for, with the missing ones masked."""
    if encoding.time_units:
        return _Times(name, stored, encoding)
    return _Decoded(stored, encoding) if encoding.changes() or encoding.is_boolean else stored


class CharacterSource(Source):
    """Text as NetCDF stores it: one row of single bytes for each value."""

    def __init__(self, stored: Source) -> None:
        self._stored, self.is_stored = stored, stored.is_stored
        self.shape, self.dtype = stored.shape[:1], np.dtype(object)

    def read(self, start: int, stop: int) -> Any:
        rows = self._stored.read(start, stop)
        words = [row.tobytes().rstrip(b"\0").decode(errors="replace") for row in rows]
        return np.array(words, object)

    def check_access(self) -> None:
        self._stored.check_access()
