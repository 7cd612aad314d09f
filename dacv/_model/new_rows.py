"""What is read of new rows for a fitted model, and what they lack of its inputs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.names import listed
from dacv._data.options import ReadOptions
from dacv._data.sources import ConstantSource
from dacv._errors import DacvWarning, InputError
from dacv._model.parameters import Parameters
from dacv._model.preparation import Opener, is_prepared

OFFSETS = ("offset", "exposure")
#: The inputs that a prediction may depend on, each with what a row has if it is given none.
NEUTRAL = {"offset": 0, "exposure": 1, "sample_weight": 1}


def of_formula(model: Parameters) -> dict[str, Any]:
    """Its offsets' columns. Both roles are listed, so that giving one never drops the other."""
    return dict.fromkeys(OFFSETS) | model.formula_offsets if model.formula_offsets else {}


def inputs_of(offset: Any, exposure: Any) -> dict[str, Any]:
    """An exposure is not looked for under a default name, as an offset is."""
    return {"offset": offset} | ({} if exposure is None else {"exposure": exposure})


def options_for(
    model: Parameters, options: ReadOptions, needs_weights: bool = False
) -> ReadOptions:
    """A prediction may be wanted for any exposure, so the fit's column is not taken unasked.

    An offset that a formula names is part of the model, and is taken.
    """
    roles = ("row_id", "sample_weight") if needs_weights else ("row_id",)
    remembered = {role: name for role in roles if (name := model.roles.get(role))}
    offsets = of_formula(model)
    per_row = dict.fromkeys(role for role in offsets if offsets[role]) | options.per_row
    if needs_weights:
        per_row.setdefault("sample_weight")
    return replace(options, per_row=per_row, model=model.columns, remembered=remembered | offsets)


def open_for(model: Parameters, X: Any, options: ReadOptions, opener: Opener) -> Dataset:
    opener = partial(_open_with_numbers, opener)
    return model.preparation.open(opener, X, options) if model.preparation else opener(X, options)


def _open_with_numbers(opener: Opener, X: Any, options: ReadOptions) -> Dataset:
    """An offset, an exposure or a weight may be one number for all the rows."""
    numbers = {
        role: float(value)
        for role, value in options.per_row.items()
        if role in NEUTRAL
        and isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
    }
    if not numbers:
        return opener(X, options)
    data = opener(X, options.without(numbers))
    constants = {role: ConstantSource(value, data.X.shape[0]) for role, value in numbers.items()}
    return replace(data, per_row=data.per_row | constants)


def doubts_about(
    model: Parameters, data: Dataset, is_scored: bool = False
) -> Iterator[DacvWarning]:
    """Where these rows are not what the model was fitted on."""
    offsets = [role for role in OFFSETS if role in data.per_row]
    if offsets and model.family.has_classes:
        raise InputError(
            "A multinomial model takes no offset or exposure: a number that is added to every "
            "class's predictor changes no probability. Leave it out."
        )
    yield from data.warnings
    preparation, steps = (
        (None, None) if is_prepared(data) else (model.preparation, model.earlier_steps)
    )
    if preparation and preparation.may_be_raw(data, model.columns, model.n_inputs, is_scored):
        yield preparation.doubt()
    elif steps:
        yield DacvWarning(
            f"This model is the last step of a pipeline, and dacv does not apply "
            f"{listed(steps, 4)}. X must be what pipeline[:-1].transform gives; or use the "
            "pipeline's own predict."
        )
    fitted = [role for role in OFFSETS if role in model.roles]
    if len(offsets) < len(fitted):
        for role in (role for role in fitted if role not in offsets):
            yield absence(model, role, is_scored or bool(of_formula(model).get(role)))
    elif model.has_offset and not offsets:  # an earlier result does not say which
        yield DacvWarning(
            "The model was fitted with an offset, and these rows have none: it is taken as 0. "
            "Give it with offset= or exposure= (--offset, --exposure)."
        )
    elif offsets and not model.has_offset:
        yield DacvWarning("The model was fitted without an offset, and these rows have one added.")
    elif fitted and len(offsets) > len(fitted):
        yield DacvWarning(
            f"The model was fitted with only an {fitted[0]}, and these rows have both an offset "
            "and an exposure, which are added. Leave one out if they say the same."
        )


def absence(model: Parameters, role: str, was_sought: bool = True) -> DacvWarning:
    """If its column was sought, X is known to lack it."""
    name, flag = model.roles.get(role), role.replace("_", "-")
    what = {"offset": "an offset", "exposure": "an offset (log exposure)"}.get(role, "weights")
    source, remedy = "", f"Give it with {role}= (--{flag})"
    if name:
        source, remedy = f" from the column {name!r}", f"Add the column, or pass {role}=NUMBER"
        if not was_sought:
            remedy = f"Pass {role}={name!r} (--{flag}) if X has that column, or else {role}=NUMBER"
    return DacvWarning(
        f"The model was fitted with {what}{source}, and these rows have none: each row's "
        f"{role} is taken as {NEUTRAL[role]}. {remedy}."
    )
