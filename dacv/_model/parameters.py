"""All that a prediction needs of a fit."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dacv._data.formulas.design import Design
from dacv._data.formulas.parsing import parse_formula
from dacv._data.options import ModelColumns
from dacv._data.used_columns import UsedColumns
from dacv._math.families import Family
from dacv._math.types import Array
from dacv._model.preparation import Preparation

#: The per-row inputs that new rows may need, or that must not be taken for features.
ROLES = ("offset", "exposure", "sample_weight", "row_id")


def _without_entry(column: str) -> str:
    """A column of lists is read whole."""
    return re.sub(r"\[\d+\]$", "", column)


@dataclass(frozen=True, eq=False)
class Parameters:
    """The coefficients, and how the columns that they multiply were made."""

    family: Family
    #: With a row for each class of a multinomial model, or for each of several responses.
    coef: Array
    intercept: float | Array
    feature_names: list[str] | None
    #: Of the classes or the responses, in order. A logistic model's positive class is the second.
    labels: list[Any]
    #: Whether each row was of one class, which a row of proportions is not.
    has_labels: bool
    #: The columns of a table that were encoded, as features named "column=level".
    one_hot: list[str]
    #: "error", "drop" or "indicator".
    missing: str
    #: What a missing value adds, for each feature that is not the indicator of one.
    missing_effects: Array | None
    design: Design | None
    #: The index of the first column, if the fit read a libsvm file.
    first_index: int | None
    #: Whether the penalty had an L1 part, so that a column without an effect need not be given.
    selects_columns: bool
    #: Those of `ROLES` that the fit had, each with the name of its column or None.
    roles: dict[str, str | None]
    has_offset: bool
    #: The steps of a scikit-learn pipeline that came before the model.
    earlier_steps: list[str]
    #: None if the model takes raw rows, or if an earlier release stored it.
    preparation: Preparation | None = None

    @property
    def n_inputs(self) -> int:
        """The number of features, but for the indicators of missing values."""
        return int((self.coef if self.missing_effects is None else self.missing_effects).shape[-1])

    @cached_property
    def input_names(self) -> list[str]:
        return (self.feature_names or [])[: self.n_inputs]

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.input_names)}

    @cached_property
    def formula_offsets(self) -> dict[str, str]:
        """The columns that the formula names as an offset or an exposure."""
        return dict(parse_formula(self.design.formula).offsets) if self.design else {}

    @cached_property
    def columns(self) -> ModelColumns | None:
        """What must be read from a table of new rows."""
        allows_missing, names = self.missing != "error", self.input_names
        if self.design:
            return self.design.inputs(allows_missing)
        model = ModelColumns(names, self.one_hot, allows_missing) if names else None
        if model is None or self.needed_inputs is None:
            return model
        columns = [_without_entry(model.column_of(name)) for name in names]
        needed = {columns[at] for at in np.flatnonzero(self.needed_inputs)}
        kept = [name for name, own in zip(names, columns, strict=True) if own in needed]
        return ModelColumns(kept, [name for name in self.one_hot if name in needed], allows_missing)

    @cached_property
    def effective_inputs(self) -> UsedColumns:
        """Those of which a value, or a missing one, moves some predictor."""
        arrays = [self.coef[..., : self.n_inputs], self.missing_effects]
        rows = (row for each in arrays if each is not None for row in np.atleast_2d(each))
        return UsedColumns.of(map(np.flatnonzero, rows), self.n_inputs)

    @cached_property
    def needed_inputs(self) -> Array | None:
        """Which inputs a prediction depends on, if an L1 penalty has left only some."""
        if not self.selects_columns or self.missing == "drop":  # any missing value drops its row
            return None
        is_needed = self.coef[: self.n_inputs] != 0
        if self.missing_effects is not None:
            is_needed |= self.missing_effects != 0
        is_needed[0] |= not is_needed.any()  # something must say how many rows there are
        return np.asarray(is_needed)
