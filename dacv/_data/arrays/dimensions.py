"""Dimension names, which alone tell the rows of a square X from its columns."""

import re

from dacv._data.sources import Source
from dacv._errors import DacvWarning, InputError

Dimensions = tuple[str | None, ...]

_AUTOMATIC = re.compile(r"(phony_)?dim_\d+")


def dimensions_of(source: Source | None) -> Dimensions:
    return () if source is None else source.dimensions


def needs_turning(X: Dimensions, *responses: Dimensions) -> bool:
    """Whether the first response that shares a dimension with X runs along its columns."""
    shared = (name for y in responses for name in _may_be_rows(y) if name in X)
    return len(X) == 2 and next(shared, X[0]) != X[0]


def _may_be_rows(y: Dimensions) -> list[str]:
    """Several responses may lie either way, if someone chose the name that says so."""
    return [n for axis, n in enumerate(y[:2]) if n and not (axis and _AUTOMATIC.fullmatch(n))]


def lies_across(y: Source, X: Source) -> bool:
    """Whether the rows of X run along the columns of y."""
    return bool(X.dimensions) and X.dimensions[0] in _may_be_rows(y.dimensions)[1:]


def check_dimensions(X: Source, name: str, values: Source) -> None:
    """Refuse a per-row input that the names do not place along the rows of X."""
    if values.shape[0] != X.shape[1] or not (X.dimensions and values.dimensions):
        return
    if needs_turning(X.dimensions, values.dimensions):
        raise InputError(_mismatch(X, name, values))


def doubt_of_dimensions(X: Source, y: Source | None) -> DacvWarning | None:
    """If X is square, and y's dimension has a name that is neither of its own."""
    if y is None or X.shape[0] != X.shape[1] or not (X.dimensions and y.dimensions):
        return None
    names = y.dimensions[0], *X.dimensions
    if names[0] in X.dimensions or not all(n and not _AUTOMATIC.fullmatch(n) for n in names):
        return None
    return DacvWarning(f"X is square, and is read as it lies. {_mismatch(X, 'y', y)}")


def _mismatch(X: Source, name: str, values: Source) -> str:
    return (
        f"X has rows along {X.dimensions[0]!r} and columns along {X.dimensions[1]!r}, but "
        f"{name} runs along {values.dimensions[0]!r}. Transpose X or rename the dimension, or "
        f"pass {name} as a NumPy array to match rows by position."
    )
