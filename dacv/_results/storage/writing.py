"""The stored form of results. docs/result-format.md is its specification."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import zarr

from dacv._engine.delivery import deliver, is_within_reach, put
from dacv._errors import InputError
from dacv._results.storage.labels import write_labels
from dacv._results.values.columns import RowValues
from dacv._results.values.record import PER_OUTPUT, PER_ROW
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import CURVE, EXTRAS, TuningValues
from dacv._storage.arrays import seal, write_array
from dacv._storage.chunks import ColumnChunks
from dacv._storage.locations import Location, is_path
from dacv._storage.output import STAGED, NewStore, Output

FORMAT_VERSIONS = {"result": 6, "tuning": 6}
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


def write_result(claim: Output, result: ResultValues) -> None:
    with claim.new_store() as store:
        _write_result(store, result)


def write_tuning(claim: Output, tuning: TuningValues) -> None:
    with claim.new_store() as store:
        _write_result(replace(store, group=store.group.create_group("best")), tuning.best)
        _write_curve(store.group, tuning)


def write_rows(
    store: NewStore, rows: RowValues, names: Sequence[str], across: Sequence[str]
) -> None:
    """Store these columns. Any that are on the workers pass through the driver only if need be."""
    arrays = {name: (rows.shape(name), rows.dtype(name)) for name in names}
    chunks = ColumnChunks.create(store.group, STAGED, arrays, rows.chunk_rows, across)
    if runs := rows.on_workers:
        deliver(runs, chunks, store.staging, is_within_reach(runs.table.backend, store.staging))
        return
    for index, part in enumerate(rows.parts(*names)):
        store.staging.make_room(chunks.names(index))
        put(store.staging, chunks, index, chunks.contents(part))


def _write_json(group: zarr.Group, name: str, plain: Any) -> None:
    """As an array of bytes, since it can be too long to be an attribute."""
    write_array(group, name, np.frombuffer(json.dumps(plain).encode(), np.uint8), f"{name}_byte")


def _write_result(store: NewStore, result: ResultValues) -> None:
    group, rows, across = store.group, result._rows, result._predicted.across
    write_rows(store, rows, (*PER_ROW, *rows.extras), across)
    write_array(group, "coef", result.coef, *across, "feature")
    write_array(group, "spectrum", result.spectrum, "component")
    write_array(group, "refit_rows", result.refit_rows, "refitted")
    if result._missing_effects is not None:
        write_array(group, "missing_effects", result._missing_effects, *across, "input")
    if result._feature_scales is not None:
        write_array(group, "feature_scale", result._feature_scales, "feature")
    if result.feature_names is not None:
        write_array(group, "feature", result.feature_names, "feature")
    if result._penalty_factors is not None:
        write_array(group, "penalty_factor", result._penalty_factors, "feature")
    if result._terms:
        _write_json(group, "terms", result._terms.to_json())
    _write_json(group, "quantiles", result._quantiles.to_json())
    if any(vars(result._levels).values()):
        _write_json(group, "levels", vars(result._levels))
    if covariance := result._covariance:
        write_array(group, "covariance_pairs", covariance.pairs, "pair", "side")
        write_array(group, "covariance", covariance.values, "pair", "output")
        write_array(group, "covariance_draws", covariance.draws, "pair")
    attributes = asdict(result._record)
    if result._is_indexed:
        attributes["coordinates"] = "row_id"  # as xarray marks them
    for field, name in PER_OUTPUT.items():
        if isinstance(attributes[field], list):
            write_labels(group, name, attributes.pop(field), *across)
    if audit := result.audit:
        write_array(group, "audit_rows", audit.rows, "audited")
        write_array(group, "audit_eta", audit.eta, "audited", *across)
        attributes["audit"] = {"risk": audit.risk, "interval": audit.interval}
    seal(group, "result", FORMAT_VERSIONS["result"], attributes)


def _write_curve(group: zarr.Group, tuning: TuningValues) -> None:
    for name in CURVE:
        write_array(group, name, getattr(tuning, name), "lams")
    for name in EXTRAS:
        if (values := getattr(tuning, name)) is not None:
            write_array(group, name, values, *("lams", "target")[: values.ndim])
    if (coefs := tuning.coefs) is not None:
        write_array(group, "n_nonzeros", np.diff(coefs.indptr).astype(np.int64), "lams")
        write_array(group, "coef_features", coefs.indices.astype(np.int64), "nonzero")
        write_array(group, "coef_values", coefs.data, "nonzero")
    lam = None if np.ndim(tuning.lam) else tuning._common_lam
    attributes = {"lam": lam, "lam_1se": tuning._common_1se, "stopped": tuning._stopped}
    attributes["unused_df"] = tuning.unused_df
    seal(group, "tuning", FORMAT_VERSIONS["tuning"], attributes)
