"""Learn a formula's design from all the rows, in two passes over the table's own columns.

The first finds the levels and the knots. The second finds which cells occur, how much weight each
has, and the means that centre the smooths.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from dacv._data.formulas.design import Design, Factor, Number, Piece, transformed
from dacv._data.formulas.expansion import Maker
from dacv._data.formulas.formula import Formula, Term, Variable
from dacv._data.formulas.parsing import LEAST_K
from dacv._data.formulas.resolving import Recipe, resolve
from dacv._data.formulas.splines import Spline
from dacv._data.formulas.tallies import Tally
from dacv._data.formulas.variables import (
    Table,
    as_number,
    cells_of,
    check_values,
    level_names,
    places_of,
)
from dacv._data.meanings import LONG
from dacv._data.missing import lacks_value
from dacv._data.names import listed
from dacv._data.selections import Features
from dacv._data.sources import as_numbers
from dacv._data.tables.levels import KnownLevels, level_name
from dacv._engine.engine import Engine
from dacv._engine.tasks import cut
from dacv._errors import DacvWarning, InputError
from dacv._math.totals import Maximum, add_up
from dacv._math.types import Array, Block, Columns, Totals

#: The default number of coefficients of a smooth, and of each margin of a tensor product.
_SIZES = {"s": 10, "te": 5, "ti": 5}
#: Knots are quantiles of this many of a column's distinct values.
_SAMPLED_VALUES = 8192
#: The most points at which an effect is shown, along one column and along each of two.
_GRID = 100, 25
#: Sparse columns that a ridge copies stay sparse if there are more than this.
_FEW_COPIES = 64
#: A column with more fractions than this holds amounts, and no levels.
_FEW_FRACTIONS = 20
#: A smooth's column has stray values if its range is this many times that of nearly all the rest.
_STRAY = 1000


@dataclass(frozen=True)
class _Rows:
    """Applies a kernel to each block of a part, with the weights and the numbers of its rows."""

    kernel: Callable[[Table, Array, Array], Totals]
    #: If rows with missing values are dropped: the columns of numbers in which they count.
    complete: Array | None

    def __call__(self, part: Iterable[Block], raw: Columns) -> Totals:
        def each() -> Iterable[Totals]:
            start = 0
            for X in part:
                rows = cut(raw, slice(start, start := start + X.shape[0]))
                yield self.kernel(Table(X), self._weights(X, rows), rows["row"])

        return add_up(each())

    def _weights(self, X: Block, rows: Columns) -> Array:
        """With any exposure. Bad values count for nothing here, and are refused later."""
        weights = np.ones(X.shape[0])
        for name in rows.keys() & {"sample_weight", "exposure"}:
            weights *= as_numbers(rows[name], name, int(rows["row"][0]))
        is_used = (weights > 0) & np.isfinite(weights)
        if self.complete is not None:
            is_used &= ~np.any(list(map(lacks_value, rows.values())), axis=0)
            is_used &= ~np.isnan(X[:, self.complete] @ np.zeros(len(self.complete)))
        return np.where(is_used, weights, 0.0)


@dataclass(frozen=True)
class _Values:
    """The first pass."""

    #: The place of each column of numbers, and the first term that uses it under each function.
    numbers: dict[Variable, tuple[int, Term]]
    factors: dict[str, tuple[Array, bool]]
    allows_missing: bool

    def __call__(self, table: Table, weights: Array, rows: Array) -> Totals:
        used = np.flatnonzero(weights)
        totals: Totals = {
            f"levels {name}": Tally.of(table.keys(*where)[used], weights[used])
            for name, where in self.factors.items()
        }
        for variable, (place, term) in self.numbers.items():
            values = table.numbers(place)
            check_values(term.name, variable, values, rows, self.allows_missing)
            known = values[used][~np.isnan(values[used])]
            totals[f"values {variable}"] = Tally.of(known, known, _SAMPLED_VALUES)
            ends = [each.max(initial=-np.inf) for each in (-known, known)]
            totals[f"ends {variable}"] = Maximum(np.array(ends))
            totals[f"sums {variable}"] = np.array([len(known), known.sum(), np.isnan(values).sum()])
        return totals | {"weight": float(weights.sum())}


@dataclass(frozen=True)
class _Cells:
    """The second pass."""

    makers: list[Maker]

    def __call__(self, table: Table, weights: Array, rows: Array) -> Totals:
        totals, used = dict[str, Any](), np.flatnonzero(weights)
        for index, maker in enumerate(self.makers):
            keys = cells_of(maker.coders, table)[used]
            for margin, number in enumerate(maker.piece.numbers):
                values = table.numbers(maker.numbers[margin])[used]
                if number.spline:
                    totals[f"sums {index} {margin}"] = weights[used] @ number.spline(
                        number.argument(values)
                    )
                if (grid := number.grid) is not None:
                    values = np.nan_to_num(values, nan=number.fill or 0.0)
                    keys = keys * len(grid) + ((grid[1:] + grid[:-1]) / 2).searchsorted(values)
            totals[f"cells {index}"] = Tally.of(keys, weights[used])
        return totals


class _Builder:
    """Makes the pieces from what the first pass found."""

    def __init__(self, features: Features, found: Totals, fills: bool, is_sparse: bool) -> None:
        self._features, self._found, self._fills, self._is_sparse = (
            features,
            found,
            fills,
            is_sparse,
        )
        self._factor = cache(self._levels)
        self.warnings: list[DacvWarning] = []

    def _levels(self, column: str) -> Factor:
        keys, (_, is_encoded) = (
            self._found[f"levels {column}"].total()[0],
            places_of(self._features, column),
        )
        if (np.abs(keys[np.isfinite(keys)]) >= LONG).any():
            raise InputError(
                f"The levels of {column!r} are numbers too large to tell apart. Read them exactly "
                f"with one_hot={column!r} (--one-hot-column)."
            )
        levels = level_names(self._features, column, keys)
        if is_encoded and not np.isnan(numbers := list(map(as_number, levels))).any():
            levels = [levels[at] for at in np.argsort(numbers, kind="stable")]
        return Factor(column, levels, is_encoded)

    def _number(self, recipe: Recipe, margin: int) -> Number:
        term, variable = recipe.term, recipe.numbers[margin]
        count, total, _ = self._found[f"sums {variable}"]
        if not count:
            raise term.refusal(f"{variable.column!r} has no values. Remove the term.")
        number = Number(variable.column, variable.function, total / count if self._fills else None)
        distinct = self._found[f"values {variable}"].total()[0]
        distinct = np.union1d(distinct, self._found[f"ends {variable}"].value * [-1, 1])
        if term.is_smooth or (term.kind == "plain" and len(term.variables) == 1):
            most = _GRID[len(recipe.numbers) - 1]
            grid = distinct
            if len(distinct) > most:
                grid = np.linspace(distinct[0], distinct[-1], most)
                grid = grid if (distinct % 1).any() else grid.round()
            number = replace(number, grid=grid)
        if not term.is_smooth:
            return number
        values, size, period = (
            transformed(variable.function, distinct),
            *(s[margin] for s in (term.sizes, term.periods)),
        )
        values = np.unique(
            values if period is None else np.round(values % period / period, 12) % 1 * period
        )
        if len(values) < (size or LEAST_K):
            remedy = (
                f"Lower k to {len(values)}" if len(values) >= LEAST_K else "Use it as a plain term"
            )
            raise term.refusal(
                f"{variable.column!r} has too few different values, {len(values)}, for "
                f"{f'k={size}' if size else 'a smooth'}. {remedy}, or use the factor "
                f"C({variable.column})."
            )
        low, high = values[(few := 1 + len(values) // 100)], values[-1 - few]
        if np.ptp(values) > _STRAY * (high - low) > 0:
            far = values[0] if low - values[0] > values[-1] - high else values[-1]
            self.warnings.append(
                DacvWarning(
                    f"In {term.name}, {variable} reaches {far:g}, while nearly all its values lie "
                    f"from {low:g} to {high:g}. The smooth may miss their shape. If that value "
                    "stands for a missing one, leave it empty; otherwise take a logarithm."
                )
            )
        spline = Spline.over(values, int(size or min(_SIZES[term.kind], len(values))), period)
        return replace(number, spline=spline, has_constant=term.kind == "te")

    def piece(self, recipe: Recipe) -> Piece:
        """With one cell that has columns, until the second pass has been."""
        term, factors = recipe.term, tuple(self._factor(each.column) for each in recipe.factors)
        if math.prod(len(factor.levels) for factor in factors) * _GRID[1] ** 2 >= 2**62:
            raise term.refusal("the factors have too many combinations of levels. Use fewer.")
        for factor in factors if term.factors else ():
            amounts = np.array([] if factor.is_encoded else list(map(as_number, factor.levels)))
            if np.count_nonzero(amounts[np.isfinite(amounts)] % 1) > _FEW_FRACTIONS:
                raise term.refusal(
                    f"{factor.column!r} holds amounts, and each would be a level of its own. Round "
                    "them into a few levels, or use te() or ti() for a surface."
                )
        numbers = tuple(self._number(recipe, margin) for margin in range(len(recipe.numbers)))
        is_sparse = self._is_sparse and len(recipe.copied) > _FEW_COPIES
        return Piece(term.name, term.kind, numbers, factors, *_ONE_CELL, recipe.copied, is_sparse)

    def markers(self, recipes: list[Recipe]) -> list[Piece]:
        """For each column in which missing values are filled. A ridge penalises its own."""
        kinds = {each.column: recipe.term for recipe in recipes[::-1] for each in recipe.numbers}
        lacking = {v.column for r in recipes for v in r.numbers if self._found[f"sums {v}"][2]}
        found = []
        for column in (column for column in reversed(kinds) if column in lacking and self._fills):
            number, term = Number(column, "missing"), kinds[column]
            names = (term.name, "ridge") if term.kind == "ridge" else (number.label, "plain")
            found.append(Piece(*names, (number,), (), *_ONE_CELL))
        return found


_ONE_CELL = np.zeros(1, np.int64), np.ones(1, bool), np.zeros(1)


def _base_code(recipe: Recipe, variable: Variable, factor: Factor) -> int:
    if variable.base is None:
        return 0
    if (level := KnownLevels(factor.levels).find(variable.base)) is None:
        raise recipe.term.refusal(
            f"{factor.column!r} has no level {level_name(variable.base)!r}. "
            f"Its levels are {listed(factor.levels)}."
        )
    return factor.levels.index(level)


def _finished(recipe: Recipe | None, piece: Piece, index: int, found: Totals) -> Piece:
    keys, weights = found[f"cells {index}"].total()
    points = [len(number.grid) for number in piece.numbers if number.grid is not None]
    cells, at = np.unique(keys // math.prod(points), return_inverse=True)
    table = np.zeros((len(cells), math.prod(points)))
    table[at, keys % math.prod(points)] = weights
    is_coded = np.ones(len(cells), bool)
    if recipe and piece.factors:
        codes = np.unravel_index(cells, [len(factor.levels) for factor in piece.factors])
        for each in zip(recipe.factors, piece.factors, codes, recipe.has_base, strict=True):
            is_coded &= (each[2] != _base_code(recipe, *each[:2])) | (not each[3])
        is_coded[0] &= not recipe.skips_first
        if not is_coded.any():
            raise recipe.term.refusal("there is only one level. Remove the term.")
    numbers = tuple(
        replace(n, spline=n.spline.less(found[f"sums {index} {margin}"] / weights.sum()))
        if n.spline
        else n
        for margin, n in enumerate(piece.numbers)
    )
    table = table.reshape(len(cells), *points)
    return replace(piece, numbers=numbers, cells=cells, is_coded=is_coded, weights=table)


def learn_design(
    reader: Engine, formula: Formula, features: Features, has_intercept: bool
) -> tuple[Design, list[DacvWarning]]:
    data, recipes = reader.data, resolve(formula, features, has_intercept)
    if data.missing == "indicator":  # each column then has a value of its own to be filled with
        apart = ([Recipe(r.term, (Variable(name),)) for name in r.copied] or [r] for r in recipes)
        recipes = [recipe for some in apart for recipe in some]
    numbers = {
        each: (int(places_of(features, each.column)[0][0]), recipe.term)
        for recipe in recipes[::-1]
        for each in recipe.numbers
    }
    factors = {f.column: places_of(features, f.column) for r in recipes for f in r.factors}
    copied = features.select([name for recipe in recipes for name in recipe.copied], "formula")
    complete = np.union1d(copied, np.array([place for place, _ in numbers.values()], int))
    over_rows = partial(_Rows, complete=complete if data.missing == "drop" else None)
    raw = reader.raw_responses()

    def scan(kernel: Callable[[Table, Array, Array], Totals]) -> Totals:
        reader.count_pass("formula")
        return reader.x.reduce("formula", over_rows(kernel), raw)

    found = scan(_Values(numbers, factors, data.missing != "error"))
    if not found["weight"]:
        raise InputError("No row has both a positive weight and all its values. Check the data.")
    builder = _Builder(features, found, data.missing == "indicator", data.X.nonzeros is not None)
    pieces = [*map(builder.piece, recipes), *builder.markers(recipes)]
    found = scan(_Cells([Maker.of(piece, features) for piece in pieces]))
    pieces = [
        _finished(recipes[index] if index < len(recipes) else None, piece, index, found)
        for index, piece in enumerate(pieces)
    ]
    terms = list(dict.fromkeys(piece.term for piece in pieces))
    return Design(
        formula.text, terms, sorted(pieces, key=lambda piece: piece.storage)
    ), builder.warnings
