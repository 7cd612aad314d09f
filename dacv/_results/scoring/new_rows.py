"""How new rows are read for a fitted model, and what they lack of its inputs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.formulas.parsing import parse_formula
from dacv._data.names import listed
from dacv._data.options import ReadOptions
from dacv._data.sources import Source
from dacv._engine.reading import open_input
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array
from dacv._results.values.result import ResultValues

OFFSETS = ("offset", "exposure")
_NEUTRAL = {"offset": 0, "exposure": 1, "sample_weight": 1}
_REMEMBERED = ("target", "row_id", *_NEUTRAL)


def _of_formula(result: ResultValues) -> dict[str, Any]:
    """Its offsets' columns. Both roles are listed, so that giving one never drops the other."""
    offsets = parse_formula(result._design.formula).offsets if result._design else {}
    return dict.fromkeys(OFFSETS) | offsets if offsets else {}


def for_predicting(result: ResultValues, options: ReadOptions) -> ReadOptions:
    """A prediction may be wanted for any exposure, so the fit's column is not taken unasked.

    An offset that a formula names is part of the model, and is taken.
    """
    remembered = {"row_id": name} if (name := result._roles.get("row_id")) else {}
    offsets = _of_formula(result)
    per_row = dict.fromkeys(role for role in offsets if offsets[role]) | options.per_row
    return replace(options, per_row=per_row, model=result._columns, remembered=remembered | offsets)


def for_scoring(result: ResultValues, options: ReadOptions) -> ReadOptions:
    """With the columns that the fit used, unless others are given."""
    roles = {role: name for role, name in result._roles.items() if name and role in _REMEMBERED}
    if any(options.per_row.get(role) is not None for role in OFFSETS if role not in result._roles):
        # The one is given in place of the other, which must not be added as well.
        roles = {role: name for role, name in roles.items() if role not in OFFSETS}
    roles |= {role: roles.get(role, name) for role, name in _of_formula(result).items()}
    per_row = dict.fromkeys(("y", *_NEUTRAL)) | options.per_row | {"time": False}
    return replace(
        options,
        per_row=per_row,
        row_id=options.row_id or (None if "row_id" in result._rows.extras else False),
        model=result._columns,
        remembered=roles,
        requires_y=True,
    )


class _Constant(Source):
    def __init__(self, value: float, n_rows: int) -> None:
        self._value, self.shape, self.dtype = value, (n_rows,), np.dtype(np.float64)

    def read(self, start: int, stop: int) -> Array:
        return np.full(stop - start, self._value)


def open_new_rows(X: Any, options: ReadOptions) -> Dataset:
    """An offset or an exposure may be one number for them all."""
    numbers = {
        role: float(value)
        for role, value in options.per_row.items()
        if role in OFFSETS
        and isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
    }
    data = open_input(X, options.without(numbers))
    constants = {role: _Constant(value, data.X.shape[0]) for role, value in numbers.items()}
    return replace(data, per_row=data.per_row | constants)


def doubts_about(result: ResultValues, data: Dataset) -> Iterator[DacvWarning]:
    """Where these rows are not what the model was fitted on."""
    offsets = [role for role in OFFSETS if role in data.per_row]
    if offsets and result.classes is not None:
        raise InputError(
            "A multinomial model takes no offset or exposure: a number that is added to every "
            "class's predictor changes no probability. Leave it out."
        )
    yield from data.warnings
    if steps := result.settings.get("earlier_steps"):
        yield DacvWarning(
            f"This model is the last step of a pipeline, and dacv does not apply "
            f"{listed(steps, 4)}. X must be what pipeline[:-1].transform gives; or use the "
            "pipeline's own predict."
        )
    fitted = [role for role in OFFSETS if role in result._roles]
    if len(offsets) < len(fitted):
        yield from (absence(result, role) for role in fitted if role not in offsets)
    elif result.settings["has_offset"] and not offsets:  # an earlier result does not say which
        yield DacvWarning(
            "The model was fitted with an offset, and these rows have none: it is taken as 0. "
            "Give it with offset= or exposure= (--offset, --exposure)."
        )
    elif offsets and not result.settings["has_offset"]:
        yield DacvWarning("The model was fitted without an offset, and these rows have one added.")
    elif fitted and len(offsets) > len(fitted):
        yield DacvWarning(
            f"The model was fitted with only an {fitted[0]}, and these rows have both an offset "
            "and an exposure, which are added. Leave one out if they say the same."
        )


def absence(result: ResultValues, role: str) -> DacvWarning:
    name, flag = result._roles[role], role.replace("_", "-")
    what = {"offset": "an offset", "exposure": "an offset (log exposure)"}.get(role, "weights")
    source, remedy = "", f"{role}= (--{flag})"
    if name:
        source, remedy = f" from the column {name!r}", f"{role}={name!r} (--{flag})"
    return DacvWarning(
        f"The model was fitted with {what}{source}, and these rows have none: each row's "
        f"{role} is taken as {_NEUTRAL[role]}. Give it with {remedy}."
    )
