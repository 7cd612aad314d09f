"""The responses of new rows, coded as a fitted model's were."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.labels import as_plain, find_label, shown, survey_labels
from dacv._data.meanings import Known, are_confusable, exact_number
from dacv._data.names import listed
from dacv._data.responses import encode_responses
from dacv._errors import DacvWarning, InputError, warn
from dacv._math.families import Family
from dacv._math.types import Array, Columns
from dacv._results.values.result import ResultValues


@dataclass(frozen=True)
class Coding:
    """New rows may lack some of the model's classes, and spell the others differently."""

    family: Family
    #: In the order of their codes. Empty for numbers.
    labels: list[Any]
    #: Whether any other label is of the first class.
    is_against_rest: bool
    #: Of several responses: their names, and where each of the model's is among them.
    targets: list[str] | None
    order: list[int] | None

    @classmethod
    def of(cls, result: ResultValues, data: Dataset) -> "Coding":
        record, given = result._record, data.target_names
        labels = record.classes or []
        if record.positive is not None:
            labels = [record.negative, record.positive]
        if data.n_targets != (wanted := None if labels else record.n_outputs):
            raise InputError(
                f"y has {data.n_targets or 1:,} column{'s' * bool(data.n_targets)}, and the model "
                f"was fitted to {wanted or 1:,}. Pass the same responses as in the fit."
            )
        order = None
        if record.targets and given and record.targets != given:
            if sorted(record.targets) != sorted(given):
                raise InputError(
                    f"y has the responses {listed(given, 4)}, and the model predicts "
                    f"{listed(record.targets, 4)}. Pass those, or an array without names."
                )
            order = list(map(given.index, record.targets))
        is_against_rest = record.positive is not None and record.negative is None
        is_numeric = data.per_row["y"].dtype.kind in "biuf"
        if is_against_rest and is_numeric and exact_number(record.positive) is None:
            warn(
                DacvWarning(
                    f"The model tells {record.positive!r} from the rest, and y holds only numbers, "
                    "so no row counts as positive. Pass the labels as the fit had them."
                )
            )
        if is_numeric and are_confusable(v for v in labels if isinstance(v, str)):
            warn(
                DacvWarning(
                    f"The model's classes ({shown(labels)}) differ in how their numbers are "
                    "written, and y holds plain numbers, which cannot show that. Pass it as text."
                )
            )
        return cls(result._family, labels, is_against_rest, given, order)

    def __call__(self, raw: Columns) -> Columns:
        """As `encode_responses` gives them."""
        coded = raw | {"y": self._codes(raw)} if self.labels else raw
        rows = encode_responses(self.family, None, self.targets, coded)
        if self.family.name == "logistic" and (rows["y"] > 1).any():
            at = np.argmax(rows["y"] > 1)
            raise InputError(
                f"y is {rows['y'][at]:g} at row {rows['row'][at]} (counting from 0), and the model "
                "was fitted to proportions. Give values from 0 to 1."
            )
        return rows if self.order is None else rows | {"y": rows["y"][:, self.order]}

    def _codes(self, raw: Columns) -> Array:
        survey_labels(raw)  # which refuses a missing one
        given = raw["y"].tolist()
        code = {label: code for code, label in enumerate(self.labels) if label is not None}
        known, other = Known(code), 0 if self.is_against_rest else -1
        codes = {
            v: code.get(find_label(as_plain(v), known, self.is_against_rest), other)
            for v in set(given)
        }
        found = np.fromiter(map(codes.__getitem__, given), np.float64, len(given))
        if (found < 0).any():
            at = int(np.argmin(found))
            raise InputError(
                f"y is {as_plain(given[at])!r} at row {raw['row'][at]} (counting from 0), and the "
                f"model knows only {shown(self.labels)}. Remove such rows, or fit it again."
            )
        return found
