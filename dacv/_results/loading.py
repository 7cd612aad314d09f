"""Stored values, as the public classes."""

import os
from typing import Any, TypeVar

from dacv._results.result import Result
from dacv._results.storage.reading import read_stored, result_in
from dacv._results.tuning import Tuning
from dacv._results.values.tuning import TuningValues
from dacv._storage.locations import Location

_Public = TypeVar("_Public", Result, Tuning)


def load(path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Any:
    """Open what :func:`loo` or :func:`tune` stored.

    Parameters
    ----------
    path : str or path-like
        The Zarr path or URL that was given as ``output``.
    storage_options : dict, optional
        Passed to fsspec for a URL.

    Returns
    -------
    Result or Tuning
        Whichever was stored. Large per-row arrays are read when they are used.

    Raises
    ------
    InputError
        If the store is absent, unfinished, damaged, or from a later release.
    """
    values = read_stored(Location.of(path, storage_options))
    if isinstance(values, TuningValues):
        values.best = as_result(values.best)
        return _as_public(Tuning, values)
    return as_result(values)


def as_result(value: Any, storage_options: dict[str, Any] | None = None) -> Result:
    """A result, from itself, a tuning, or the path of either."""
    values = result_in(value, storage_options)
    return values if isinstance(values, Result) else _as_public(Result, values)


def reopened(result: Result, location: Location) -> Result:
    """A result that was just stored, made independent of the cluster that computed it."""
    return as_result(read_stored(location)) if result._rows.on_workers else result


def _as_public(kind: type[_Public], values: object) -> _Public:
    """The public classes add only methods."""
    public = kind.__new__(kind)
    vars(public).update(vars(values))
    return public
