"""The model with only an intercept and the offset, solved from sums over its training rows.

Sums can be subtracted, so one set of them serves every row, group or fold that is left out.
Rows run along the last axis of terms and sums.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from dacv._math.bounds import product
from dacv._math.families import Family, Multinomial
from dacv._math.outputs import per_row
from dacv._math.types import Array, Columns

_MOST_NODES = 128


class Intercepts(ABC):
    """How one kind of family is solved."""

    #: Whether a row has terms that may be negative.
    is_signed = False

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of terms of a row."""

    @abstractmethod
    def terms(self, rows: Columns) -> Array:
        """From `y`, `weight` and `offset`."""

    @abstractmethod
    def solve(self, sums: Array) -> Array:
        """The intercept for each column of sums, shaped as predictors are."""


@dataclass(frozen=True)
class Means(Intercepts):
    """Of least squares. Terms are measured from a guess, so that their sums do not cancel."""

    guess: Array
    is_signed = True

    @property
    def width(self) -> int:
        return self.guess.size + 1

    def terms(self, rows: Columns) -> Array:
        residual = rows["y"] - self.guess - per_row(rows["offset"], rows["y"])
        return np.vstack([residual.T * rows["weight"], rows["weight"]])

    def solve(self, sums: Array) -> Array:
        return np.asarray(self.guess + (sums[:-1] / sums[-1]).T.reshape(-1, *self.guess.shape))


@dataclass(frozen=True)
class Shares(Intercepts):
    """Of many classes. As in a refit, an unseen one has the probability of one row in N."""

    family: Multinomial
    n_rows: int

    @property
    def width(self) -> int:
        return self.family.count

    def terms(self, rows: Columns) -> Array:
        return np.asarray(self.family.is_label(rows["y"]).T * rows["weight"])

    def solve(self, sums: Array) -> Array:
        return np.asarray(np.log(np.where(sums > 0, sums, sums.sum(axis=0) / self.n_rows)).T)


@dataclass(frozen=True)
class Balance(Intercepts):
    """Where the logarithm of the ratio of the rows' pulls, up over down, is zero.

    With no `radius`, that logarithm is taken to fall as fast as the intercept rises. Otherwise it
    is interpolated at Chebyshev points so far around the guess, and the answer stays among them.
    """

    family: Family
    guess: float
    #: The offset, if all rows have the same.
    constant: float | None
    radius: float = 0.0

    @cached_property
    def _nodes(self) -> Array:
        if not self.radius:
            return np.zeros(1)
        # The nearest singularity is two or more from the real line, as a rule.
        count = int(np.clip(20 / np.arcsinh(2 / self.radius), 1, _MOST_NODES)) + 2
        return np.asarray(chebyshev.chebpts2(count))

    @property
    def width(self) -> int:
        return 2 * len(self._nodes)

    def terms(self, rows: Columns) -> Array:
        offset = rows["offset"] if self.constant is None else self.constant
        z = (self.guess + self.radius * self._nodes)[:, None] + offset
        return np.vstack([product(rows["weight"], p) for p in self.family.pulls(z, rows["y"])])

    def solve(self, sums: Array) -> Array:
        nodes = self._nodes
        excess = np.log(sums[: len(nodes)] / sums[len(nodes) :])
        if not self.radius:
            return np.asarray(self.guess + excess[0])
        series = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)) @ excess
        is_inside = (excess[0] > 0) & (excess[-1] < 0)
        root = np.sign(excess[0])
        root[is_inside] = _falling_root(series[:, is_inside])
        return np.asarray(self.guess + self.radius * root)


def _falling_root(series: Array) -> Array:
    """Of each column's Chebyshev series: Newton's method, which bisects where it would stray."""
    slopes, at = chebyshev.chebder(series), np.zeros(series.shape[1])
    low, high = at - 1, at + 1
    for _ in range(60):
        value = chebyshev.chebval(at, series, tensor=False)
        low, high = np.where(value > 0, at, low), np.where(value > 0, high, at)
        step = -value / chebyshev.chebval(at, slopes, tensor=False)
        at = np.where((low <= at + step) & (at + step <= high), at + step, (low + high) / 2)
        if np.abs(step).max(initial=0) < 1e-6:
            break
    return at
