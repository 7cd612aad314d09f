"""Taking columns of a data frame by name, whichever library it is from."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dacv._data.libraries import comes_from


def column_names(X: Any) -> list[Any]:
    """Empty for an array."""
    return list(X.column_names if hasattr(X, "column_names") else getattr(X, "columns", []))


def selected(X: Any, names: Iterable[Any]) -> Any:
    if (names := list(names)) == column_names(X):
        return X
    return X.select(names) if comes_from(X, "pyarrow") else X[names]


def names_in(X: Any, value: Any) -> list[str]:
    """The columns of X, or the level of its index, that a per-row input names."""
    present = column_names(X)
    if isinstance(value, str):
        is_level = comes_from(X, "pandas") and value in X.index.names
        return [value] if value in present or is_level else []
    is_list = isinstance(value, list | tuple) and 0 < len(value) <= len(present)
    return (
        list(value) if is_list and all(isinstance(v, str) and v in present for v in value) else []
    )


def values_of(X: Any, value: Any) -> Any:
    """A per-row input, with the values of the columns in place of any names."""
    if not (names := names_in(X, value)):
        return value
    if len(names) > 1:
        return selected(X, names)
    if names[0] in column_names(X):
        return X[names[0]]
    return X.index.get_level_values(names[0]).to_series(index=X.index)


def are_alike(first: Any, second: Any) -> bool:
    """Whether two columns hold the same values, up to the rounding of single precision."""
    first, second = np.ravel(np.asarray(first)), np.ravel(np.asarray(second))
    if first.shape != second.shape:
        return False
    try:
        return np.allclose(first.astype(float), second.astype(float), 1e-6, 0, equal_nan=True)
    except (TypeError, ValueError):  # they are labels
        return np.array_equal(first.astype(str), second.astype(str))
