"""Opening the new rows of a `FittedModel`. Those in memory need neither Dask nor Zarr."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.dataset import Dataset
from dacv._data.libraries import check_row_labels, is_dask_frame
from dacv._data.names import match_name
from dacv._data.options import ReadOptions
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._data.tables.frames import column_source, is_held_table, is_series, is_table, read_frame
from dacv._data.tables.records import named_values, read_named
from dacv._errors import InputError
from dacv._model.parameters import Parameters


def open_rows(model: Parameters, X: Any, options: ReadOptions) -> Dataset:
    is_array = isinstance(X, np.ndarray | list | tuple) or sp.issparse(X)
    is_array = is_array or (is_series(X) and not is_dask_frame(X))
    named = _named(model, X, is_array)
    if named is None and not is_array and not is_held_table(X):
        from dacv._data.opening import open_dataset  # for files, stores and lazy objects

        return open_dataset(X, options)
    given = {k: v for k, v in options.per_row.items() if not isinstance(v, str | None)}
    options = options.at_the_door().without(given)
    if named is not None:
        data = read_named(named, options)
    elif is_array:
        for role in (role for role, name in options.per_row.items() if name is not None):
            raise InputError(
                f"{role} is the name {options.per_row[role]!r}, but X holds no named arrays. "
                "Pass the values."
            )
        data = Dataset(MemorySource(as_matrix(model, X)), {})
    else:
        opened = read_frame(X, options)
        assert isinstance(opened, Dataset)
        data = opened
    if not given:
        return data
    sources = {role: _given_source(X, role, values) for role, values in given.items()}
    return replace(data, per_row=data.per_row | sources)


def _named(model: Parameters, X: Any, is_array: bool) -> dict[str, Any] | None:
    """The values of a dict or of records, by name."""
    if hasattr(X, "attrs") and not is_array:  # a Zarr group is a mapping too, and is no record
        return None
    if (named := named_values(X)) is None:
        return None
    if is_series(X) and model.n_inputs == 1:  # its index may name rows, and not columns
        is_row = model.columns and any(match_name(name, named) for name in model.columns.needed)
        return named if is_row else None
    is_dict = isinstance(X[0] if isinstance(X, list | tuple) else X, Mapping)
    if is_dict and model.columns is None and len(named) > 1:
        raise InputError(
            "The model was fitted on columns without names, so the keys of a dict cannot be "
            "matched to them. Pass the values as a list or an array, in the order of the fit."
        )
    return named


def as_matrix(model: Parameters, X: Any) -> Any:
    """A vector is one row, unless the model has only one feature."""
    try:
        X = in_memory(X)
    except ValueError:
        raise InputError("The rows of X differ in length. Pass a rectangular array.") from None
    return X if X.ndim != 1 else X[:, None] if model.n_inputs == 1 else X[None]


def _given_source(X: Any, role: str, values: Any) -> Source:
    check_row_labels(X, role, values)
    if is_series(values) or is_table(values):
        return column_source(values, role)
    return MemorySource(in_memory(values))
