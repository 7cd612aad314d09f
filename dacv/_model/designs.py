"""New rows under a formula: their predictors, and where they go beyond the rows of the fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.formulas.design import Design, Piece
from dacv._data.formulas.expansion import NEW, Expansion
from dacv._data.formulas.formula import Variable
from dacv._data.formulas.variables import Table, check_values, level_names
from dacv._data.names import listed
from dacv._data.selections import Features
from dacv._errors import DacvWarning
from dacv._math import blocks
from dacv._math.totals import add_up
from dacv._math.types import Array, Block, Totals
from dacv._model.parameters import Parameters

_EXAMPLES = 3


def _population_mean(piece: Piece, coef: Array) -> Array | None:
    """Of the coefficients of a piece's cells. Penalised levels are drawn around zero."""
    if not piece.factors or piece.kind in ("re", "ridge"):
        return None
    weights = piece.weights.reshape(len(piece.cells), -1).sum(axis=1)
    by_cell = coef.reshape(piece.n_cells, piece.width, -1)
    return np.tensordot(weights[piece.is_coded] / weights.sum(), by_cell, 1)


@dataclass(frozen=True)
class DesignProduct:
    """Multiplies a table's rows, as the design has them, by a model's coefficients."""

    expansion: Expansion
    coef: Array
    #: For each piece: what a new level is given, unless that is zero.
    means: list[Array | None]
    allows_missing: bool

    @classmethod
    def of(cls, design: Design, features: Features, coef: Array, allows_missing: bool) -> Self:
        spans = zip(design.pieces, design.spans, strict=True)
        means = [_population_mean(piece, coef[span]) for piece, span in spans]
        return cls(Expansion(design, features), coef, means, allows_missing)

    def __call__(self, X: Block) -> Array:
        product, table = blocks.times(self.expansion(X), self.coef), Table(X)
        for maker, mean in zip(self.expansion.makers, self.means, strict=True):
            if mean is not None and (is_new := maker.cells(table) == NEW).any():
                product[is_new] += maker.values(table)[is_new] @ mean
        return product

    def survey(self, part: Iterable[Block], span: tuple[int, int]) -> Totals:
        def each() -> Iterator[Totals]:
            start = span[0]
            for X in part:
                yield self._novelties(Table(X), np.arange(start, start := start + X.shape[0]))

        return add_up(each())

    def _novelties(self, table: Table, rows: Array) -> Totals:
        totals: Totals = {}
        for index, maker in enumerate(self.expansion.makers):
            is_beyond, piece = np.zeros(table.height, bool), maker.piece
            for number, place in zip(piece.numbers, maker.numbers, strict=True):
                values, variable = table.numbers(place), Variable(number.column, number.function)
                check_values(piece.term, variable, values, rows, self.allows_missing)
                if number.spline and number.spline.period is None:
                    x, (low, high) = number.argument(values), number.spline.ends
                    is_beyond |= (x < low) | (x > high)
            new = np.flatnonzero(maker.cells(table) == NEW)
            keys = [table.keys(c.places, c.is_encoded)[new[:_EXAMPLES]] for c in maker.coders]
            totals[f"counts {index}"] = np.array([len(new), is_beyond.sum()])
            totals[f"keys {index}"] = list(zip(*keys, strict=True))
        return totals


def _rows(count: float) -> str:
    return "1 row has" if count == 1 else f"{count:,.0f} rows have"


def novelties(model: Parameters, data: Dataset, found: Totals) -> Iterator[DacvWarning]:
    """From the sum of `DesignProduct.survey`."""
    design, features = model.design, Features(data.X.shape[1], data.feature_names, data.encoded)
    assert design is not None
    for index, piece in enumerate(design.pieces):
        new, beyond = found[f"counts {index}"]
        if new:
            cells = np.array(list(dict.fromkeys(found[f"keys {index}"]))[:_EXAMPLES])
            levels = (
                level_names(features, f.column, k)
                for f, k in zip(piece.factors, cells.T, strict=True)
            )
            examples = listed(map(":".join, zip(*levels, strict=True)))
            yield DacvWarning(
                f"In {piece.term}, {_rows(new)} a level that the model never saw, such as "
                f"{examples}. Such a level is given the mean of the population."
            )
        if beyond:
            ends = (
                f"{n.label} from {n.spline.ends[0]:g} to {n.spline.ends[1]:g}"
                for n in piece.numbers
                if n.spline
            )
            yield DacvWarning(
                f"In {piece.term}, {_rows(beyond)} a value beyond those of the fit, which had "
                f"{' and '.join(ends)}. There the smooth goes on in a straight line."
            )
