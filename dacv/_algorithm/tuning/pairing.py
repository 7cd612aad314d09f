"""A sample of each penalty's losses, from which the error of a difference between two follows.

Two penalties err on the same rows, so the difference between their risks is known far better than
either risk. The sample depends only on row numbers, so every penalty has the same one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._math.hashing import row_uniforms
from dacv._math.totals import Average
from dacv._math.types import Array, Columns, Totals

_SIZE = 4096
_STREAM = 2**42  # of random numbers, apart from those of any other draw


@dataclass(frozen=True)
class SampledLosses:
    """Up to `_SIZE` draws, each of which is a row, a group or a block of time."""

    units: Array
    weights: Array
    #: The weighted sum of each draw's losses, with a column for each of some penalties.
    totals: Array
    #: Of all the rows, sampled or not.
    all_weight: float

    @classmethod
    def of(cls, units: Array, weights: Array, losses: Array) -> Self:
        """From rows, with the number of the draw that each belongs to."""
        used = (weights > 0) & ~np.isnan(losses[:, 0])
        units, weights = units[used], weights[used]
        return cls._pooled(units, weights, weights[:, None] * losses[used], float(weights.sum()))

    @classmethod
    def _pooled(cls, units: Array, weights: Array, totals: Array, all_weight: float) -> Self:
        distinct, at = np.unique(units, return_inverse=True)
        kept = np.sort(np.argsort(row_uniforms(distinct, _STREAM))[:_SIZE])
        is_kept, sums = np.isin(at, kept), np.zeros((len(kept), 1 + totals.shape[1]))
        values = np.column_stack([weights[is_kept], totals[is_kept]])
        np.add.at(sums, kept.searchsorted(at[is_kept]), values)
        return cls(distinct[kept], sums[:, 0], sums[:, 1:], all_weight)

    def __add__(self, other: Self) -> Self:
        return self._pooled(
            np.append(self.units, other.units),
            np.append(self.weights, other.weights),
            np.vstack([self.totals, other.totals]),
            self.all_weight + other.all_weight,
        )

    def column(self, index: int) -> Self:
        return type(self)(self.units, self.weights, self.totals[:, [index]], self.all_weight)

    def error_of_difference(self, other: Self) -> float:
        """The standard error of the difference between the two risks, over all the rows."""
        _, own, theirs = np.intersect1d(self.units, other.units, True, return_indices=True)
        weights = self.weights[own]
        differences = (self.totals[own, 0] - other.totals[theirs, 0]) / weights
        error = Average.of(differences, weights).standard_error
        return float(error * np.sqrt(weights.sum() / self.all_weight))


def sample_losses(has_units: bool, rows: Columns) -> Totals:
    """From the columns of a result, joined by the responses."""
    units = rows["unit" if has_units else "row"]
    return {"losses": SampledLosses.of(units, rows["weight"], rows["loss"][:, None])}
