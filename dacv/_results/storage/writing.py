"""The stored form of results. docs/result-format.md is its specification."""

from dataclasses import asdict
from typing import Any

import numpy as np
import zarr

from dacv._errors import InputError
from dacv._results.values.record import PER_OUTPUT, PER_ROW
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import CURVE, TuningValues
from dacv._storage.arrays import seal, write_array, write_column, write_list
from dacv._storage.locations import Location, is_path
from dacv._storage.output import Output

FORMAT_VERSIONS = {"result": 3, "tuning": 3}
#: What a new result may replace, if asked to.
RESULT_KINDS = ("result", "tuning")


def claim_output(
    output: Any, overwrite: bool, storage_options: dict[str, Any] | None
) -> Output | None:
    if output is None:
        return None
    if not is_path(output) or not str(output):
        raise InputError(f"output must be a path or a URL, not {output!r}.")
    return Output(Location.of(output, storage_options), overwrite, RESULT_KINDS)


def write_result(group: zarr.Group, result: ResultValues) -> None:
    # The driver writes, a chunk at a time: workers then need neither the path nor its credentials.
    rows, across = result._rows, result._predicted.across
    for name in (*PER_ROW, *rows.extras):
        dtype = str if rows.dtype(name).kind == "O" else rows.dtype(name)
        parts = (part[name] for part in rows.parts(name))
        write_column(group, name, rows.shape(name), parts, dtype, across, rows.width)
    write_array(group, "coef", result.coef, *across, "feature")
    write_array(group, "spectrum", result.spectrum, "component")
    write_array(group, "refit_rows", result.refit_rows, "refitted")
    if result._missing_effects is not None:
        write_array(group, "missing_effects", result._missing_effects, *across, "input")
    if result.feature_names is not None:
        write_array(group, "feature", result.feature_names, "feature")
    attributes = asdict(result._record)
    for field, name in PER_OUTPUT.items():
        if isinstance(attributes[field], list):
            write_list(group, name, attributes.pop(field), *across)
    if audit := result.audit:
        write_array(group, "audit_rows", audit.rows, "audited")
        write_array(group, "audit_eta", audit.eta, "audited", *across)
        attributes["audit"] = {"risk": audit.risk, "interval": audit.interval}
    seal(group, "result", FORMAT_VERSIONS["result"], attributes)


def write_tuning(group: zarr.Group, tuning: TuningValues) -> None:
    write_result(group.create_group("best"), tuning.best)
    for name in CURVE:
        write_array(group, name, getattr(tuning, name), "lams")
    if tuning.target_risks is not None:
        write_array(group, "target_risks", tuning.target_risks, "lams", "target")
    lam = None if np.ndim(tuning.lam) else tuning.lam
    attributes = {"lam": lam, "lam_1se": tuning.lam_1se, "stopped": tuning._stopped}
    seal(group, "tuning", FORMAT_VERSIONS["tuning"], attributes)
