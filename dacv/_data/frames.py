"""pandas and Dask data frames."""

from functools import partial
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.lazy import DaskSource
from dacv._data.options import ReadOptions
from dacv._data.sources import MemorySource, Source
from dacv._data.tables import Layout
from dacv._math.types import Array, Block


def is_frame(value: Any) -> bool:
    return (
        type(value).__module__.startswith(("pandas", "dask"))
        and hasattr(type(value), "columns")
        and value.ndim == 2
    )


def series_values(series: Any) -> Array:
    """A pandas column's values, with NaN or None wherever one is missing."""
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series)
    if series.dtype.kind == "f":
        return np.asarray(series.to_numpy(np.float64, na_value=np.nan))
    values = np.array(series.astype(object))
    values[np.asarray(series.isna())] = None
    return values


def series_source(series: Any) -> Source:
    if not hasattr(series, "__dask_graph__"):
        return MemorySource(series_values(series))
    return _by_partition(series, series_values, np.empty(0, object))


def _by_partition(frame: Any, function: Any, meta: Any) -> Source:
    import dask.array as da
    from dask.delayed import delayed

    lengths = frame.map_partitions(len).compute()
    pieces = [
        da.from_delayed(delayed(function)(part), (length, *meta.shape[1:]), meta=meta)
        for part, length in zip(frame.to_delayed(), lengths, strict=True)
    ]
    return DaskSource(da.concatenate(pieces))


def _first_text(column: Any) -> Any:
    """An example of what keeps a column from being numbers, or None if nothing does."""
    if column.dtype.kind in "biuf":
        return None
    values = column.dropna()
    if column.dtype == object:
        values = values[[not isinstance(value, int | float | np.number) for value in values]]
        return values.iloc[0] if len(values) else None
    return values.iloc[0] if len(values) else column.dtype


def _matrix(layout: Layout, frame: Any) -> Block:
    chosen = frame.iloc[:, layout.numeric]
    kinds = set(chosen.dtypes)
    if kinds and all(getattr(kind, "fill_value", 1) == 0 for kind in kinds) and not layout.levels:
        return chosen.sparse.to_coo().tocsr()
    dtype = np.float32 if kinds == {np.dtype(np.float32)} else np.float64
    if all(isinstance(kind, np.dtype) and kind.kind != "O" for kind in kinds):
        numbers = chosen.to_numpy(dtype)
    else:
        numbers = np.column_stack([series_values(c).astype(dtype) for _, c in chosen.items()])
    return layout.matrix(numbers, [series_values(frame.iloc[:, i]) for i in layout.levels])


def read_frame(frame: Any, options: ReadOptions) -> Dataset:
    """X, with the per-row inputs that are named columns."""
    is_lazy = hasattr(frame, "__dask_graph__")
    sample = frame.partitions[0].compute() if is_lazy else frame
    examples = {
        i: _first_text(sample.iloc[:, i])
        for i, kind in enumerate(sample.dtypes)
        if kind.kind not in "biuf"
    }
    text = {i: example for i, example in examples.items() if example is not None}
    layout = Layout.choose("The data frame", list(map(str, frame.columns)), text, options)

    def column(position: int) -> Any:
        return frame[frame.columns[position]] if is_lazy else frame.iloc[:, position]

    for position in layout.levels:
        distinct = column(position).drop_duplicates()
        layout.learn_levels(position, series_values(distinct.compute() if is_lazy else distinct))
    per_row = {role: series_source(column(position)) for role, position in layout.roles.items()}
    if is_lazy:
        X = _by_partition(frame, partial(_matrix, layout), _matrix(layout, sample.iloc[:0]))
    else:
        X = MemorySource(_matrix(layout, frame))
    return Dataset(
        X, per_row, layout.feature_names, warnings=layout.warnings, encoded=layout.encoded
    )
