"""Group labels and times of any type, brought to one of a few forms without loss.

A column is seen a batch at a time, so its form is the sum of its batches' forms. An array *in* a
form is int64, float64, datetime64 or objects that are `str`. A missing value is NaN, NaT or
None, and makes integers objects.
"""

import contextlib
import numbers
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

import numpy as np

from dacv._data import dates
from dacv._data.meanings import LONG, is_missing
from dacv._data.sources import in_memory
from dacv._errors import InputError
from dacv._math.types import Array

_DATE_REMEDY = (
    "Give numbers, dates, or text in ISO 8601 such as 2024-01-31 or 2024-01-31T09:30. Text that "
    "does not say which part is the day, or has a year of two digits, must be parsed first, as "
    "with pandas.to_datetime(format=)."
)


@dataclass(frozen=True)
class Form:
    """What was seen among the values of `groups` or of `time`."""

    role: str
    #: Of "int", "long" (an int64 that float64 would round), "float", "text" and `dates.UNITS`.
    kinds: frozenset[str] = frozenset()

    def __add__(self, other: Self) -> Self:
        return type(self)(self.role, self.kinds | other.kinds)

    @property
    def dtype(self) -> np.dtype[Any]:
        kinds = self.kinds
        if units := [unit for unit in dates.UNITS if unit in kinds]:
            if len(units) < len(kinds):
                raise InputError("time mixes dates with numbers. Make them all one or the other.")
            return np.dtype(f"M8[{units[-1]}]")
        if "text" in kinds or (self.role == "groups" and {"long", "float"} <= kinds):
            return np.dtype(object)
        return np.dtype(np.float64 if "float" in kinds else np.int64)

    @classmethod
    def of_type(cls, role: str, dtype: np.dtype[Any]) -> Self | None:
        """None if only the values can tell."""
        if dtype.kind in "bi" or (dtype.kind == "u" and dtype.itemsize < 8):
            kind = "int"
        elif dtype.kind == "f":
            kind = "float"
        elif role == "groups" and dtype.kind in "SUTMm":
            kind = "text"
        elif dtype.kind == "M":
            kind = dates.unit_of(dtype)
        else:
            return None
        return cls(role, frozenset([kind]))


@dataclass(frozen=True)
class Typed:
    """One batch, as its distinct values and each row's place among them if it has to be."""

    form: Form
    #: Numbers or dates of one dtype, or else objects as `_scalar` gives them.
    values: Array
    places: Array | None
    absent: Array

    @classmethod
    def of(cls, role: str, given: Any, first_row: int = 0, day_first: bool | None = None) -> Self:
        is_masked = isinstance(given, np.ma.MaskedArray)
        values = np.asarray(given.data) if is_masked else in_memory(given)
        values = (values.toarray() if hasattr(values, "toarray") else values).reshape(-1)
        absent = np.ma.getmaskarray(given).reshape(-1) if is_masked else np.zeros(len(values), bool)
        kind = values.dtype.kind
        if kind == "u" and values[~absent].max(initial=0) < 2**63:
            values, kind = values.astype(np.int64), "i"
        if kind in "bif" or (kind == "M" and role == "time"):
            form = Form.of_type(role, values.dtype)
            assert form is not None
            if kind == "i" and ((values > LONG) | (values < -LONG))[~absent].any():
                form = Form(role, frozenset(["long"]))
            absent = absent | (values != values)
            return cls(Form(role) if absent.all() else form, values, None, absent)
        # Plain text and plain integers are usual, and need not be sorted out one by one.
        types = set(map(type, values[~absent].tolist())) if kind in "OUT" else set()
        if types == {str} and role == "groups":
            words = objects(list(map(tidy, np.where(absent, "", values).tolist())))
            absent = words == ""
            form = Form(role, frozenset(() if absent.all() else ["text"]))
            return cls(form, words, np.arange(len(words)), absent)
        if types == {int}:
            with contextlib.suppress(OverflowError):
                integers = np.where(absent, 0, values).astype(np.int64)
                return cls.of(role, np.ma.masked_array(integers, absent))
        distinct, places = factorize(values, absent)
        if role == "time" and day_first is None:
            day_first = dates.is_day_first(distinct)
        scalars = [_scalar(role, value, day_first) for value in distinct]
        kinds = {_kind(value) for value in scalars if value is not None}
        if role == "time" and "text" in kinds:
            row = int(np.argmax(np.array([isinstance(v, str) for v in scalars])[places]))
            raise InputError(
                f"time is {scalars[places[row]][:40]!r} at row {first_row + row} (counting from "
                f"0), which is not a number or a date. {_DATE_REMEDY}"
            )
        absent = np.array([value is None for value in scalars], bool)[places]
        return cls(Form(role, frozenset(kinds)), objects(scalars), places, absent)

    def cast(self, form: Form | None = None) -> Array:
        """In this form, which must cover the batch's own."""
        dtype, values, places = (form or self.form).dtype, self.values, self.places
        if dtype.kind == "O":
            if places is None:
                values, places = np.unique(values, return_inverse=True)
            if self.form.kinds != {"text"}:
                values = objects(
                    [v if type(v) is str else spell_number(v) for v in values.tolist()]
                )
        elif self.absent.all():
            values, places = np.zeros(len(self.absent), dtype), None
        elif places is not None:
            values = _filled(values, dtype)
        elif dtype.kind == "M":
            values = dates.in_unit(values, dates.unit_of(dtype))
        else:
            values = (np.where(self.absent, 0, values) if self.absent.any() else values).astype(
                dtype, copy=False
            )
        values = values if places is None else values[places]
        if self.absent.any():
            values = values.astype(object if dtype.kind == "i" else dtype)
            values[self.absent] = None  # which NumPy stores as NaN or NaT
        return values


def objects(values: Any) -> Array:
    """One dimension, even if the values are tuples."""
    return np.fromiter(values, object, len(values))


def factorize(values: Array, absent: Array | None = None) -> tuple[list[Any], Array]:
    """The distinct values, with None for those under `absent`, and each row's place among them."""
    if values.dtype.kind in "Mm":  # whose `tolist` may give bare counts
        found, places = np.unique(values, return_inverse=True)
        distinct = list(found)
    else:
        items = values.tolist()
        try:
            seen = dict.fromkeys(items)
        except (TypeError, ValueError):  # lists and the like cannot be hashed
            distinct, places = items, np.arange(len(items))
        else:
            distinct, index = list(seen), dict(zip(seen, range(len(seen)), strict=True))
            places = np.fromiter(map(index.__getitem__, items), np.intp, len(items))
    if absent is None or not absent.any():
        return distinct, places
    used, places = np.unique(np.where(absent, len(distinct), places), return_inverse=True)
    return [*(distinct[place] for place in used[:-1]), None], places


def tidy(text: str) -> str:
    text = text.strip()
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.encode(errors="backslashreplace").decode())


def _filled(scalars: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind != "M":
        return np.array([0 if value is None else value for value in scalars], dtype)
    filled, own = np.zeros(len(scalars), dtype), [getattr(v, "dtype", None) for v in scalars]
    for kind in set(own) - {None}:
        at = [place for place, each in enumerate(own) if each is not None and each == kind]
        filled[at] = dates.in_unit(scalars[at].astype(kind), dates.unit_of(dtype))
    return filled


def _kind(scalar: Any) -> str:
    if isinstance(scalar, np.datetime64):
        return dates.unit_of(scalar.dtype)
    if isinstance(scalar, int):
        return "int" if abs(scalar) <= LONG else "long"
    return "float" if isinstance(scalar, float) else "text"


def _scalar(role: str, value: Any, day_first: bool | None = None) -> Any:
    """None, an int that fits int64, a float, tidy text, or for times a date."""
    if isinstance(value, bytes):
        value = decoded_text(value)
    if isinstance(value, str):
        text = tidy(str(value))
        date = dates.parse_date(text, day_first) if role == "time" else None
        return text or None if date is None else date
    if isinstance(value, tuple | list | dict | np.ndarray):
        parts = [_scalar("groups", v) for v in (value.values() if type(value) is dict else value)]
        return (
            f"({', '.join(repr(v) if isinstance(v, str) else str(spell_number(v)) for v in parts)})"
        )
    if is_missing(value):
        return None
    if isinstance(value, np.timedelta64):  # which passes for an integer
        return str(value.astype("m8[us]").item() if value == value.astype("m8[us]") else value)
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return _number(role, value)
    if role == "groups" and type(value).__name__ == "Period":
        return str(value)
    if (date := dates.as_date(value)) is not None:
        return date if role == "time" else dates.spell_date(date)
    return tidy(str(value))


def _number(role: str, value: Any) -> int | float | str:
    if isinstance(value, float | np.floating) or abs(float(value)) == np.inf:
        return float(value)
    is_whole = value == int(value)
    if is_whole and abs(int(value)) < 2**63:
        return int(value)
    if role == "time" or (not is_whole and Decimal(repr(float(value))) == value):
        return float(value)
    return str(int(value) if is_whole else value)


def decoded_text(value: bytes) -> str:
    """Bytes that are no text, such as a hash, must stay distinct."""
    try:
        text = value.decode()
    except UnicodeDecodeError:
        return f"0x{value.hex()}"
    return text if text.isprintable() else f"0x{value.hex()}"


def spell_number(number: Any) -> str | None:
    """One spelling for 1, 1.0 and True."""
    if number is None or number != number:
        return None
    return str(int(number) if not isinstance(number, float) or number.is_integer() else number)
