"""Opening stored results."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr

from dacv._data.arrays.groups import open_zarr
from dacv._data.arrays.zarr_arrays import ZarrSource
from dacv._errors import InputError
from dacv._results.audit import Audit
from dacv._results.columns import RowValues, is_held_in_memory
from dacv._results.record import EXTRA_PER_ROW, PER_OUTPUT, PER_ROW, Record, from_json_number
from dacv._results.result import Result
from dacv._results.tuning import Tuning
from dacv._results.writing import CURVE, FORMAT_VERSIONS
from dacv._storage.locations import Location, is_path
from dacv._storage.output import KIND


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
    location = Location.of(path, storage_options)
    if location.is_local and not location.exists() and location.with_ending(".partial").exists():
        raise InputError(f"The job writing {location} has not finished. Run it again to continue.")
    group = open_zarr(location)
    kind = group.attrs.get(KIND)
    if kind not in _READERS:
        raise InputError(f"{location} is not a complete dacv result. Check the path.")
    if group.attrs["format_version"] > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{location} has format version {group.attrs['format_version']}, and this release "
            f"reads up to {FORMAT_VERSIONS[kind]}. Upgrade dacv."
        )
    try:
        return _READERS[kind](group)
    except KeyError as error:
        raise InputError(f"{location} is damaged: {error} is missing. Restore it.") from None


def as_result(value: Any, storage_options: dict[str, Any] | None = None) -> Result:
    """A result, from itself, a tuning, or the path of either."""
    value = load(value, storage_options=storage_options) if is_path(value) else value
    value = value.best if isinstance(value, Tuning) else value
    if not isinstance(value, Result):
        raise InputError(
            f"Expected a dacv result or the path of one, not a {type(value).__name__}."
        )
    return value


def reopened(result: Result, location: Location) -> Result:
    """A result that was just stored, made independent of the cluster that computed it."""
    is_held = is_held_in_memory(result.n_rows, True, result._record.n_outputs)
    return result if is_held else _read_result(open_zarr(location))


def _source(group: Any, name: str) -> ZarrSource:
    source = ZarrSource(group[name])
    source.inspect()
    return source


def _whole(group: zarr.Group, name: str) -> Any:
    source = _source(group, name)
    return source.read(0, source.shape[0])


def _read_result(group: Any) -> Result:
    lists = {key: _whole(group, name).tolist() for key, name in PER_OUTPUT.items() if name in group}
    record = Record.from_json(dict(group.attrs) | lists)
    read = _whole if is_held_in_memory(record.n_rows, True, record.n_outputs) else _source
    extras = [name for name in EXTRA_PER_ROW if name in group]
    audit = None
    if found := group.attrs.get("audit"):
        low, high = map(from_json_number, found["interval"])
        rows, eta = _whole(group, "audit_rows"), _whole(group, "audit_eta")
        audit = Audit(from_json_number(found["risk"]), (low, high), rows, eta)
    return Result(
        record,
        RowValues({name: read(group, name) for name in (*PER_ROW, *extras)}),
        coef=_whole(group, "coef"),
        spectrum=_whole(group, "spectrum"),
        feature_names=_whole(group, "feature").tolist() if "feature" in group else None,
        refit_rows=_whole(group, "refit_rows"),
        audit=audit,
        missing_effects=_whole(group, "missing_effects") if "missing_effects" in group else None,
    )


def _read_tuning(group: Any) -> Tuning:
    best, is_first_format = _read_result(group["best"]), group.attrs["format_version"] == 1
    curve = {name: _whole(group, name) for name in CURVE[: -1 if is_first_format else None]}
    if is_first_format:  # it did not know the errors along its curve
        error = np.nan if best.hessian in ("sketch", "nystrom") else 0.0
        curve["sketch_errors"] = np.full(len(curve["lams"]), error)
    curve["target_risks"] = _whole(group, "target_risks") if "target_risks" in group else None
    return Tuning(**curve, best=best, stopped=group.attrs.get("stopped"))


_READERS: dict[str, Callable[[Any], Result | Tuning]] = {
    "result": _read_result,
    "tuning": _read_tuning,
}
