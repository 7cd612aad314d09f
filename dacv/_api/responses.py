"""The response, the weights and the offset, read and checked against the model."""

from dataclasses import dataclass
from functools import partial

from dacv._api.notes import Notes
from dacv._api.options import Model
from dacv._data.responses import Classes, encode_responses, summarize_responses, survey_labels
from dacv._engine.tables import Table
from dacv._errors import DacvWarning, InputError
from dacv._math.totals import Moments
from dacv._math.types import Totals

_LONE_ROW = (
    "{}. Without it the intercept has no optimum, so the exact leave-one-out risk is infinite "
    "and the estimate is not."
)


@dataclass(frozen=True)
class Responses:
    """In working form, with what the driver knows of them."""

    table: Table
    #: None for proportions, as for the other families.
    classes: Classes | None
    y: Moments
    offset: Moments
    #: Of y and the weights, and of the offset.
    checksum: str
    offset_checksum: int
    n_weighted: int


def prepare_responses(raw: Table, model: Model, notes: Notes) -> Responses:
    classes = None
    if model.family.name == "logistic":
        labels = raw.reduce("check", survey_labels)["labels"]
        if model.positive is not None or not labels.are_proportions:
            classes = Classes.choose(labels, model.positive)
    table = raw.map("check", partial(encode_responses, model.family, classes))
    totals = table.reduce("check", summarize_responses)
    _check(totals, model, notes)
    checksum = f"{totals['response_checksum'] % 2**64:016x}"
    return Responses(
        table,
        classes,
        totals["y"],
        totals["offset"],
        checksum,
        totals["offset_checksum"] % 2**64,
        totals["weighted_rows"],
    )


def _check(totals: Totals, model: Model, notes: Notes) -> None:
    family = model.family
    rows, nonzero = totals["weighted_rows"], totals["nonzero_y"]
    if rows < 2:
        raise InputError(
            f"Leaving a row out needs at least two rows of positive weight, and there "
            f"{'is 1' if rows else 'are none'}. Check the data, and that sample_weight is "
            "not zero."
        )
    if totals["y"].weight < 1e-100:
        raise InputError("The weights are too small to square. Multiply them all by one factor.")
    # A proportion strictly between 0 and 1 is a row of both classes.
    class_sizes = (nonzero, totals["y_under_one"]) if family.name == "logistic" else ()
    if 0 in class_sizes:
        raise InputError("Only one class has positive weight. A logistic model needs two.")
    if family.nu and not nonzero and model.fit_intercept:
        raise InputError("y is zero in every row, so the intercept has no optimum. Check y.")
    if model.fit_intercept and 1 in class_sizes:
        notes.add(DacvWarning(_LONE_ROW.format("A class has only one row")))
    elif family.nu and model.fit_intercept and nonzero == 1:
        notes.add(DacvWarning(_LONE_ROW.format("Only one row has y above zero")))
