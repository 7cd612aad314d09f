"""What each term of a model adds to the predictor, as tables."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacv._data.formulas.design import Factor, Piece
from dacv._data.formulas.parsing import parse_formula
from dacv._data.formulas.variables import as_number
from dacv._data.names import listed, plain
from dacv._errors import InputError, require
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


def _find(terms: Terms, wanted: Any) -> int:
    """By its name, or as a formula would spell it, with or without its options."""
    spellings = [str(wanted)]
    with suppress(InputError):
        written = parse_formula(f"~ {wanted}").terms
        spellings += [written[0].name, f"C({written[0].name})"] * (len(written) == 1)
    for simplified in (str, lambda name: plain(str(name)).replace(" ", "")):
        names = list(map(simplified, terms.names))
        for spelling in map(simplified, spellings):
            if spelling in names:
                return names.index(spelling)
    raise InputError(f"The model has no term {wanted!r}. Its terms are {listed(terms.names)}.")


def _as_in_the_table(factor: Factor, levels: Array) -> Array:
    numbers = np.array([np.nan if factor.is_encoded else as_number(level) for level in levels])
    if not np.isfinite(numbers).all():
        return levels
    return numbers if (numbers % 1).any() else numbers.astype(np.int64)


def _of_piece(piece: Piece, coef: Array) -> Effect:
    by_cell = np.zeros((len(piece.cells), piece.width, coef.shape[1]))
    by_cell[piece.is_coded] = coef.reshape(piece.n_cells, piece.width, -1)
    grids = {number.column: number.grid for number in piece.numbers if number.grid is not None}
    if grids:
        points = [each.ravel() for each in np.meshgrid(*grids.values(), indexing="ij")]
        by_cell = piece.product(points, len(points[0])) @ by_cell
    levels = zip(piece.factors, piece.levels_of(piece.cells), strict=True)
    return Effect(
        piece.term,
        {factor.column: _as_in_the_table(factor, own) for factor, own in levels},
        grids,
        by_cell.reshape(*piece.weights.shape, -1),
        piece.weights,
        is_slope=bool(piece.numbers) and not grids,
    )


def effect_of(result: ResultValues, wanted: Any) -> Effect:
    terms, coef = terms_of(result), np.atleast_2d(result.coef).T
    name = terms.names[index := _find(terms, wanted)]
    if design := terms.design:
        for piece, span in zip(design.pieces, design.spans, strict=True):
            if piece.term == name and piece.kind != "ridge":
                return _of_piece(piece, coef[span])
    own = np.flatnonzero(terms.term_of == index)
    features = np.array(result.feature_names, object)[own] if result.feature_names else own
    return Effect(str(name), {"feature": features}, {}, coef[own], np.full(len(own), np.nan), True)


def effect_frame(result: ResultValues, wanted: Any) -> Any:
    effect, across = effect_of(result, wanted), result._predicted.across
    cell, *points, output = (each.ravel() for each in np.indices(effect.values.shape))
    columns = {name: levels[cell] for name, levels in effect.levels.items()}
    columns |= {
        name: grid[at] for (name, grid), at in zip(effect.grids.items(), points, strict=True)
    }
    own = {name: np.array(result._predicted.labels, object)[output] for name in across}
    own |= {"effect": effect.values.ravel(), "weight": effect.weights[(cell, *points)]}
    columns = {name + " (column)" * (name in own): values for name, values in columns.items()}
    return require("pandas", "tables", "effect").DataFrame(columns | own).infer_objects()
