"""What each term of a model adds to the predictor, as tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dacv._data.formulas.design import Factor, Piece
from dacv._data.formulas.variables import as_number
from dacv._data.names import listed, match_name
from dacv._errors import DacvWarning, InputError, require, warn
from dacv._math.types import Array, Columns
from dacv._results.values.result import ResultValues
from dacv._results.values.terms import Terms


def terms_of(result: ResultValues) -> Terms:
    if result._terms is None:
        raise InputError(
            "This model has no terms, as it was fitted without formula= or blocks=. Look at its "
            "coefficients(), or fit it with one of those."
        )
    return result._terms


def term_columns(result: ResultValues) -> dict[str, list[Any]]:
    terms = terms_of(result)
    assert terms.freedom is not None
    own = map(terms.penalties_of, range(len(terms.names)))
    return {
        "term": terms.names,
        "columns": np.bincount(terms.term_of, minlength=len(terms.names)).tolist(),
        "penalties": [{name: result.lam[name] for name in names} for names in own],
        "effective_df": terms.freedom.tolist(),
    }


def term_frame(result: ResultValues) -> Any:
    return require("pandas", "tables", "terms").DataFrame(term_columns(result)).set_index("term")


@dataclass(frozen=True)
class Effect:
    """One term's, in each of some cells and at each point of a grid of up to two columns."""

    name: str
    #: For each factor, its level in each cell.
    levels: Columns
    grids: Columns
    #: Their axes are the cells, the grids, and for `values` the classes or responses.
    values: Array
    weights: Array
    #: Whether the values are coefficients, which the row's numbers multiply.
    is_slope: bool
    #: The standard errors of the values, and how many of them lie on each side of a 95% interval.
    errors: Array | None = None
    margin: float = np.nan


def _as_in_the_table(result: ResultValues, factor: Factor, levels: Array) -> Array:
    numbers = np.array([np.nan if factor.is_encoded else as_number(level) for level in levels])
    if not np.isfinite(numbers).all():
        return result._levels.spelled(factor.column, levels)
    return numbers if (numbers % 1).any() else numbers.astype(np.int64)


def _by_cell(piece: Piece, values: Array) -> Array:
    """From an entry for each cell that has columns, one for every cell."""
    every = np.zeros((len(piece.cells), *values.shape[1:]))
    every[piece.is_coded] = values
    return every


def _chosen_grids(term: str, grids: Columns, at: Any) -> Columns:
    if not grids:
        raise InputError(f"at= gives values along a curve, and {term} has none. Leave it out.")
    if not isinstance(at, Mapping):
        if len(grids) > 1:
            raise InputError(f"{term} has two columns, so at= must be a dict of {listed(grids)}.")
        at = dict.fromkeys(grids, at)
    chosen = dict(grids)
    for column, values in at.items():
        if (name := match_name(str(column), grids)) is None:
            raise InputError(f"at= names {column!r}, and {term} is of {listed(grids)}.")
        try:
            chosen[name] = np.array(values, np.float64).ravel()
        except (TypeError, ValueError):
            chosen[name] = np.zeros(0)
        if not (len(chosen[name]) and np.isfinite(chosen[name]).all()):
            raise InputError(f"at= must give one or more finite numbers for {name!r}.")
        low, high = grids[name][[0, -1]]
        if not low <= chosen[name].min() <= chosen[name].max() <= high:
            warn(
                DacvWarning(
                    f"The fitted rows have {name!r} only from {low:g} to {high:g}. Beyond that, "
                    f"{term} is extrapolated."
                )
            )
    return chosen


def _of_piece(result: ResultValues, piece: Piece, span: slice, at: Any) -> Effect:
    columns = np.arange(span.start, span.stop).reshape(piece.n_cells, piece.width)
    grids = {number.column: number.grid for number in piece.numbers if number.grid is not None}
    weights = piece.weights
    if at is not None:
        grids = _chosen_grids(piece.term, grids, at)
        weights = np.full((len(piece.cells), *map(len, grids.values())), np.nan)
    points = [each.ravel() for each in np.meshgrid(*grids.values(), indexing="ij")]
    basis = piece.product(points, len(points[0])) if grids else np.eye(piece.width)
    values = _by_cell(piece, basis @ np.atleast_2d(result.coef).T[columns])
    errors, margin, shape = None, np.nan, (*weights.shape, -1)
    if covariance := result._covariance:
        entries = covariance.entries(columns[:, :, None] + 1, columns[:, None] + 1)
        variances = np.einsum("pi,cijw,pj->cpw", basis, entries, basis, optimize=True)
        if np.isfinite(variances).any():
            errors = _by_cell(piece, np.sqrt(variances.clip(0))).reshape(shape)
            margin = float(np.nanmax(covariance.margins(columns + 1)))
    levels = zip(piece.factors, piece.levels_of(piece.cells), strict=True)
    return Effect(
        piece.term,
        {factor.column: _as_in_the_table(result, factor, own) for factor, own in levels},
        grids,
        values.reshape(shape),
        weights,
        bool(piece.numbers) and not grids,
        errors,
        margin,
    )


def effect_of(result: ResultValues, wanted: Any, at: Any = None) -> Effect:
    terms, coef = terms_of(result), np.atleast_2d(result.coef).T
    if (index := terms.find(wanted)) is None:
        raise InputError(f"The model has no term {wanted!r}. Its terms are {listed(terms.names)}.")
    name = terms.names[index]
    if design := terms.design:
        for piece, span in zip(design.pieces, design.spans, strict=True):
            if piece.term == name and piece.kind != "ridge":
                return _of_piece(result, piece, span, at)
    if at is not None:
        _chosen_grids(str(name), {}, at)
    own = np.flatnonzero(terms.term_of == index)
    features = np.array(result.feature_names, object)[own] if result.feature_names else own
    found = Effect(str(name), {"feature": features}, {}, coef[own], np.full(len(own), np.nan), True)
    if (covariance := result._covariance) and np.isfinite(
        errors := covariance.errors(own + 1)
    ).any():
        return replace(found, errors=errors, margin=float(np.nanmax(covariance.margins(own + 1))))
    return found


def effect_columns(result: ResultValues, wanted: Any, at: Any) -> Columns:
    effect, across = effect_of(result, wanted, at), result._predicted.across
    cell, *points, output = (each.ravel() for each in np.indices(effect.values.shape))
    columns = {name: levels[cell] for name, levels in effect.levels.items()}
    columns |= {
        name: grid[own] for (name, grid), own in zip(effect.grids.items(), points, strict=True)
    }
    own = {name: np.array(result._predicted.labels, object)[output] for name in across}
    own |= {"effect": effect.values.ravel(), "weight": effect.weights[(cell, *points)]}
    if effect.errors is not None:
        reach = effect.margin * (se := effect.errors.ravel())
        own |= {"se": se, "lower": own["effect"] - reach, "upper": own["effect"] + reach}
    columns = {name + " (column)" * (name in own): values for name, values in columns.items()}
    return columns | own


def effect_frame(result: ResultValues, wanted: Any, at: Any) -> Any:
    columns = effect_columns(result, wanted, at)
    return require("pandas", "tables", "effect").DataFrame(columns).infer_objects()
