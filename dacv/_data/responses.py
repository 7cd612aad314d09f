"""The responses, weights and offsets: read, checked, and with class labels coded as numbers."""

import numpy as np
import scipy.sparse as sp

from dacv._data.labels import Classes, ManyClasses
from dacv._data.sources import Source, as_numbers, in_memory, response_name
from dacv._errors import InputError
from dacv._math.families import Family, Multinomial
from dacv._math.hashing import checksum
from dacv._math.totals import Moments
from dacv._math.types import Array, Columns, Totals


def read_responses(
    names: tuple[str, ...], span: tuple[int, int], *sources: Source
) -> dict[str, Array]:
    """One part's per-row inputs as they were given. Only several responses keep a second axis."""
    columns = {"row": np.arange(*span)}
    for name, source in zip(names, sources, strict=True):
        values = in_memory(source.read(*span))
        values = values.toarray() if sp.issparse(values) else values
        columns[name] = values.reshape(-1) if values.shape[1:] == (1,) else values
    return columns


def _refuse(
    name: str, values: Array, bad: Array, rows: Array, rule: str, targets: list[str] | None = None
) -> None:
    if bad.any():
        first = np.unravel_index(np.argmax(bad), bad.shape)
        value = "NaN or missing" if np.isnan(values[first]) else f"{values[first]:g}"
        raise InputError(
            f"{response_name(name, first[1:], targets)} is {value} at row {rows[first[0]]} "
            f"(counting from 0), and must be {rule}. Correct or remove that row."
            + ' To leave out all such rows, pass missing="drop".'
            * bool(np.isnan(values[first]))
        )


def _numbers(raw: Columns, name: str, default: float, targets: list[str] | None = None) -> Array:
    rows = raw["row"]
    if name not in raw:
        return np.full(len(rows), default)
    values = as_numbers(raw[name], name, rows[0], targets).astype(np.float64, order="C")
    _refuse(name, values, ~np.isfinite(values), rows, "a finite number", targets)
    _refuse(name, values, np.abs(values) > 1e100, rows, "under 1e100 in size", targets)
    return values


def read_offsets(raw: Columns) -> Array:
    """The offset plus the logarithm of the exposure."""
    offset = _numbers(raw, "offset", 0.0)
    if "exposure" in raw:
        exposure = _numbers(raw, "exposure", 1.0)
        _refuse("exposure", exposure, exposure <= 0, raw["row"], "positive")
        offset += np.log(exposure)
    return offset


def read_weights(raw: Columns) -> Array:
    weight = _numbers(raw, "sample_weight", 1.0)
    _refuse("sample_weight", weight, weight < 0, raw["row"], "zero or positive")
    return weight


def encode_responses(
    family: Family, classes: Classes | ManyClasses | None, targets: list[str] | None, raw: Columns
) -> Columns:
    """Float64 `y`, `weight` and `offset`, with each row's number."""
    rows = raw["row"]
    y = _numbers(raw, "y", 0.0, targets) if classes is None else classes.encode(raw["y"])
    _refuse("y", y, ~family.supports(y), rows, f"{family.support} for the {family.name} family")
    return {"row": rows, "y": y, "weight": read_weights(raw), "offset": read_offsets(raw)}


def _summarize_y(family: Family, y: Array, weight: Array) -> Totals:
    if not family.outputs:
        return {
            "y": Moments.of_values(y, weight),
            "nonzero_y": int(np.count_nonzero(y[weight > 0])),
            "y_under_one": int(np.count_nonzero(y[weight > 0] < 1)),
        }
    total = float(weight.sum())
    if isinstance(family, Multinomial):
        codes = y.astype(np.intp)
        sums = np.bincount(codes, weight, family.count)
        shares = sums / (total or 1.0)
        return {
            "y": Moments(total, shares, sums * (1 - shares).clip(0)),
            "class_rows": np.bincount(codes[weight > 0], minlength=family.count),
        }
    mean = weight @ y / (total or 1.0)
    gaps = y - mean
    return {"y": Moments(total, mean, weight @ np.square(gaps, out=gaps))}


def summarize_responses(family: Family, columns: Columns) -> Totals:
    y, weight, offset = columns["y"], columns["weight"], columns["offset"]
    first = int(columns["row"][0])
    return _summarize_y(family, y, weight) | {
        "offset": Moments.of_values(offset, weight),
        "weighted_rows": int(np.count_nonzero(weight)),
        "response_checksum": checksum(np.column_stack([y + 0.0, weight]), first),
        "offset_checksum": checksum(offset, first),
    }
