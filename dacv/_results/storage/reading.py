"""Opening stored results."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import zarr

from dacv._data.arrays.groups import open_zarr
from dacv._data.arrays.zarr_arrays import ZarrSource
from dacv._errors import InputError
from dacv._math.covariance import Covariance
from dacv._math.quantiles import Quantiles
from dacv._results.storage.writing import FORMAT_VERSIONS
from dacv._results.values.audit import Audit
from dacv._results.values.columns import RowValues, is_held_in_memory
from dacv._results.values.levels import Levels
from dacv._results.values.record import EXTRA_PER_ROW, PER_OUTPUT, PER_ROW, Record, from_json_number
from dacv._results.values.result import ResultValues
from dacv._results.values.terms import Terms
from dacv._results.values.tuning import CURVE, EXTRAS, TuningValues, unrecorded_errors
from dacv._storage.locations import Location, is_path
from dacv._storage.output import KIND


def read_stored(location: Location) -> ResultValues | TuningValues:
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


def result_in(value: Any, storage_options: dict[str, Any] | None = None) -> ResultValues:
    """A result's values, from itself, a tuning, or the path of either."""
    value = read_stored(Location.of(value, storage_options)) if is_path(value) else value
    value = value.best if isinstance(value, TuningValues) else value
    if not isinstance(value, ResultValues):
        raise InputError(
            f"Expected a dacv result or the path of one, not a {type(value).__name__}."
        )
    return value


def _source(group: Any, name: str) -> ZarrSource:
    source = ZarrSource(group[name])
    source.inspect()
    return source


def _whole(group: zarr.Group, name: str) -> Any:
    source = _source(group, name)
    return source.read(0, source.shape[0])


def _optional(group: zarr.Group, name: str) -> Any:
    return _whole(group, name) if name in group else None


def _json(group: zarr.Group, name: str) -> Any:
    return json.loads(_whole(group, name).tobytes())


def _covariance(group: zarr.Group) -> Covariance:
    return Covariance(*(_whole(group, f"covariance{part}") for part in ("_pairs", "", "_draws")))


def _read_result(group: Any) -> ResultValues:
    lists = {key: _whole(group, name).tolist() for key, name in PER_OUTPUT.items() if name in group}
    record = Record.from_json(dict(group.attrs) | lists)
    read = _whole if is_held_in_memory(record.n_rows, True, record.n_outputs) else _source
    extras = [name for name in EXTRA_PER_ROW if name in group]
    audit = None
    if found := group.attrs.get("audit"):
        low, high = map(from_json_number, found["interval"])
        rows, eta = _whole(group, "audit_rows"), _whole(group, "audit_eta")
        audit = Audit(from_json_number(found["risk"]), (low, high), rows, eta)
    return ResultValues(
        record,
        RowValues({name: read(group, name) for name in (*PER_ROW, *extras)}),
        coef=_whole(group, "coef"),
        spectrum=_whole(group, "spectrum"),
        feature_names=_whole(group, "feature").tolist() if "feature" in group else None,
        refit_rows=_whole(group, "refit_rows"),
        audit=audit,
        missing_effects=_optional(group, "missing_effects"),
        feature_scales=_optional(group, "feature_scale"),
        terms=Terms.from_json(_json(group, "terms")) if isinstance(record.lam, dict) else None,
        penalty_factors=_optional(group, "penalty_factor"),
        quantiles=Quantiles.from_json(_json(group, "quantiles")) if "quantiles" in group else None,
        covariance=_covariance(group) if "covariance" in group else None,
        levels=Levels(**_json(group, "levels")) if "levels" in group else None,
    )


def _read_tuning(group: Any) -> TuningValues:
    best, is_first_format = _read_result(group["best"]), group.attrs["format_version"] == 1
    curve = {name: _whole(group, name) for name in CURVE[: -1 if is_first_format else None]}
    if is_first_format:
        curve["sketch_errors"] = unrecorded_errors(curve["lams"], best)
    curve |= {name: _optional(group, name) for name in EXTRAS}
    if best.l1_ratio:
        starts = np.append(0, np.cumsum(_whole(group, "n_nonzeros")))
        entries = _whole(group, "coef_values"), _whole(group, "coef_features"), starts
        curve["coefs"] = sp.csr_array(entries, shape=(len(starts) - 1, best.n_features))
    ending = {name: group.attrs.get(name) for name in ("stopped", "unused_df")}
    return TuningValues(**curve, **ending, best=best)


_READERS: dict[str, Callable[[Any], ResultValues | TuningValues]] = {
    "result": _read_result,
    "tuning": _read_tuning,
}
