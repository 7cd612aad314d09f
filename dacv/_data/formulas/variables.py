"""A table's columns, read back from the blocks of X that the readers made of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._data.formulas.design import Factor, transformed
from dacv._data.formulas.formula import FUNCTIONS, Variable
from dacv._data.meanings import is_blank, parse
from dacv._data.selections import Features
from dacv._data.tables.levels import MISSING_LEVEL, KnownLevels, level_name
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.types import Array, Block


class Table:
    """One block, ready to give whole columns."""

    def __init__(self, X: Block) -> None:
        self.X, self.height = X, X.shape[0]
        self._by_column = X.tocsc() if blocks.is_sparse(X) else X

    def numbers(self, place: int) -> Array:
        return blocks.dense(self._by_column[:, place : place + 1]).ravel()

    def keys(self, places: Array, is_encoded: bool) -> Array:
        """A factor's numbers, or which of its indicators is 1. A missing one is infinite."""
        if not is_encoded:
            values = self.numbers(int(places[0]))
            return np.where(np.isnan(values), np.inf, values + 0.0)
        found = self._by_column[:, places] @ np.arange(1.0, len(places) + 1) - 1
        return np.where(found < 0, np.inf, found)


def check_values(
    term: str, variable: Variable, values: Array, rows: Array, allows_missing: bool
) -> None:
    """Refuse the first of a column's values that the term cannot use."""
    is_bad = ~np.isfinite(transformed(variable.function, values))
    if not (is_bad := is_bad & ~np.isnan(values) if allows_missing else is_bad).any():
        return
    value, remedy = values[np.argmax(is_bad)], "Correct or remove that row."
    if np.isnan(value):
        remedy = 'Fit the model with missing="drop" or missing="indicator" (--missing).'
    elif np.isfinite(value):
        remedy = f"{variable.function}() needs values {FUNCTIONS[variable.function]}."
        remedy += " For a column with zeros, use log1p()." * (
            variable.function == "log" and not value
        )
    raise InputError(
        f"In the formula's term {term}, {variable.column!r} is "
        f"{'missing' if np.isnan(value) else format(value, 'g')} at row {rows[np.argmax(is_bad)]} "
        f"(counting from 0). {remedy}"
    )


def places_of(features: Features, column: str) -> tuple[Array, bool]:
    """Its columns in X, and whether they are indicators."""
    if (name := features.spelling(column)) is None:
        raise InputError(f"The model needs a column that X lacks: {column!r}.")
    return features.select(name, "formula"), name in features.encoded


def level_names(features: Features, column: str, keys: Array) -> list[str]:
    """For some keys that `Table.keys` gave."""
    places, is_encoded = places_of(features, column)
    start = len(features.spelling(column) or "") + 1

    def name(key: float) -> str:
        if key == np.inf:
            return MISSING_LEVEL
        if is_encoded:
            return features.names[int(places[int(key)])][start:]
        return str(int(key)) if key.is_integer() else level_name(key)

    return list(map(name, keys.tolist()))


def as_number(level: str) -> float:
    """NaN if it is none. A missing level is infinite, as its key is."""
    number = parse(level, None)
    if number is None:
        return np.inf if level == MISSING_LEVEL else np.nan
    return number if np.isfinite(number) else np.nan


def lookup(keys: Array, values: Array, wanted: Array, default: int) -> Array:
    """The value of each wanted key among some sorted ones."""
    if not len(keys):
        return np.full(len(wanted), default)
    is_run = keys[-1] - keys[0] == len(keys) - 1  # most codes are, and need no search
    at = wanted - keys[0] if is_run and not (keys[:64] % 1).any() else keys.searchsorted(wanted)
    at = np.clip(at, 0, len(keys) - 1).astype(np.intp)
    if is_run and (is_odd := keys[at] != wanted).any():
        at[is_odd] = keys.searchsorted(wanted[is_odd]).clip(0, len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], default)


@dataclass(frozen=True)
class Coder:
    """Finds each row's level of a factor, whether these rows hold it as numbers or as text."""

    places: Array
    is_encoded: bool
    keys: Array
    codes: Array
    n_levels: int

    @classmethod
    def of(cls, factor: Factor, features: Features) -> Self:
        places, is_encoded = places_of(features, factor.column)
        count = len(factor.levels)
        if is_encoded:
            keys = np.append(np.arange(len(places)), np.inf)
            known = {level: code for code, level in enumerate(factor.levels)}
            names = level_names(features, factor.column, keys)
            if factor.is_encoded:
                levels = KnownLevels(factor.levels)
                codes = np.array([known.get(levels.find(name) or "", -1) for name in names])
            else:  # a number is the same level however it is spelled
                numbers = dict(zip(map(as_number, factor.levels), known.values(), strict=True))
                names = [MISSING_LEVEL if is_blank(name) else name for name in names]
                codes = np.array([numbers.get(as_number(name), -1) for name in names])
            return cls(places, True, keys, codes, count)
        keys = np.array(list(map(as_number, factor.levels)))
        order = np.argsort(keys)[: np.count_nonzero(~np.isnan(keys))]
        return cls(places, False, keys[order], order, count)

    def __call__(self, table: Table) -> Array:
        """-1 for a level that is new."""
        return lookup(self.keys, self.codes, table.keys(self.places, self.is_encoded), -1)


def cells_of(coders: list[Coder], table: Table) -> Array:
    """Each row's cell, or -1 if one of its levels is new."""
    cells = np.zeros(table.height, np.int64)
    for coder in coders:
        codes = coder(table)
        cells = np.where((cells < 0) | (codes < 0), -1, cells * coder.n_levels + codes)
    return cells
