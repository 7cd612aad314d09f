"""Tables that are objects: pandas, Dask, and all that speak Arrow, as Polars and DuckDB do."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dacv._data.batches import Stream
from dacv._data.dataset import Dataset
from dacv._data.libraries import is_dask_frame
from dacv._data.names import match_name
from dacv._data.options import HOLDOUT_INPUTS, ROW_ID, ReadOptions
from dacv._data.scratch import Scratch
from dacv._data.sources import MemorySource, Source
from dacv._data.tables import pandas_frames
from dacv._data.tables.columnar import ScannedPiece, open_feather, spooled
from dacv._data.tables.holdout_cells import holdout_values
from dacv._data.tables.kinds import Column, Kind, columns_of
from dacv._data.tables.layout import read_cells, stacked_responses
from dacv._data.tables.pandas_labels import index_labels, pandas_ids
from dacv._data.tables.pandas_notes import describe, with_noted_range
from dacv._data.tables.parts import check_responses, holdouts_among
from dacv._data.tables.pieces import HeldPiece, Table
from dacv._data.tables.reading import joined_column, read_table
from dacv._errors import InputError, require
from dacv._math.types import Array
from dacv._storage.locations import Location


def _package(value: Any) -> set[str]:
    """Told by the classes' modules, so that no optional package is imported to ask."""
    return {kind.__module__.partition(".")[0].lstrip("_") for kind in type(value).__mro__}


def is_series(value: Any) -> bool:
    if is_dask_frame(value) or "pandas" in _package(value):
        return hasattr(value, "isna") and getattr(value, "ndim", None) == 1
    return (
        not _package(value).isdisjoint({"pyarrow", "polars"})
        and hasattr(type(value), "null_count")
        and hasattr(type(value), "__len__")
        and not hasattr(type(value), "schema")
    )


def is_table(value: Any) -> bool:
    if is_dask_frame(value) or "pandas" in _package(value):
        return getattr(value, "ndim", None) == 2 and hasattr(type(value), "columns")
    if "xarray" in _package(value):  # which can pass for a table of its cells
        return False
    marks = ("__arrow_c_stream__", "scanner", "sink_ipc")
    return any(hasattr(type(value), mark) for mark in marks) and not is_series(value)


def is_held_table(value: Any) -> bool:
    """Whether it is a table in this process's memory, and not a query, a stream or a Dask frame."""
    is_held = type(value).__name__ in ("DataFrame", "Table", "RecordBatch")
    return (is_held or "pandas" in _package(value)) and not is_dask_frame(value) and is_table(value)


def _is_query(value: Any) -> bool:
    return hasattr(type(value), "sink_ipc") or "duckdb" in _package(value)


def check_one_evaluation(X: Any, name: str, values: Any) -> None:
    if _is_query(X) and _is_query(values):
        raise InputError(
            f"X and {name} are two queries, whose rows may come in different orders. Make {name} a "
            "column of X, and pass its name."
        )


def read_frame(frame: Any, options: ReadOptions) -> Dataset | Stream:
    """X, with the per-row inputs that are named columns."""
    if is_dask_frame(frame):
        from dacv._data.tables.dask_frames import read_dask_frame  # other frames need no Dask

        return read_dask_frame(frame, options)
    if "pandas" not in _package(frame):
        return read_table(_as_table(frame, options), options)
    options = options.recalling(
        lambda name: name in frame.index.names or match_name(name, map(str, frame.columns))
    )
    data = _read_pandas(pandas_frames.with_named_index(frame, options), options)
    with suppress(Exception):  # an index may hold anything, and nobody asked for it
        if options.keeps_labels and (labels := index_labels(frame.index)):
            return replace(data, row_id=labels[0], row_id_name=labels[1])
    return data


def _read_pandas(frame: Any, options: ReadOptions) -> Dataset:
    if not (plain := pandas_frames.plain_matrix(frame, options)):
        data = read_table(_as_table(frame, options), options)
        assert isinstance(data, Dataset)
        return data
    parts, X = plain
    per_row = {
        role: holdout_column(frame.iloc[:, i], role)
        if role in HOLDOUT_INPUTS
        else column_source(frame.iloc[:, i], f"Column {parts.names[i]!r}")
        for role, i in parts.roles.items()
    }
    if parts.targets:
        per_row = {"y": column_source(frame.iloc[:, parts.targets], "y")} | per_row
    if parts.ids:
        per_row[ROW_ID] = holdout_column(frame.iloc[:, parts.ids[0]], ROW_ID)
    features = [parts.names[i] for i in parts.numeric]
    return Dataset(MemorySource(X), per_row, features, **parts.naming)


def _as_table(frame: Any, options: ReadOptions) -> Table:
    if "pandas" in _package(frame):
        piece = pandas_frames.pandas_piece(frame, options=options)
        return Table(
            piece.description, [piece], is_held=True, is_sparse=pandas_frames.is_sparse(frame)
        )
    pa, name = require("pyarrow", "tables", f"A {type(frame).__name__}"), "The table"
    if hasattr(type(frame), "scanner"):
        scanned = [describe(ScannedPiece("The dataset", frame.to_batches), frame.schema)]
        is_one_file = len(getattr(frame, "files", ())) == 1  # its schema has the first's notes
        return Table("The dataset", with_noted_range(scanned) if is_one_file else scanned)
    try:
        frame = _within_arrow(frame, options) if "polars" in _package(frame) else frame
        if isinstance(frame, pa.Table | pa.RecordBatch) or type(frame).__name__ == "DataFrame":
            table = pa.table(frame)
            held = describe(HeldPiece(name, [], table.columns), table.schema)
            return Table(name, with_noted_range([held]), is_held=True)
        # A query or a stream: evaluating it again may give other rows, or none.
        scratch = Scratch()
        path = Path(scratch.name) / "rows"
        if hasattr(type(frame), "sink_ipc"):
            frame.sink_ipc(path)
            file = open_feather(Location(str(path)), ReadOptions(), [])
            file.description = name
        else:
            reader = pa.RecordBatchReader.from_stream(frame)
            file = spooled(reader.schema, reader, path, name)
        return Table(name, with_noted_range([file]), scratch=scratch)
    except InputError:
        raise
    except Exception as error:  # each library has its own classes
        raise InputError(
            f"The {type(frame).__name__} could not be evaluated ({error}). Correct it."
        ) from error


def _within_arrow(frame: Any, options: ReadOptions) -> Any:
    """Polars would give its objects as their addresses, and 128-bit integers not at all."""
    import polars as pl

    schema = frame.collect_schema()
    for name in holdouts_among(list(schema), options):
        if schema[name] == pl.Object:
            frame = frame.with_columns(pl.col(name).map_elements(str, return_dtype=pl.String))
        elif "Int128" in str(schema[name]):
            frame = frame.with_columns(pl.col(name).cast(pl.Decimal(38, 0)))
    schema = frame.collect_schema()
    labels = ["y", options.remembered.get("target"), *options.named, *options.one_hot_columns]
    labels += options.model.encoded if options.model else []
    for name, kind in schema.items():
        if "Int128" in str(kind) and (name in labels or len(schema) == 1):
            frame = frame.with_columns(pl.col(name).cast(pl.Decimal(38, 0)))
    schema = frame.collect_schema()
    wide = [pl.col(name).cast(pl.Float64) for name, kind in schema.items() if "Int128" in str(kind)]
    objects = [name for name, kind in schema.items() if kind == pl.Object]
    return frame.with_columns(
        *wide, *(pl.struct(pl.col(name).is_null()).alias(name) for name in objects)
    )


def column_source(values: Any, name: str) -> Source:
    """A per-row input that was given as a series or a table. Only y may have several columns."""
    if is_dask_frame(values):  # evaluated once, so that every pass sees the same order
        values = values.compute()
    if "pandas" in _package(values):
        import pandas as pd

        if values.ndim == 1:  # an extension array has no `to_frame`
            values = (values if hasattr(values, "to_frame") else pd.Series(values)).to_frame()
        if (
            len(values.columns) == 1
            and (plain := pandas_frames.plain_values(values.iloc[:, 0])) is not None
        ):
            return MemorySource(plain)
        if name == "y" and len(values.columns) > 1 and pandas_frames.are_plain(values):
            return MemorySource(values.to_numpy(np.float64)).named(list(map(str, values.columns)))
    table, columns = _columns(values, name, ReadOptions())
    if name == "y" and len(columns) > 1:
        return _responses(table, columns)
    column = _only(columns, name)
    if column.kind in (Kind.TIME, Kind.VECTOR, Kind.NESTED):
        raise InputError(f"{name} holds {column.kind.value}. Turn it into numbers.")
    parts: list[Array] = [
        cells.labels() for (cells,) in read_cells(table.pieces[0], [column.places[0]])
    ]
    return MemorySource(np.concatenate(parts) if parts else np.zeros(0))


def _responses(table: Table, columns: list[Column]) -> Source:
    check_responses("y", columns)
    batches = read_cells(table.pieces[0], [column.places[0] for column in columns])
    matrix = np.concatenate([np.zeros((0, len(columns))), *map(stacked_responses, batches)])
    return MemorySource(matrix).named([column.name for column in columns])


def holdout_column(values: Any, role: str) -> Source:
    """Likewise, for group labels, times or the rows' names."""
    if is_dask_frame(values):
        values = values.compute()
    if "pandas" in _package(values) and values.shape[1:] in ((), (1,)):
        series = values if values.ndim == 1 else values.iloc[:, 0]
        return MemorySource((pandas_ids if role == ROW_ID else pandas_frames.exact_values)(series))
    if "polars" in _package(values) and is_series(values):
        values = values.alias(role)
    table, columns = _columns(values, role, ReadOptions({role: role}, row_id=ROW_ID))
    column = _only(columns, role)
    parts = [
        holdout_values(role, cells) for (cells,) in read_cells(table.pieces[0], [column.places[0]])
    ]
    return MemorySource(joined_column(role, parts) if parts else np.zeros(0))


def _columns(values: Any, name: str, options: ReadOptions) -> tuple[Table, list[Column]]:
    if is_series(values):
        values = (
            values.to_frame()
            if hasattr(values, "to_frame")
            else require("pyarrow", "tables", "An Arrow array").table({name: values})
        )
    table = _as_table(values, options)
    return table, [column for column in columns_of(table) if not column.is_index]


def _only(columns: list[Column], name: str) -> Column:
    if len(columns) != 1:
        raise InputError(
            f"{name} must have one value per row, but it has {len(columns)} columns. "
            "Pass a single column."
        )
    return columns[0]
