"""New rows as a dict or as records, laid out as the same values in a data frame would be."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.libraries import check_row_labels, comes_from
from dacv._data.names import plain
from dacv._data.options import ModelColumns, ReadOptions
from dacv._data.tables.layout import Layout
from dacv._data.tables.levels import Levels
from dacv._data.tables.parts import Parts, as_in_model
from dacv._data.tables.pieces import Table
from dacv._data.tables.plain_cells import PlainCells
from dacv._data.tables.reading import held_dataset
from dacv._errors import InputError

_DESCRIPTION = "X"


def _as_record(value: Any) -> Mapping[Any, Any] | None:
    """None unless its values have names."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, np.ndarray | np.void):
        return {name: value[name] for name in value.dtype.names} if value.dtype.names else None
    if isinstance(value, tuple):
        return value._asdict() if hasattr(value, "_asdict") else None
    is_series = comes_from(value, "pandas") and hasattr(value, "index") and value.ndim == 1
    return value.to_dict() if is_series and value.index.inferred_type == "string" else None


def named_values(X: Any) -> dict[str, Any] | None:
    """The values of a dict, a record or a list of records, by name. None for anything else."""
    if (record := _as_record(X)) is not None:
        return {str(name): values for name, values in record.items()}
    if not (isinstance(X, list | tuple) and X and _as_record(X[0]) is not None):
        return None
    records = []
    for row, each in enumerate(X):
        if (record := _as_record(each)) is None:
            raise InputError(
                f"X is a list of records, but row {row} (counting from 0) is a "
                f"{type(each).__name__}. Give every row as a dict."
            )
        records.append(record)
    names = dict.fromkeys(name for record in records for name in record)
    return {str(name): [record.get(name) for record in records] for name in names}


def _is_column(values: Any, name: str, model: ModelColumns | None) -> bool:
    """Otherwise it is one cell, as a list of numbers is where the model has a column of lists."""
    if isinstance(values, str | bytes | Mapping) or not hasattr(values, "__len__"):
        return False
    if isinstance(values, np.ndarray) and values.ndim == 0:
        return False
    if model and f"{name}[0]" in model.needed:
        return any(np.ndim(value) for value in values)
    return not (model and isinstance(values, tuple) and _has_tuples(model, name))


def _has_tuples(model: ModelColumns, name: str) -> bool:
    return any(level.startswith("(") and "," in level for level in model.levels_of(name))


def _cells(given: dict[str, Any], options: ReadOptions) -> list[PlainCells]:
    """Of the columns that are wanted. A single value stands for every row."""
    model, spelled = options.model, dict(zip(given, given, strict=True))
    if model:
        spelled = dict(zip(given, as_in_model(list(given), model)[0], strict=True))
        inputs = {plain(str(name)) for name in (*options.named, *options.remembered.values())}
        wanted = [n for n in given if spelled[n] in model.needed or plain(n) in inputs]
        given = {name: given[name] for name in wanted or given}
    columns = {k: v for k, v in given.items() if _is_column(v, spelled[k], model)}
    first = next(iter(columns), None)
    height = 1 if first is None else len(columns[first])
    for name, values in columns.items():
        check_row_labels(columns[first or name], name, values)
        if len(values) != height:
            raise InputError(
                f"In X, {first!r} has {height:,} values and {name!r} has {len(values):,}. "
                "Give every column one value for each row."
            )
    if not (height and given):
        raise InputError("X is empty. Give it at least one row.")
    encoded = {*model.encoded, *model.factors} if model else set()
    return [
        PlainCells.of(
            name,
            _listed(values) if name in columns else [_scalar(values)] * height,
            _DESCRIPTION,
            spelled[name] in encoded,
        )
        for name, values in given.items()
    ]


def _scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) else value


def _listed(values: Any) -> Any:
    if isinstance(values, Sequence):
        return list(values)
    is_plain = isinstance(getattr(values, "dtype", None), np.dtype)
    # As an array, a series of integers with a missing value would be rounded to floats.
    convert = getattr(values, "to_pylist", None) or getattr(values, "to_list", None)
    return values if is_plain else convert() if convert else list(values)


def read_named(given: dict[str, Any], options: ReadOptions) -> Dataset:
    """From `named_values`."""
    cells, model = _cells(given, options), options.model
    columns, table = [each.column for each in cells], Table(_DESCRIPTION, [])
    parts, levels = Parts.choose(_DESCRIPTION, columns, options), {}
    for i in parts.encoded:
        levels[i] = Levels(parts.names[i], model.levels_of(parts.names[i]) if model else None)
        levels[i].learn(cells[i])
        table.warnings += levels[i].finish(len(cells[i].array))
    layout = Layout.of(table, columns, parts, levels)
    return held_dataset(layout, layout.batch({i: cells[i] for i in parts.used}), table.warnings)
