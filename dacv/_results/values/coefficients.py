"""A model's coefficients as a table, in which each factor may be measured from a base level."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dacv._data.names import listed, match_name
from dacv._data.selections import Features
from dacv._data.tables.levels import KnownLevels
from dacv._engine.tasks import cut
from dacv._errors import DacvWarning, InputError, require, warn
from dacv._math.covariance import Covariance
from dacv._math.types import Array, Columns
from dacv._results.values.levels import MainEffect, factors_of
from dacv._results.values.result import ResultValues

_HEAVIEST = "heaviest"


def _heaviest(factor: MainEffect) -> int:
    if np.isnan(factor.weights).any():
        raise InputError(
            "This result was stored without the weights of its levels. Name each base, as in "
            f"base={{{factor.column!r}: {factor.levels[0]!r}}}, or fit the model again."
        )
    return int(np.argmax(factor.weights))


def _bases(factors: list[MainEffect], base: Any) -> dict[int, int]:
    """For each of the factors that is given one, the position of its base among its levels."""
    if base is None:
        return {}
    if not (isinstance(base, Mapping) or (isinstance(base, str) and base == _HEAVIEST)):
        raise InputError(
            f'base must be "heaviest", or a dict from columns to levels, not {base!r}.'
        )
    if not factors:
        raise InputError(
            "This model has no factor to give a base. Fit categories with one_hot= or a formula."
        )
    if isinstance(base, str):
        return dict(enumerate(map(_heaviest, factors)))
    found, names = {}, dict.fromkeys(name for f in factors for name in (f.column, f.term))
    for column, level in base.items():
        if (name := match_name(str(column), names)) is None:
            known = listed(dict.fromkeys(factor.column for factor in factors))
            raise InputError(f"base names {column!r}, which is no factor. The factors are {known}.")
        for index, factor in enumerate(factors):
            if name in (factor.column, factor.term):
                if (own := KnownLevels(factor.levels).find(level)) is None:
                    raise InputError(
                        f"{factor.column!r} has no level {level!r}. It has {listed(factor.levels)}."
                    )
                found[index] = factor.levels.index(own)
    return found


@dataclass(frozen=True)
class Lines:
    """A line for each feature, and for a base level that has none once another takes its place.

    Each line's value is its own feature's coefficient less that of `base`, and -1 stands for zero.
    """

    #: Has `feature`, `own` and `base`; and `term`, `level` and `weight` if the model has terms.
    columns: Columns
    #: The features of the base levels, whose coefficients join the intercept.
    bases: Array


def _described(
    result: ResultValues, factors: list[MainEffect], features: Array, places: Array
) -> Columns:
    """The term of each feature; and its level and weight, if it belongs to a factor."""
    terms, count = result._terms, len(features)
    term = (
        np.array(terms.names, object)[terms.term_of[places]] if terms else features.astype(object)
    )
    level, weight = np.full(count, np.nan, object), np.full(count, np.nan)
    design = result._design
    for piece, span in zip(design.pieces, design.spans, strict=True) if design else ():
        if piece.factors:
            levels = zip(piece.factors, piece.levels_of(piece.cells[piece.is_coded]), strict=True)
            spelled = [result._levels.spelled(factor.column, own) for factor, own in levels]
            level[span] = np.repeat(list(map(":".join, zip(*spelled, strict=True))), piece.width)
            by_cell = piece.weights.reshape(len(piece.cells), -1).sum(axis=1)
            weight[span] = np.repeat(by_cell[piece.is_coded], piece.width)
    for factor in () if design else factors:
        level[factor.columns] = result._levels.spelled(factor.column, factor.levels)
        weight[factor.columns] = factor.weights
        if not terms:
            term[factor.columns] = factor.column
    return {"term": term, "level": level, "weight": weight}


def _interaction_with(result: ResultValues, column: str) -> str | None:
    for piece in result._design.pieces if result._design else ():
        is_crossed = piece.kind == "plain" and len(piece.factors) + len(piece.numbers) > 1
        if is_crossed and column in (factor.column for factor in piece.factors):
            return piece.term
    return None


def _lines(result: ResultValues, base: Any, only: Array | None = None) -> Lines:
    """With `only`, the other features may be left out. There may be millions of them."""
    names, count = result.feature_names, result.n_features
    features = Features(count, names, result.settings.get("one_hot") or [])
    factors = factors_of(features, result._design, result._levels)
    listed_ones = np.arange(count) if only is None or factors or result._design else only
    columns = {"feature": np.array(names, object)[listed_ones] if names else listed_ones}
    columns |= {"own": listed_ones, "base": np.full(len(listed_ones), -1)}
    if factors or result._terms:
        columns |= _described(result, factors, columns["feature"], listed_ones)
    bases, extra = [], []
    for index, at in _bases(factors, base).items():
        factor = factors[index]
        own = factor.columns[factor.columns >= 0]
        bases.append(factor.columns[at])
        if bases[-1] >= 0 and (crossed := _interaction_with(result, factor.column)):
            warn(
                DacvWarning(
                    f"{factor.column!r} is also in {crossed}, which keeps the formula's own base, "
                    "so its lines hold only where that term is zero. To move the base of both, "
                    f"fit the model with C({factor.column}, base=...)."
                )
            )
        columns["base"][own] = bases[-1]
        for lacking in np.flatnonzero(factor.columns < 0):
            level = factor.levels[lacking]
            (spelled,) = result._levels.spelled(factor.column, [level])
            line = f"{factor.column}={level}", -1, bases[-1], factor.term, spelled
            extra.append((own.min(initial=count) + lacking, *line, factor.weights[lacking]))
    if extra:
        places, *values = zip(*extra, strict=True)
        places = tuple(np.minimum(places, count))
        added = zip(columns.items(), values, strict=True)
        columns = {name: np.insert(known, places, new) for (name, known), new in added}
    return Lines(columns, np.array(bases, int))


def _errors(covariance: Covariance, own: Array, base: Array) -> tuple[Array, Array]:
    """Of each difference, with its margin."""

    def entries(first: Array, second: Array) -> Array:
        is_zero = (np.minimum(first, second) < 0)[:, None]
        return np.where(is_zero, 0.0, covariance.entries(first + 1, second + 1))

    apart, between = entries(own, own) + entries(base, base), entries(own, base)
    if (np.isnan(between) & ~np.isnan(apart)).any():
        warn(
            DacvWarning(
                "A factor with very many levels keeps standard errors only against its heaviest "
                'level, so they are NaN against this base. Use base="heaviest".'
            )
        )
    errors = np.where((own == base)[:, None], 0.0, np.sqrt((apart - 2 * between).clip(0)))
    margins = covariance.margins(np.maximum(own, base) + 1)
    return errors, np.where(own == base, 0.0, margins)[:, None]


def _is_of_smooth(result: ResultValues) -> Array:
    """For each feature, and last for a base level that has none."""
    found, design = np.zeros(result.n_features + 1, bool), result._design
    for piece, span in zip(design.pieces, design.spans, strict=True) if design else ():
        found[span] = any(number.spline for number in piece.numbers)
    return found


def ratios_of(result: ResultValues, is_meaningless: Array | bool, effects: Columns) -> Columns:
    """What these multiply the mean or the odds by, if the link has such a reading."""
    if result.family == "gaussian":
        return {}
    with np.errstate(over="ignore"):
        return {k: np.where(is_meaningless, np.nan, np.exp(v)) for k, v in effects.items()}


def coefficient_table(
    result: ResultValues, base: Any = None, needs_zeros: bool = True
) -> tuple[Columns, Array]:
    """A row for each line, or for each of its classes or responses; and the intercepts."""
    only = None
    if result.l1_ratio or not needs_zeros:
        only = np.flatnonzero(np.atleast_2d(result.coef).any(axis=0))
    lines, predicted = _lines(result, base, only), result._predicted
    coef = np.vstack([np.atleast_2d(result.coef).T, np.zeros(np.size(result.intercept))])
    found = lines.columns
    if result.l1_ratio:  # a factor with a base is listed whole, if any of its levels was chosen
        is_chosen = coef[:, 0] != 0
        wanted = found["base"][is_chosen[found["own"]] & (found["base"] >= 0)]
        found = cut(found, is_chosen[found["own"]] | np.isin(found["base"], wanted))
    own, width = found["own"], coef.shape[1]
    values, scales = coef[own] - coef[found["base"]], np.full(len(own), np.nan)
    if result._feature_scales is not None:
        scales[own >= 0] = result._feature_scales[own[own >= 0]]
    columns = {"feature": np.repeat(found["feature"], width)}
    for name in predicted.across:
        columns[name] = np.tile(np.array(predicted.labels, object), len(own))
    columns |= {"coef": values.ravel(), "standardized": (values * scales[:, None]).ravel()}
    ratios = partial(ratios_of, result, np.repeat(_is_of_smooth(result)[own], width))
    columns |= ratios({"ratio": columns["coef"]})
    if result._covariance:
        places = np.append(np.arange(result.n_features), -1)
        if result._penalty_factors is not None:  # a column that was left out is exactly zero
            places[:-1][np.isinf(result._penalty_factors)] = -1
        errors, margins = _errors(result._covariance, places[own], places[found["base"]])
        ends = {"lower": values - margins * errors, "upper": values + margins * errors}
        columns |= {name: each.ravel() for name, each in ({"se": errors} | ends).items()}
        columns |= ratios({f"ratio_{name}": columns[name] for name in ends})
    for name in ("term", "level", "weight") if "term" in found else ():
        columns[name] = np.repeat(found[name], width)
    return columns, np.atleast_1d(result.intercept) + coef[lines.bases].sum(axis=0)


def coefficient_columns(result: ResultValues, needs_zeros: bool = True) -> Columns:
    return coefficient_table(result, needs_zeros=needs_zeros)[0]


def coefficient_frame(result: ResultValues, base: Any) -> Any:
    columns, intercepts = coefficient_table(result, base)
    frame = require("pandas", "tables", "coefficients").DataFrame(columns)
    frame = frame.infer_objects().set_index(["feature", *result._predicted.across])
    frame.attrs["intercept"] = intercepts.reshape(np.shape(result.intercept)).tolist()
    return frame
