"""A table's group labels, times or row names, read without the rounding that features may have."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from dacv._data.forms import Typed, objects
from dacv._data.meanings import INTEGER, as_label, is_blank, parse
from dacv._data.options import ROW_ID
from dacv._data.row_ids import as_ids, tuple_ids
from dacv._data.tables.cells import Cells
from dacv._data.tables.kinds import plain_array
from dacv._data.tables.response_cells import integers
from dacv._errors import InputError
from dacv._math.types import Array


def id_values(columns: list[Cells], is_asked: bool = True) -> Array:
    """The rows' names, from one column or from the levels of an index."""
    import pyarrow as pa

    try:
        levels = [_typed_ids(c.array) if c.decimal is None else _as_written(c) for c in columns]
    except (pa.ArrowException, OverflowError, ValueError, ImportError) as error:
        if not is_asked:
            return np.full(len(columns[0].array), "", object)
        raise InputError(
            f"Column {columns[0].field.name!r} of {columns[0].source} has values that cannot "
            f"name rows ({error}). Turn them into text."
        ) from None
    return as_ids(levels[0]) if len(levels) == 1 else tuple_ids(levels)


def _typed_ids(array: Any) -> Any:
    return objects(array.to_pylist()) if getattr(array.type, "tz", None) else _typed(array)


def _as_written(cells: Cells) -> Array:
    """Integers only if they would be spelled so again."""
    import pyarrow as pa
    import pyarrow.compute as pc

    text = pc.utf8_trim_whitespace(cells.array.fill_null(""))
    # The parser misses quotes that follow a space.
    is_quoted = pc.match_substring_regex(cells.array, r'(?s)^\s+".*"\s*$').fill_null(False)
    if pc.any(is_quoted).as_py():
        text = pc.if_else(is_quoted, pc.utf8_slice_codeunits(text, 1, -1), text)
    if pc.all(pc.match_substring_regex(text, f"^{INTEGER}$")).as_py():
        with suppress(pa.ArrowInvalid):  # too long
            return np.asarray(text.cast(pa.int64()))
    return np.asarray(text.to_numpy(zero_copy_only=False))


def holdout_values(role: str, cells: Cells, day_first: bool | None = None) -> Array:
    if role == ROW_ID:
        return id_values([cells])
    values = _typed(cells.array) if cells.decimal is None else _spelled(role, cells)
    return Typed.of(role, values, cells.first_row, day_first).cast()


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
        absent = array.is_null().to_numpy(zero_copy_only=False)
        return np.ma.masked_array(array.fill_null(0).to_numpy(), absent)
    if pa.types.is_date(array.type):
        return array.to_numpy(zero_copy_only=False).astype("M8[D]")
    if pa.types.is_nested(array.type) or pa.types.is_time(array.type):
        return objects(array.to_pylist())
    return array.to_numpy(zero_copy_only=False)


def _spelled(role: str, cells: Cells) -> Array:
    if (whole := integers(cells)) is not None:
        return whole
    words, places = cells.distinct()
    read = as_label if role == "groups" else _time
    return np.asarray(objects([read(word or "", cells.decimal or None) for word in words])[places])


def _time(word: str, decimal: str | None) -> Any:
    if is_blank(word):
        return None
    if re.fullmatch(r"[-+]?[0-9]{1,19}", word):
        return int(word)
    number = None if ":" in word else parse(word, decimal)
    return word if number is None else number
