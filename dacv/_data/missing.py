"""Missing numbers in blocks of X, and in the per-row inputs."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.meanings import is_missing
from dacv._data.options import HOLDOUT_INPUTS
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.types import Array, Block, Columns, Totals


def split_missing(X: Block) -> tuple[Block, Block | None]:
    """X with zeros for its missing values, and a block that is 1 at those; None if it has none."""
    values = X.data if blocks.is_sparse(X) else X
    absent = np.isnan(values)
    if not absent.any():
        return X, None
    if not blocks.is_sparse(X):
        return np.where(absent, 0, X), absent.astype(X.dtype)
    marks = blocks.with_data(X, absent * 1.0).copy()
    marks.eliminate_zeros()
    return blocks.with_data(X, np.where(absent, 0.0, values)), marks


def tally_columns(part: Iterable[Block]) -> Totals:
    sums, counts = np.zeros((2, 1))
    for block in part:
        X, absent = split_missing(block)
        sums = sums + X.sum(axis=0, dtype=np.float64)
        counts = counts + (
            np.zeros(X.shape[1]) if absent is None else absent.sum(axis=0, dtype=np.float64)
        )
    return {"sums": sums, "absent": counts}


@dataclass(frozen=True)
class Filling:
    """Puts each column's own value where one is missing, and marks those in new columns."""

    values: Array
    marked: Array

    def __call__(self, block: Block) -> Block:
        X, absent = split_missing(block)
        if blocks.is_sparse(X):
            absent = sp.csr_array(X.shape) if absent is None else absent
            return sp.hstack(
                [X + absent @ sp.diags_array(self.values), absent[:, self.marked]], format="csr"
            )
        if absent is None:
            return np.hstack([X, np.zeros((len(X), len(self.marked)), X.dtype)])
        return np.hstack([X + absent * self.values.astype(X.dtype), absent[:, self.marked]])


def zero_missing(block: Block) -> Block:
    return split_missing(block)[0]


def lacks_value(values: Array) -> Array:
    """For each row, whether any of its values is missing."""
    if values.ndim == 2:
        return np.asarray(lacks_value(values.ravel()).reshape(values.shape).any(axis=1))
    if values.dtype.kind in "biufmM":
        return np.asarray(values != values)
    words = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist())
    return np.fromiter(map(is_missing, words), bool, len(values))


def incomplete_rows(part: Iterable[Block], raw: Columns) -> Columns:
    def rows_of(X: Block) -> Array:
        absent = split_missing(X)[1]
        return np.zeros(X.shape[0], bool) if absent is None else np.asarray(absent.sum(axis=1) > 0)

    lacking = [np.concatenate(list(map(rows_of, part))), *map(lacks_value, raw.values())]
    return {"dropped": np.any(lacking, axis=0)}


def find_donor(rows: Columns, raw: Columns) -> Totals:
    """How many rows are dropped, and the inputs of one that is not."""
    kept = np.flatnonzero(~rows["dropped"])[:1]
    donors = [
        {name: copy(values[at]) for name, values in raw.items() if name != "row"} for at in kept
    ]
    return {"dropped": int(rows["dropped"].sum()), "donors": donors}


def without_weight(donor: dict[str, Any], rows: Columns, raw: Columns) -> Columns:
    """Dropped rows stay in their places, with no weight and with inputs that pass every check."""
    dropped, columns = rows["dropped"], {"sample_weight": np.ones(len(raw["row"]))} | raw
    for name, value in (donor | {"sample_weight": 0}).items():
        columns[name] = (
            columns[name].astype(object) if isinstance(value, str) else columns[name].copy()
        )
        # A dropped row keeps the group and the time that it has.
        columns[name][lacks_value(raw[name]) if name in HOLDOUT_INPUTS else dropped] = value
    return columns


def blanked(columns: Columns, rows: Columns) -> Columns:
    """A result's values, of which dropped rows have none."""
    weight = {"sample_weight": columns["sample_weight"]}
    return {
        name: np.where(rows["dropped"].reshape(-1, *[1] * (values.ndim - 1)), np.nan, values)
        for name, values in columns.items()
    } | weight


def check_finite(
    X: Block, first_row: int, feature_names: list[str] | None, allows_missing: bool = False
) -> None:
    values = X.data if blocks.is_sparse(X) else X
    if (
        np.isfinite(values).all()
        or not (bad := np.isinf(values) if allows_missing else ~np.isfinite(values)).any()
    ):
        return
    first = int(np.argmax(bad))
    if blocks.is_sparse(X):
        row, column = int(np.searchsorted(X.indptr, first, "right")) - 1, X.indices[first]
    else:
        row, column = divmod(first, X.shape[1])
    trouble, remedy = "infinite", "Correct the value, or remove the row or the column."
    if np.isnan(X[row, column]):
        trouble = "NaN or missing"
        remedy = (
            'Fit the model with missing="drop" to leave such rows out, or with missing="indicator" '
            "to fill in the mean of the column and mark where it was missing (--missing)."
        )
    raise InputError(
        f"X is {trouble} at row {first_row + row} (counting from 0), column "
        f"{repr(feature_names[column]) if feature_names else column}. {remedy}"
    )
