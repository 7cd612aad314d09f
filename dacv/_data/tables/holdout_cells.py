"""A table's column of group labels or times, read without the rounding that features may have."""

import re
from typing import Any

import numpy as np

from dacv._data.forms import Typed, objects
from dacv._data.tables.cells import MISSING_LABELS, Cells
from dacv._data.tables.kinds import plain_array
from dacv._data.tables.numbers import is_blank, parse
from dacv._math.types import Array

#: A leading zero or a plus sign is part of a label.
_INTEGER = r"(0|-?[1-9][0-9]{0,18})"
_WHOLE = re.compile(rf"{_INTEGER}(\.0)?")


def holdout_values(role: str, cells: Cells) -> Array:
    values = _typed(cells.array) if cells.decimal is None else _spelled(role, cells)
    return Typed.of(role, values, cells.first_row).cast()


def _typed(array: Any) -> Any:
    import pyarrow as pa

    extension = getattr(array.type, "extension_name", "")
    if extension.startswith("pandas."):  # periods and intervals
        return np.asarray(array.to_pandas(), object)
    if extension == "arrow.uuid":
        return objects(array.to_pylist())
    array = plain_array(array)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_integer(array.type):
        gaps = array.is_null().to_numpy(zero_copy_only=False)
        return np.ma.masked_array(array.fill_null(0).to_numpy(), gaps)
    if pa.types.is_date(array.type):
        return array.to_numpy(zero_copy_only=False).astype("M8[D]")
    if pa.types.is_nested(array.type) or pa.types.is_time(array.type):
        return objects(array.to_pylist())
    return array.to_numpy(zero_copy_only=False)


def _spelled(role: str, cells: Cells) -> Array:
    import pyarrow as pa
    import pyarrow.compute as pc

    is_integer = pc.match_substring_regex(cells.array, "^(0|-?[1-9][0-9]{0,17})$")
    if not cells.array.null_count and pc.all(is_integer).as_py():
        return np.asarray(cells.array.cast(pa.int64()))
    words, places = cells.distinct()
    read = _label if role == "groups" else _time
    return np.asarray(objects([read(word or "", cells.decimal or None) for word in words])[places])


def _label(word: str, decimal: str | None) -> Any:
    """A number only if it would be spelled so again, which keeps 007 from 7 and 1.10 from 1.1."""
    if word in MISSING_LABELS:
        return None
    text = word.replace(",", ".") if decimal == "," and "." not in word else word
    if decimal == "," and "." in word:
        return word
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    try:
        return float(text) if "." in text and repr(float(text)) == text else word
    except ValueError:
        return word


def _time(word: str, decimal: str | None) -> Any:
    if is_blank(word):
        return None
    if re.fullmatch(r"[-+]?[0-9]{1,19}", word):
        return int(word)
    number = None if ":" in word else parse(word, decimal)
    return word if number is None else number
