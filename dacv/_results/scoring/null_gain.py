"""How surely a model beats the null model, from their losses on the same rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from dacv._math.families import Multinomial
from dacv._math.intercepts import Balance, Intercepts, Means, Shares
from dacv._math.outputs import over_outputs, per_row
from dacv._math.types import Array, Columns
from dacv._results.scoring.draws import error_over_draws, error_over_rows
from dacv._results.values.result import ResultValues

#: Of more groups or folds than this, leaving one out hardly moves the null model.
_MOST_SETS = 1000


@np.errstate(all="ignore")
def gain_error(result: ResultValues) -> float | None:
    """The standard error of `null_risk - known_risk`. None if the offset was not stored.

    A result keeps only the mean of the null model's losses, so they are worked out again here.
    They need only be good enough for their scatter: a single row, or a gap in time, is not taken
    out of the null model's training rows.
    """
    # Beside an exposure, an offset is not kept.
    is_kept = "exposure" in result._rows.extras and not {"exposure", "offset"} <= set(result._roles)
    if result.settings.get("has_offset") and not is_kept:
        return None
    intercepts = _null_intercepts(result)

    def gains() -> Iterator[tuple[Columns, Array]]:
        for part in result._rows.estimated_parts(*_names(result), "loss"):
            z = intercepts(part)
            null = result._family.loss(z + per_row(_offset(part), z), part["y"])
            yield part, null - part["loss"]

    n_draws = result._left_out.n_draws
    error = error_over_draws(gains, n_draws) if n_draws else error_over_rows(gains)
    return math.hypot(error, result._known.approximation) if math.isfinite(error) else None


def _names(result: ResultValues) -> list[str]:
    return ["y", "sample_weight", *{"exposure", "fold", "unit"}.intersection(result._rows.extras)]


def _offset(part: Columns) -> Array:
    return np.log(part["exposure"]) if "exposure" in part else np.zeros(len(part["row"]))


def _set_of(result: ResultValues, part: Columns) -> Array:
    """Rows of one set are left out together."""
    left_out = result._left_out
    name, count = ("fold", left_out.n_folds) if left_out.n_folds else ("unit", left_out.n_groups)
    is_refitted = left_out.kind == "future" or (count and count <= _MOST_SETS)
    return part[name] if is_refitted else np.zeros(len(part["row"]), np.int64)


def _sums(result: ResultValues, model: Intercepts) -> tuple[Array, Array]:
    """The sets in order, and a column of sums for each. Rows that are only trained on count."""
    sums: dict[int, Array] = {}
    for part in result._rows.parts(*_names(result)):
        rows = {"y": part["y"], "weight": part["sample_weight"], "offset": _offset(part)}
        kept = np.flatnonzero(~np.isnan(over_outputs(part["y"])) & (rows["weight"] > 0))
        sets = _set_of(result, part)
        kept = kept[np.argsort(sets[kept], kind="stable")]
        if len(kept):
            labels, starts = np.unique(sets[kept], return_index=True)
            terms = model.terms({name: values[kept] for name, values in rows.items()})
            for label, own in zip(labels, np.add.reduceat(terms, starts, axis=1).T, strict=True):
                sums[label] = sums.get(label, 0) + own
    return np.array(sorted(sums)), np.column_stack([sums[label] for label in sorted(sums)])


def _model(result: ResultValues) -> Intercepts:
    family = result._family
    if family.has_classes:
        return Shares(cast(Multinomial, family), result.n_rows)
    if not family.nu:
        return Means(np.zeros(family.outputs))
    model = Balance(family, 0.0, None)
    if "exposure" in result._rows.extras and not family.pulls_are_exponential:
        for _ in range(3):  # it is then exact only near its guess
            total = _sums(result, model)[1].sum(axis=1, keepdims=True)
            model = replace(model, guess=float(model.solve(total)[0]))
    return model


def _null_intercepts(result: ResultValues) -> Callable[[Columns], Array]:
    """A function that gives, for each row of a part, that of the null model that predicts it."""
    if not result.settings.get("fit_intercept", True):
        return lambda part: np.zeros((len(part["row"]), *result._family.outputs))
    model = _model(result)
    sets, sums = _sums(result, model)
    if result._left_out.kind == "future":
        sums = np.cumsum(sums, axis=1) - sums
    elif len(sets) > 1:
        sums = sums.sum(axis=1, keepdims=True) - sums
    found = model.solve(sums)
    return lambda part: found.take(sets.searchsorted(_set_of(result, part)), axis=0, mode="clip")
