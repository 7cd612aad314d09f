"""A result's model, and how new rows are opened for it."""

from dataclasses import replace
from typing import Any

from dacv._data.dataset import Dataset
from dacv._data.options import ReadOptions
from dacv._engine.reading import open_input
from dacv._model.new_rows import NEUTRAL, OFFSETS, of_formula, open_for
from dacv._model.parameters import ROLES, Parameters
from dacv._model.preparation import Preparation
from dacv._results.values.result import ResultValues

_REMEMBERED = ("target", "row_id", *NEUTRAL)


def parameters_of(result: ResultValues) -> Parameters:
    settings = result.settings
    return Parameters(
        family=result._family,
        coef=result.coef,
        intercept=result.intercept,
        feature_names=result.feature_names,
        labels=result._predicted.labels,
        has_labels=result._record.has_labels,
        one_hot=list(settings.get("one_hot") or ()),
        missing=settings.get("missing") or "error",
        missing_effects=result._missing_effects,
        design=result._design,
        first_index=settings.get("first_index"),
        selects_columns=bool(result.l1_ratio),
        roles={role: name for role, name in result._roles.items() if role in ROLES},
        has_offset=bool(settings["has_offset"]),
        earlier_steps=list(settings.get("earlier_steps") or ()),
        preparation=Preparation.from_json(settings.get("preparation"), result._preparer),
    )


def for_scoring(result: ResultValues, options: ReadOptions) -> ReadOptions:
    """With the columns that the fit used, unless others are given."""
    model = parameters_of(result)
    roles = {role: name for role, name in result._roles.items() if name and role in _REMEMBERED}
    if any(options.per_row.get(role) is not None for role in OFFSETS if role not in result._roles):
        # The one is given in place of the other, which must not be added as well.
        roles = {role: name for role, name in roles.items() if role not in OFFSETS}
    roles |= {role: roles.get(role, name) for role, name in of_formula(model).items()}
    record = result._record
    labels = record.classes or [record.negative, record.positive]
    per_row = dict.fromkeys(("y", *NEUTRAL)) | options.per_row | {"time": False}
    return replace(
        options,
        per_row=per_row,
        row_id=options.row_id or (None if "row_id" in result._rows.extras else False),
        model=model.columns,
        classes=tuple(v for v in labels if isinstance(v, str)),
        remembered=roles,
        requires_y=True,
    )


def open_new_rows(model: Parameters, X: Any, options: ReadOptions) -> Dataset:
    return open_for(model, X, options, open_input)
