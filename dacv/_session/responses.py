"""The response, the weights and the offset, read and checked against the model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.labels import Classes, Labels, ManyClasses, shown, survey_labels
from dacv._data.meanings import exact_number
from dacv._data.missing import lacks_value
from dacv._data.responses import encode_responses, summarize_responses
from dacv._data.sources import as_numbers
from dacv._engine.tables import Table
from dacv._engine.tasks import cut
from dacv._errors import DacvWarning, InputError
from dacv._math.families import Family
from dacv._math.totals import Moments
from dacv._math.types import Array, Columns, Totals
from dacv._session.notes import Notes
from dacv._session.request import Model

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
    #: With one mean for each response, or for each class's indicator, where there are several.
    y: Moments
    offset: Moments
    #: Of y and the weights, and of the offset.
    checksum: str
    offset_checksum: int
    n_weighted: int
    #: The model's, with its number of classes or responses.
    family: Family
    #: The multinomial family's classes, in the order of their codes.
    labels: list[Any] | None
    #: The names of several responses, if they have any.
    targets: list[str] | None
    #: The inputs as they were given, if the model is of a rate.
    exposed: Table | None

    @property
    def has_labels(self) -> bool:
        return bool(self.classes or self.labels)

    def with_exposure(self, columns: Table) -> Table:
        """A result's values, with the amount that each row's rate was multiplied by."""
        return columns.map("collect", _with_exposure, self.exposed) if self.exposed else columns


def _with_exposure(columns: Columns, raw: Columns) -> Columns:
    name = "exposure" if "exposure" in raw else "offset"
    values = as_numbers(raw[name], name, raw["row"][0], None).astype(np.float64)
    return columns | {"exposure": values if name == "exposure" else np.exp(values)}


def prepare_responses(raw: Table, model: Model, notes: Notes, data: Dataset) -> Responses:
    _check_inputs(data, model.family)
    classes, many = None, None
    if model.family.name == "logistic":
        labels = raw.reduce("check", survey_labels)["labels"]
        if model.positive is not None or not labels.are_proportions:
            classes = Classes.choose(labels, model.positive)
            _check_words(labels, classes, notes)
    elif model.family.name == "multinomial":
        many = ManyClasses.choose(raw.reduce("check", survey_labels)["labels"])
    family = model.family.with_outputs(len(many.labels) if many else data.n_targets)
    targets = data.target_names
    table = raw.map("check", partial(encode_responses, family, classes or many, targets))
    totals = table.reduce("check", partial(summarize_responses, family))
    _check_weights(totals)
    if many:
        _check_classes(many, totals["class_rows"], notes)
    elif not family.outputs:
        _check_response(totals, model, notes)
    checksum = f"{totals['response_checksum'] % 2**64:016x}"
    return Responses(
        table,
        classes,
        totals["y"],
        totals["offset"],
        checksum,
        totals["offset_checksum"] % 2**64,
        totals["weighted_rows"],
        family,
        many.labels if many else None,
        targets,
        raw if family.has_log_link and data.per_row.keys() & {"offset", "exposure"} else None,
    )


def most_classes(raw: Table, family: Family, data: Dataset) -> int:
    """Without reading X, whose missing values may yet drop every row of a class."""
    _check_inputs(data, family)
    survey = _survey_given_labels if data.missing == "drop" else survey_labels
    labels = replace(raw.reduce("check", survey)["labels"], rows=data.X.shape[0])
    return max(len(ManyClasses.choose(labels).labels), 2)


def _survey_given_labels(raw: Columns) -> Totals:
    return survey_labels(cut(raw, ~np.any(list(map(lacks_value, raw.values())), axis=0)))


def _check_inputs(data: Dataset, family: Family) -> None:
    if data.n_targets and family.name != "gaussian":
        remedy = "Fit one column at a time."
        if family.name in ("logistic", "multinomial"):
            remedy += (
                " If the columns mark each row's class, pass one column of labels, such as "
                'y.argmax(axis=1), with family="multinomial".'
            )
        raise InputError(
            f"y has {data.n_targets:,} columns, and the {family.name} family needs one value per "
            f"row: only gaussian takes several responses. {remedy}"
        )
    for name in ("offset", "exposure"):
        if family.name == "multinomial" and name in data.per_row:
            raise InputError(
                f"The multinomial family takes no {name}: a number that is added to every class's "
                "predictor changes no probability. Leave it out, or make it a feature."
            )


def _check_words(labels: Labels, classes: Classes, notes: Notes) -> None:
    if exact_number(classes.positive) is not None and (words := labels.stray_words()):
        notes.add(
            DacvWarning(
                f"y has {shown(words)} among its numbers, and such rows count as not being the "
                f"positive class, {classes.positive!r}. If their class is unknown, empty those "
                'cells and pass missing="drop" (--missing drop).'
            )
        )


def _check_classes(classes: ManyClasses, sizes: Array, notes: Notes) -> None:
    """Dropped rows have taken the label of a row that is kept, so they make no class."""

    def of_size(size: int) -> list[Any]:
        return [classes.labels[index] for index in np.flatnonzero(sizes == size)]

    def named(labels: list[Any]) -> str:
        if len(labels) == 1:
            return f"The class {labels[0]!r} has"
        return f"{len(labels):,} classes ({shown(labels)}) have"

    if empty := of_size(0):
        raise InputError(
            f"{named(empty)} no row of positive weight, and so nothing to fit. Remove such rows, "
            "or give them weight."
        )
    if lone := of_size(1):
        notes.add(
            DacvWarning(
                f"{named(lone)} only one row. A fit without that row has never seen its class, "
                "so its leave-one-out loss means little. Merge rare classes, or remove their rows."
            )
        )
    if alike := classes.lookalikes():
        notes.add(
            DacvWarning(
                f"The labels {shown(alike)} are spelled almost alike, and are taken as different "
                "classes. If they are one class, spell them the same."
            )
        )


def _check_weights(totals: Totals) -> None:
    rows = totals["weighted_rows"]
    if rows < 2:
        raise InputError(
            f"Leaving a row out needs at least two rows of positive weight, and there "
            f"{'is 1' if rows else 'are none'}. Check the data, and that sample_weight is "
            "not zero."
        )
    if totals["y"].weight < 1e-100:
        raise InputError("The weights are too small to square. Multiply them all by one factor.")


def _check_response(totals: Totals, model: Model, notes: Notes) -> None:
    family, nonzero = model.family, totals["nonzero_y"]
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
