"""The rows' names, of any type, as int64 or as objects that are `str`.

A name is spelled the same whatever its neighbours are, so batches can be brought to one form
later: text, unless all of them are integers. A missing one is empty text.
"""

import datetime
import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from dacv._data import dates
from dacv._data.forms import decoded_text, factorize, objects
from dacv._data.meanings import is_missing
from dacv._data.sources import in_memory
from dacv._errors import InputError
from dacv._math.types import Array

_NESTED = (tuple, list, dict, np.ndarray)


def as_ids(given: Any) -> Array:
    values, absent = _unmasked(given)
    kind = values.dtype.kind
    if kind in "iuf" and not absent.any() and _are_integers(values):
        return values.astype(np.int64, copy=False)
    if kind == "M":
        ids, absent = (
            np.datetime_as_string(values, "auto").astype(object),
            absent | np.isnat(values),
        )
    else:
        # Python's own floats would spell a float32 with digits that it never had.
        items = list(values) if kind in "fm" else values.tolist()
        if not _are_plain_text(items):
            items = list(map(_id, items))
            if not absent.any() and all(type(item) is int for item in items):
                return np.array(items, np.int64)
            items = list(map(str, items))
        ids = objects(items)
    ids[absent] = ""
    return ids


def as_text(ids: Array) -> Array:
    return ids if ids.dtype == object else objects(list(map(str, ids.tolist())))


def joined_ids(parts: list[Array]) -> Array:
    is_text = any(part.dtype == object for part in parts)
    return np.concatenate(list(map(as_text, parts)) if is_text else parts)


def tuple_ids(levels: list[Any]) -> Array:
    """One name from several columns, spelled as Python spells a tuple."""
    columns = []
    for level in levels:
        distinct, places = factorize(*_unmasked(level))
        columns.append(objects(list(map(_within_tuple, distinct)))[places].tolist())
    return objects([f"({', '.join(row)})" for row in zip(*columns, strict=True)])


def name_of_levels(names: list[Any]) -> str | None:
    """What to call an index, from what its levels are called."""
    return None if None in names else ", ".join(map(str, names))


def refuse_missing(ids: Array, first_row: int, name: str | None) -> None:
    if ids.dtype == object and not all(words := list(map(str.strip, ids.tolist()))):
        raise InputError(
            f"row_id{f' ({name!r})' if name else ''} is missing at row "
            f"{first_row + words.index('')} (counting from 0). Give that row a name, or choose "
            "a column that names every row."
        )


def _unmasked(given: Any) -> tuple[Array, Array]:
    if isinstance(given, np.ma.MaskedArray):
        return np.asarray(given.data).reshape(-1), np.ma.getmaskarray(given).reshape(-1)
    values = in_memory(given)
    values = (values.toarray() if hasattr(values, "toarray") else values).reshape(-1)
    return values, np.zeros(len(values), bool)


def _are_integers(values: Array) -> bool:
    if values.dtype.kind == "f":
        return bool(((values == np.trunc(values)) & (np.abs(values) < np.float64(2**53))).all())
    return int(values.max(initial=0)) < 2**63


def _are_plain_text(items: list[Any]) -> bool:
    if set(map(type, items)) != {str}:
        return False
    try:
        "".join(items).encode()
    except UnicodeEncodeError:  # half of a surrogate pair, which no store can hold
        return False
    return True


def _within_tuple(value: Any) -> str:
    name = _id(value)
    return "None" if name == "" else str(name) if isinstance(value, _NESTED) else repr(name)


def _id(value: Any) -> int | str:
    if isinstance(value, bytes):
        return decoded_text(value)
    if isinstance(value, _NESTED):
        parts = value.values() if isinstance(value, dict) else value
        return f"({', '.join(map(_within_tuple, parts))})"
    if not isinstance(value, str):
        if is_missing(value):
            return ""
        if _is_integer(value):
            return int(value) if -(2**63) <= int(value) < 2**63 else str(int(value))
        if isinstance(value, datetime.datetime) and value.tzinfo:
            return value.isoformat()
        if isinstance(value, datetime.date | np.datetime64):
            return str(np.datetime_as_string(np.asarray(dates.as_date(value)), "auto"))
    return str(value).encode(errors="backslashreplace").decode()


def _is_integer(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return abs(float(value)) < 2**53 and float(value).is_integer()
    if isinstance(value, Decimal):
        return value.as_tuple().exponent == 0
    return isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
