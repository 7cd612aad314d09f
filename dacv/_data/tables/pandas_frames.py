"""pandas columns as Arrow arrays. Arrow's own conversion refuses much of what frames hold."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dacv._data.forms import Typed
from dacv._data.meanings import is_missing
from dacv._data.names import plain
from dacv._data.options import ROW_ID, ReadOptions
from dacv._data.tables.kinds import Column, Kind
from dacv._data.tables.pandas_labels import pandas_ids
from dacv._data.tables.parts import Parts, holdouts_among
from dacv._data.tables.pieces import HeldPiece
from dacv._data.tables.plain_cells import typed_objects
from dacv._errors import InputError, require
from dacv._math.types import Array, Block

DESCRIPTION = "The data frame"


def is_sparse(frame: Any) -> bool:
    sparse = [getattr(kind, "fill_value", 1) == 0 for kind in frame.dtypes]
    return 2 * sum(sparse) > len(sparse)


def with_named_index(frame: Any, options: ReadOptions) -> Any:
    """Levels of the index that an option names become columns."""
    named = options.named
    levels = [name for name in frame.index.names if name in named and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _is_plain(kind: Any) -> bool:
    kind = kind.subtype if hasattr(kind, "fill_value") else kind
    return isinstance(kind, np.dtype) and kind.kind in "biuf" and kind.isnative


def are_plain(frame: Any) -> bool:
    return all(map(_is_plain, frame.dtypes))


def plain_matrix(frame: Any, options: ReadOptions) -> tuple[Parts, Block] | None:
    """X where its columns are all NumPy's numbers, and so need no copy, no typing and no Arrow."""
    columns = [
        Column(str(name), Kind.NUMBER if _is_plain(kind) else Kind.TEXT)
        for name, kind in frame.dtypes.items()
    ]
    try:
        parts = Parts.choose(DESCRIPTION, columns, options)
    except InputError:
        if all(column.kind is Kind.NUMBER for column in columns):
            raise
        return None  # what was taken for text may be numbers
    if parts.encoded or (
        options.formula and options.formula.codings and np.dtype(bool) in set(frame.dtypes)
    ):
        return None
    chosen = frame.iloc[:, parts.numeric]
    if all(getattr(kind, "fill_value", 1) == 0 for kind in chosen.dtypes):
        return parts, chosen.sparse.to_coo().tocsr()
    return parts, chosen.to_numpy(
        np.float32 if set(chosen.dtypes) == {np.dtype(np.float32)} else np.float64
    )


def plain_values(series: Any) -> Array | None:
    """Numbers or labels that need no typing, with None wherever one is missing."""
    from pandas.api.types import infer_dtype

    if _is_plain(series.dtype):
        return np.asarray(series)
    if infer_dtype(series) not in ("string", "categorical", "boolean", "integer", "floating"):
        return None
    values = np.array(series.astype(object))
    values[np.asarray(series.isna())] = None
    return values


def exact_values(values: Any) -> Array:
    """A series, an index or an array of pandas, with no integer rounded and dates in UTC."""
    import pandas as pd

    if isinstance(values, pd.MultiIndex):
        return np.asarray(values.to_numpy())
    series = pd.Series(values, dtype=values.dtype, copy=False)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, categories = np.asarray(series.cat.codes), exact_values(series.cat.categories)
        if not len(categories):
            return np.full(len(codes), None)
        return np.ma.masked_array(categories[codes], codes < 0)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series)
    return np.ma.masked_array(series.array.to_numpy(object), np.asarray(series.isna()))


def pandas_piece(
    frame: Any, description: str = DESCRIPTION, options: ReadOptions | None = None
) -> HeldPiece:
    pa = require("pyarrow", "tables", "A data frame that holds more than plain numbers")
    options = options or ReadOptions()
    roles = holdouts_among(list(map(str, frame.columns)), options)

    def convert(name: str, column: Any) -> Any:
        if roles.get(name) == ROW_ID:
            return pa.array(pandas_ids(column))
        if name in roles and column.dtype.kind == "O":
            return pa.array(Typed.of(roles[name], exact_values(column)).cast(), from_pandas=True)
        if column.dtype == object and _may_be_encoded(name, options) and _has_tuples(column):
            return _as_text(pa, column)
        return _as_arrow(pa, column)

    arrays = [convert(str(name), column) for name, column in frame.items()]
    fields = [
        pa.field(str(name), array.type) for name, array in zip(frame.columns, arrays, strict=True)
    ]
    return HeldPiece(description, fields, arrays)


def _may_be_encoded(name: str, options: ReadOptions) -> bool:
    named = options.model.encoded if options.model else options.one_hot_columns
    return options.one_hot or plain(name) in map(plain, named)


def _has_tuples(column: Any) -> bool:
    """Unlike a list, a tuple can be a category."""
    kinds = set(map(type, column.to_numpy()))
    return any(issubclass(kind, tuple) for kind in kinds) and all(
        issubclass(kind, Hashable) for kind in kinds
    )


def _as_arrow(pa: Any, column: Any) -> Any:
    import pandas as pd

    kind = column.dtype
    if isinstance(kind, pd.SparseDtype):
        return _as_arrow(pa, column.sparse.to_dense())
    if isinstance(kind, pd.CategoricalDtype):
        categories = _as_arrow(pa, pd.Series(kind.categories))
        if pa.types.is_nested(categories.type):
            categories = pa.array(list(map(str, kind.categories)))
        codes = np.asarray(column.cat.codes)
        categories = categories.combine_chunks() if hasattr(categories, "chunks") else categories
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), categories)
    if isinstance(kind, pd.PeriodDtype | pd.IntervalDtype):
        return _as_text(pa, column.astype(object))
    if isinstance(kind, np.dtype) and kind.kind in "iuf":
        values = np.asarray(column)
        return pa.array(
            values.astype(kind.newbyteorder("=") if kind.itemsize <= 8 else float, copy=False)
        )
    try:
        array = pa.array(column, from_pandas=True)
        # Arrow takes the first object's type for all, and would cut the times off mixed dates.
        is_guessed = column.dtype == object and (
            pa.types.is_binary(array.type) or pa.types.is_temporal(array.type)
        )
        if not is_guessed or len(set(map(type, column.dropna()))) == 1:
            return array
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        pass
    return _mixed(pa, column.astype(object))


def _mixed(pa: Any, column: Any) -> Any:
    """Objects of several types, or of one that Arrow lacks."""
    given = list(column)
    present = [v for v in given if v is not None]
    if present and all(type(v) is int and abs(v) < 10**38 for v in present):  # floats would round
        return pa.array(given, pa.decimal128(38, 0))
    kind, values = typed_objects(given)
    if kind is Kind.VECTOR:
        return pa.array(values, pa.list_(pa.float64()))
    if kind is Kind.NESTED:
        return pa.nulls(len(column), pa.struct([("object", pa.null())]))
    return pa.array(values) if kind is Kind.NUMBER else _as_text(pa, column)


def _as_text(pa: Any, column: Any) -> Any:
    words = (None if is_missing(v) else str(v).encode(errors="backslashreplace") for v in column)
    return pa.array(list(words), pa.string())
