"""Which library an object comes from, told without importing that library."""

from typing import Any

from dacv._errors import InputError


def comes_from(value: Any, package: str) -> bool:
    """Told by the class's module, so that no optional package is imported to ask."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def is_dask_frame(value: Any) -> bool:
    """Or a Dask series."""
    return type(value).__module__.startswith("dask") and hasattr(type(value), "expr")


def is_data_array(value: Any) -> bool:
    return comes_from(value, "xarray") and hasattr(value, "ndim")


def check_row_labels(X: Any, name: str, values: Any) -> None:
    """Rows are matched by position, so the same labels in another order are a mistake."""
    along = values.dims[:1] if is_data_array(values) else ()
    if along and comes_from(X, "xarray"):  # several responses may lie either way
        along = (*(each for each in values.dims if each in X.dims), *along)

    def labels(value: Any) -> Any:
        if comes_from(value, "xarray") and hasattr(value, "indexes"):
            first = value.dims[:1] if is_data_array(value) else ()
            rows = next((each for each in (*along, *first) if each in value.dims), None)
            return value.indexes.get(rows)
        if comes_from(value, "anndata"):
            return getattr(value, "obs_names", None)
        return getattr(value, "index", None) if comes_from(value, "pandas") else None

    ours, theirs = labels(X), labels(values)
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    if ours.isin(theirs).all():
        raise InputError(
            f"{name} has the row labels of X in another order. Reindex it to X, or pass "
            f"{name}.to_numpy() to match rows by position."
        )
