"""What counts as one draw: a single row, or a group of rows that are left out together."""

from dataclasses import dataclass

import numpy as np

from dacv._math.bounds import product
from dacv._math.totals import Average
from dacv._math.types import Array, Columns


@dataclass(frozen=True)
class Rows:
    """Every row stands alone, so the methods of `Groups` change nothing."""

    key = "row"
    #: The columns of the responses that place a row in its draw.
    columns = ("row",)
    are_groups = False

    def leads(self, rows: Columns) -> Array:
        return np.ones(len(rows["row"]), bool)

    def sums(self, rows: Columns, values: Array) -> Array:
        return values

    pooled = shared = sums

    def average(self, rows: Columns, values: Array, weight: Array) -> Average:
        return Average.of(values, weight)


@dataclass(frozen=True)
class Groups:
    """The rows of each group are adjacent, and the column `lead` marks the first."""

    key = "unit"
    columns = ("row", "unit", "lead")
    are_groups = True

    def leads(self, rows: Columns) -> Array:
        return rows["lead"]

    def sums(self, rows: Columns, values: Array) -> Array:
        """One for each group, along the last axis."""
        return np.asarray(np.add.reduceat(values, np.flatnonzero(rows["lead"]), axis=-1))

    def pooled(self, rows: Columns, values: Array) -> Array:
        """Each group's sum in the place of its first row, and zero in the others."""
        placed = np.zeros(values.shape)
        placed[..., rows["lead"]] = self.sums(rows, values)
        return placed

    def shared(self, rows: Columns, values: Array) -> Array:
        """Each group's sum, in every one of its rows."""
        return np.repeat(self.sums(rows, values), sizes_of(rows["lead"]), axis=-1)

    def average(self, rows: Columns, values: Array, weight: Array) -> Average:
        """The weighted mean, with the standard error for which a group is one draw."""
        return average_of_sums(self.sums(rows, product(weight, values)), self.sums(rows, weight))


Draws = Rows | Groups
ROWS, GROUPS = Rows(), Groups()


def sizes_of(lead: Array) -> Array:
    return np.diff(np.flatnonzero(lead), append=len(lead))


def with_leads(name: str, rows: Columns) -> Columns:
    """For rows that are sorted by a column."""
    keys = rows[name]
    return rows | {"lead": np.append(True, keys[1:] != keys[:-1])[: len(keys)]}


def average_of_sums(totals: Array, weights: Array) -> Average:
    """From each draw's weighted total and its weight."""
    return Average.of(totals / np.where(weights > 0, weights, 1.0), weights)


def runs_of_groups(lead: Array, length: int) -> list[slice]:
    """Runs of about this many rows, none of which cuts a group."""
    starts = np.append(np.flatnonzero(lead), len(lead))
    edges = np.unique([*starts[starts.searchsorted(np.arange(0, len(lead), length))], len(lead)])
    return list(map(slice, edges[:-1].tolist(), edges[1:].tolist()))


def match(wanted: Array, rows: Array) -> tuple[Array, Array]:
    """For rows in any order: the places of those that are in sorted `wanted`, there and here."""
    if not len(wanted):
        return np.zeros(0, int), np.zeros(0, int)
    there = np.minimum(wanted.searchsorted(rows), len(wanted) - 1)
    here = np.flatnonzero(wanted[there] == rows)
    return there[here], here
