"""Rows that are left out together.

Where `Columns` have `lead`, the rows of each group are adjacent and `lead` marks the first. Without
it every row stands alone, and these functions change nothing.
"""

import numpy as np

from dacv._math.bounds import product
from dacv._math.totals import Average
from dacv._math.types import Array, Columns


def sizes_of(lead: Array) -> Array:
    return np.diff(np.flatnonzero(lead), append=len(lead))


def key_of(rows: Columns) -> str:
    """The column that numbers what is left out together."""
    return "unit" if "lead" in rows else "row"


def sums(rows: Columns, values: Array) -> Array:
    """One for each group, along the last axis."""
    if "lead" not in rows:
        return values
    return np.asarray(np.add.reduceat(values, np.flatnonzero(rows["lead"]), axis=-1))


def pooled(rows: Columns, values: Array) -> Array:
    """Each group's sum in the place of its first row, and zero in the others."""
    if "lead" not in rows:
        return values
    placed = np.zeros(values.shape)
    placed[..., rows["lead"]] = sums(rows, values)
    return placed


def shared(rows: Columns, values: Array) -> Array:
    """Each group's sum, in every one of its rows."""
    if "lead" not in rows:
        return values
    return np.repeat(sums(rows, values), sizes_of(rows["lead"]), axis=-1)


def average_of_sums(totals: Array, weights: Array) -> Average:
    """From each draw's weighted total and its weight."""
    return Average.of(totals / np.where(weights > 0, weights, 1.0), weights)


def average(rows: Columns, values: Array, weight: Array) -> Average:
    """The weighted mean, with the standard error for which a group is one draw."""
    if "lead" not in rows:
        return Average.of(values, weight)
    return average_of_sums(sums(rows, product(weight, values)), sums(rows, weight))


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
