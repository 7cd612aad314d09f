"""A pandas index, or a column, as the rows' names."""

from typing import Any

import numpy as np

from dacv._data.row_ids import as_ids, name_of_levels, tuple_ids
from dacv._data.sources import MemorySource, Source
from dacv._math.types import Array


def pandas_ids(values: Any) -> Array:
    """Of an index, a series or an array of pandas."""
    if getattr(values, "nlevels", 1) > 1:
        return tuple_ids([_values(values.get_level_values(i)) for i in range(values.nlevels)])
    return as_ids(_values(values))


def _values(values: Any) -> Array:
    if isinstance(values.dtype, np.dtype):
        return np.asarray(values)
    array = getattr(values, "array", values)
    if hasattr(values.dtype, "categories"):  # as objects, integers beside a NaN would be rounded
        codes, categories = np.asarray(array.codes), _values(values.dtype.categories)
        if not len(categories):
            return np.full(len(codes), None)
        return np.ma.masked_array(categories[codes], codes < 0)
    return np.asarray(array.to_numpy(object))


class _IndexSource(Source):
    def __init__(self, index: Any, first: int = 0) -> None:
        self._index, self._first, self.shape = index, first, (len(index),)

    def read(self, start: int, stop: int) -> Array:
        return pandas_ids(self._index[start - self._first : stop - self._first])

    def cut(self, start: int, stop: int) -> Source:
        part = self._index[start - self._first : stop - self._first]
        # Levels and categories would travel whole, and other objects perhaps not at all.
        if part.nlevels > 1 or part.inferred_type.startswith(("mixed", "categorical", "unknown")):
            return MemorySource(pandas_ids(part), start)
        return _IndexSource(part, start)


def index_labels(index: Any) -> tuple[Source, str | None] | None:
    """With its name. None for the default index, which only counts the rows."""
    import pandas as pd

    from dacv._data.arrays.id_sources import RowIds  # a saved model works without Dask

    name = name_of_levels(list(index.names))
    kind = getattr(index.dtype, "categories", index).inferred_type
    is_integer = kind == "integer" and not index.hasnans and _fits(index)
    if is_integer and name is None and index.equals(pd.RangeIndex(len(index))):
        return None
    return RowIds.of(_IndexSource(index), is_text=not is_integer), name


def _fits(index: Any) -> bool:
    values = getattr(index.dtype, "categories", index)
    return bool(-(2**63) <= int(values.min()) <= int(values.max()) < 2**63)
