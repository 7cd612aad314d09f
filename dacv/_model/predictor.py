"""The linear predictor of new rows, whose columns are matched to the model's."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dacv._data.arrays.libsvm import column_shift
from dacv._data.dataset import Dataset
from dacv._data.missing import check_finite, split_missing
from dacv._data.names import listed
from dacv._data.selections import Features
from dacv._data.used_columns import UsedColumns, is_very_wide
from dacv._errors import DacvWarning, InputError, warn
from dacv._math import blocks
from dacv._math.types import Array, Block
from dacv._model.designs import DesignProduct
from dacv._model.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Predictor:
    """A model's linear predictor, for the columns of some data."""

    #: The columns that the model uses, or None for all in order.
    used: Array | None
    #: With a column for each of a row's predictors, as the effects have too.
    coef: Array
    #: What a missing value in each column adds. None if it is an error, and NaN to drop the row.
    missing_effects: Array | None
    intercept: float | Array
    feature_names: list[str] | None
    #: Under a formula, it stands in for the product with `coef`.
    of_design: DesignProduct | None = None
    #: If given, only these columns have their own coefficients. The others share the last, of zero.
    effective: UsedColumns | None = None
    #: Whether those others may hold anything, as the columns that a lasso left out may.
    ignores_others: bool = False

    @classmethod
    def of(cls, model: Parameters, data: Dataset) -> "Predictor":
        effects, names = model.missing_effects, data.feature_names
        drops_rows, coef = "drop" in (model.missing, data.missing), np.atleast_2d(model.coef).T
        if model.design:
            features = Features(data.X.shape[1], names, data.encoded)
            allows_missing = drops_rows or model.missing != "error"
            product = DesignProduct.of(model.design, features, coef, allows_missing)
            nothing = np.full((1, 1), np.nan) if drops_rows else None
            return cls(None, np.zeros(0), nothing, model.intercept, names, product)
        if is_very_wide(data.X) and not _is_matched_by_name(model, data):
            return cls._of_very_wide(model, data, drops_rows)
        used, places = _align(model, data)
        if (is_needed := model.needed_inputs) is not None and not drops_rows:
            used = (np.arange(len(places)) if used is None else used)[is_needed[places]]
            places = places[is_needed[places]]
        if effects is None and drops_rows:
            effects = np.full((*model.family.outputs, model.n_inputs), np.nan)
        return cls(
            used,
            coef[places],
            None if effects is None else np.atleast_2d(effects).T[places],
            model.intercept,
            [names[index] for index in used] if names and used is not None else names,
        )

    @classmethod
    def _of_very_wide(cls, model: Parameters, data: Dataset, drops_rows: bool) -> "Predictor":
        """It goes to every task, so it holds nothing as wide as X."""
        effective, width, shift = model.effective_inputs, data.X.shape[1], _shift(model, data)
        places = effective.places
        if shift or width != effective.width:
            places = places[(places >= shift) & (places < width + shift)]
            effective = UsedColumns.of([places - shift], width)

        def taken(values: Array) -> Array:
            return np.pad(np.atleast_2d(values)[:, places].T, ((0, 1), (0, 0)))

        coef = taken(model.coef)
        effects = None if model.missing_effects is None else taken(model.missing_effects)
        if effects is None and drops_rows:
            effects = np.full(coef.shape, np.nan)
        ignores = model.selects_columns and not drops_rows
        return cls(
            None, coef, effects, model.intercept, data.feature_names, None, effective, ignores
        )

    def _renumbered(self, X: Block) -> Block:
        if self.effective is None:
            return X
        entries = X.data, self.effective.numbers_of(X.indices), X.indptr
        return sp.csr_array(entries, shape=(X.shape[0], len(self.coef)))

    @cached_property
    def drops_rows(self) -> bool:
        return self.missing_effects is not None and bool(np.isnan(self.missing_effects).all())

    def without_offset(self, part: Iterable[Block], first_row: int, n_rows: int) -> Array:
        z, start = self.intercept + np.zeros((n_rows, 1)), 0
        for block in part:
            X = block if self.used is None else block[:, self.used]
            z[start : start + X.shape[0]] += self._product(X, first_row + start)
            start += X.shape[0]
        return z if np.ndim(self.intercept) else z[:, 0]

    def _times(self, X: Block) -> Array:
        """The shortcuts of `blocks.times` need each row's columns to be distinct and in order."""
        return np.asarray(X @ self.coef) if self.effective else blocks.times(X, self.coef)

    def _product(self, X: Block, first_row: int) -> Array:
        if self.of_design:
            if not np.isfinite(product := self.of_design(X)).all():
                check_finite(
                    X, first_row, self.feature_names, allows_missing=self.of_design.allows_missing
                )
            return product
        X = sp.csr_array(X) if self.effective else X
        product, effects = self._times(own := self._renumbered(X)), self.missing_effects
        if np.isfinite(product).all():
            return product
        if self.ignores_others:
            X = blocks.with_data(X, np.where(own.indices < own.shape[1] - 1, X.data, 0.0))
            product = self._times(own := self._renumbered(X))
        check_finite(X, first_row, self.feature_names, allows_missing=effects is not None)
        X, absent = split_missing(own)
        if absent is None:
            return product
        has_missing = absent.sum(axis=1).reshape(-1, 1) > 0
        return np.asarray(X @ self.coef + np.where(has_missing, absent @ effects, 0.0))


def _is_matched_by_name(model: Parameters, data: Dataset) -> bool:
    return bool(data.feature_names and model.columns and model.input_names != data.feature_names)


def _shift(model: Parameters, data: Dataset) -> int:
    """What makes the position of a column in the data its place among the model's features."""
    if data.first_index is not None:
        return column_shift(data, model.first_index, model.n_inputs)
    if (width := data.X.shape[1]) != model.n_inputs:
        raise InputError(
            f"X has {width:,} columns, and the model was fitted on {model.n_inputs:,}."
        )
    return 0


def _align(model: Parameters, data: Dataset) -> tuple[Array | None, Array]:
    """Which columns of the data the model uses, and their places among its features."""
    columns, given, width = model.columns, data.feature_names, data.X.shape[1]
    if columns and given and _is_matched_by_name(model, data):
        every, position, present = model.input_names, model.positions, set(given)
        # A level of a one-hot column is rightly absent when no new row has it.
        if missing := [
            name
            for name, features in columns.by_column.items()
            if name not in data.encoded and not present.issuperset(features)
        ]:
            raise InputError(f"The model needs columns that X lacks: {listed(missing, 10)}.")
        if longer := [
            n for n in given if n not in position and f"{n.rpartition('[')[0]}[0]" in position
        ]:
            raise InputError(f"The model has no {longer[0]!r}: its lists were shorter. Check X.")
        if unseen := [n for n in given if n not in position and columns.column_of(n) != n]:
            warn(DacvWarning(f"The model never saw {listed(unseen, 5)}, and gives them no effect."))
        counts = Counter(every) | Counter(name for name in given if name in position)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise InputError(
                f"Column names repeat ({listed(repeated, 5)}), so X must have the model's columns "
                "in order."
            )
        used = np.array([index for index, name in enumerate(given) if name in position], int)
        return used, np.array([position[given[index]] for index in used], int)
    places = np.arange(width) + _shift(model, data)
    if data.first_index is not None:  # unseen columns have no coefficient, and absent ones are zero
        known = (places >= 0) & (places < model.n_inputs)
        return np.flatnonzero(known), places[known]
    return None, places
