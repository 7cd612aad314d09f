"""Dealing with missing numbers as the call asks, in one pass before any other."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dacv._data import missing
from dacv._data.dataset import Dataset
from dacv._engine.engine import Engine
from dacv._engine.program import locate
from dacv._engine.tables import Table
from dacv._errors import InputError
from dacv._math.types import Array, Columns, Totals


@dataclass(frozen=True)
class Treatment:
    """What was done, and the columns of X afterwards."""

    n_features: int
    feature_names: list[str] | None
    #: For a result's settings.
    report: dict[str, Any] = field(default_factory=dict)
    filling: missing.Filling | None = None
    dropped: Table | None = None

    def effects(self, coef: Array) -> Array | None:
        """What a missing value in each of the user's columns adds to a predictor.

        Features run along the last axis.
        """
        if self.filling is None:
            return None
        width = len(self.filling.values)
        effects = coef[..., :width] * self.filling.values
        effects[..., self.filling.marked] += coef[..., width:]
        return np.asarray(effects)

    @property
    def marked(self) -> Array:
        """The columns that were given an indicator, at the end of X."""
        return np.zeros(0, int) if self.filling is None else self.filling.marked

    def blank(self, columns: Table) -> Table:
        return (
            columns
            if self.dropped is None
            else columns.map("collect", missing.blanked, self.dropped)
        )

    def are_dropped(self, rows: Array, responses: Table) -> Array:
        """For sorted rows."""
        if self.dropped is None:
            return np.zeros(len(rows), bool)
        return np.concatenate(
            self.dropped.reduce_rows("collect", partial(_pick, rows), responses)["is"]
        )


def _pick(wanted: Array, rows: Columns) -> Totals:
    return {"is": [rows["dropped"][locate(wanted, rows["row"])[1]]]}


def treat_missing(
    reader: Engine, data: Dataset, numbers: Array | None = None
) -> tuple[Treatment, Table]:
    """With the per-row inputs as they then are. From here on, X has no missing values.

    `numbers` are the user's for the columns, if X has only some of them.
    """
    raw, width, names = reader.raw_responses(), data.X.shape[1], data.feature_names
    if data.missing == "error" or (
        data.formula and data.missing == "indicator"
    ):  # it fills its own
        return Treatment(width, names), raw
    reader.count_pass("missing values")
    if data.missing == "drop":
        dropped = reader.x.map("missing values", missing.incomplete_rows, raw)
        found = dropped.reduce("missing values", missing.find_donor, raw)
        if not found["donors"]:
            raise InputError(
                'Every row has a missing value, so missing="drop" leaves none. Drop the columns '
                'that are mostly empty, or use missing="indicator".'
            )
        reader.transform(missing.zero_missing)
        raw = dropped.map(
            "missing values", partial(missing.without_weight, found["donors"][0]), raw
        )
        return Treatment(width, names, {"dropped_rows": found["dropped"]}, dropped=dropped), raw

    totals = reader.x.reduce("missing values", missing.tally_columns)
    means = np.nan_to_num(totals["sums"] / (data.X.shape[0] - totals["absent"]), posinf=0, neginf=0)
    filling = missing.Filling(means, np.flatnonzero(totals["absent"]))
    if len(filling.marked):
        reader.transform(filling)
    shown = filling.marked if numbers is None else numbers[filling.marked]
    labels = [names[i] for i in filling.marked] if names else list(map(str, shown))
    names = names and [*names, *(f"{label} (missing)" for label in labels)]
    report = {"filled_columns": labels, "filled_values": int(totals["absent"].sum())}
    return Treatment(width + len(labels), names, report, filling), raw
