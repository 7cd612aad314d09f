"""Values that combine across blocks with `+`, whatever the blocks' sizes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dacv._math import blocks
from dacv._math.types import Array, Block, Totals


def accumulate(total: Totals | None, part: Totals, copy: bool | None = True) -> Totals:
    """Add `part` to `total`, in place and in float64. `copy=None` gives `part` away."""
    total = {} if total is None else total
    for name, value in part.items():
        is_array = isinstance(value, np.ndarray)
        if name not in total:
            total[name] = np.array(value, np.float64, copy=copy) if is_array else value
        elif is_array:
            total[name] += value
        else:
            total[name] = total[name] + value
    return total


def add_up(parts: Iterable[Totals]) -> Totals:
    total = None
    for part in parts:
        total = accumulate(total, part)
    return total or {}


def running_sums(parts: Iterable[Totals]) -> Iterator[Totals]:
    total: Totals = {}
    for part in parts:
        yield (total := add_up([total, part]))


@dataclass(frozen=True)
class Maximum:
    """The elementwise greatest value seen."""

    value: Any

    def __add__(self, other: Self) -> Self:
        return type(self)(np.maximum(self.value, other.value))


@dataclass(frozen=True)
class Sum:
    """A sum of large arrays, left in their own precision while the terms are few."""

    value: Array
    terms: int = 1

    def __add__(self, other: Self) -> Self:
        terms = self.terms + other.terms
        return type(self)(
            np.add(self.value, other.value, dtype=None if terms < 64 else float), terms
        )


@dataclass(frozen=True)
class Moments:
    """Weighted means and summed squared deviations, merged without cancellation."""

    weight: float
    mean: Any
    scatter: Any

    @classmethod
    def of_columns(cls, X: Block, weight: Array, dtype: Any) -> Self:
        total = float(weight.sum())
        if total == 0:
            return cls(0.0, np.zeros(X.shape[1]), np.zeros(X.shape[1]))
        if blocks.is_sparse(X):
            return cls._of_sparse(X, weight, total)
        # Measuring from a row of the data makes a constant column's spread exactly zero.
        origin = X[np.argmax(weight)].astype(dtype)
        share = (weight / total).astype(dtype)
        first, second = np.zeros((2, X.shape[1]))
        for rows, tile in blocks.buffered_tiles(X, np.dtype(dtype)):
            np.subtract(X[rows], origin, out=tile)
            first += share[rows] @ tile
            second += share[rows] @ np.square(tile, out=tile)
        # Squares that underflow would make a column look constant, so they are marked as failed.
        second[(second < 1e8 * float(np.finfo(dtype).tiny)) & (first != 0)] = np.nan
        return cls(total, origin + first, total * np.maximum(second - first**2, 0))

    @classmethod
    def _of_sparse(cls, X: Block, weight: Array, total: float) -> Self:
        width = X.shape[1]
        entry_weight = np.repeat(weight, np.diff(X.indptr))

        def column_sums(values: Array) -> Array:
            return np.bincount(X.indices, values, width).astype(np.float64)

        filled = column_sums(entry_weight > 0) == np.count_nonzero(weight)
        mean = column_sums(entry_weight * X.data) / total
        # One correction makes the mean of a constant column exact, and so its spread zero.
        mean += filled * column_sums(entry_weight * (X.data - mean[X.indices])) / total
        scatter = column_sums(entry_weight * (X.data - mean[X.indices]) ** 2)
        zeros_weight = total - column_sums(entry_weight)
        return cls(total, mean, scatter + np.where(filled, 0, zeros_weight.clip(0)) * mean**2)

    @classmethod
    def of_values(cls, values: Array, weight: Array) -> Self:
        total = float(weight.sum())
        if total == 0:
            return cls(0.0, 0.0, 0.0)
        mean = float(weight @ values) / total
        return cls(total, mean, float(weight @ (values - mean) ** 2))

    def __add__(self, other: Self) -> Self:
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight = self.weight + other.weight
        gap, share = other.mean - self.mean, other.weight / weight
        scatter = self.scatter + other.scatter + gap * gap * self.weight * share
        return type(self)(weight, self.mean + share * gap, scatter)


@dataclass(frozen=True)
class Average:
    """A weighted mean over rows, with its standard error. Rows of zero weight are ignored."""

    count: int
    weight: float
    total: float
    spread: Moments  # under squared weights, as the variance of a weighted mean needs

    @classmethod
    def of(cls, values: Array, weight: Array) -> Self:
        values, weight = values[weight > 0], weight[weight > 0]
        spread = Moments.of_values(values, weight**2)
        return cls(len(weight), float(weight.sum()), float(weight @ values), spread)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.count + other.count,
            self.weight + other.weight,
            self.total + other.total,
            self.spread + other.spread,
        )

    @property
    def mean(self) -> float:
        return self.total / self.weight

    @property
    def standard_error(self) -> float:
        gap = self.spread.mean - self.mean
        scatter = self.spread.scatter + self.spread.weight * gap * gap
        if self.count < 2 or not np.isfinite(scatter):
            return np.inf
        return float(np.sqrt(scatter * self.count / (self.count - 1)) / self.weight)


@dataclass(frozen=True)
class Top:
    """The `limit` rows of greatest key, in order, with any fields that travel with them."""

    limit: int
    keys: Array
    rows: Array
    fields: dict[str, Block]

    @classmethod
    def of(cls, limit: int, keys: Array, rows: Array, **fields: Block) -> Self:
        """Keep the greatest keys. Ties go to the earlier row; a key of -inf is never kept."""
        floor = np.partition(keys, -limit)[-limit] if 0 < limit < len(keys) else -np.inf
        kept = np.flatnonzero((keys >= floor) & (keys > -np.inf))
        kept = kept[np.lexsort((rows[kept], -keys[kept]))[:limit]]
        return cls(limit, keys[kept], rows[kept], {k: v[kept] for k, v in fields.items()})

    def __add__(self, other: Self) -> Self:
        return self.of(
            self.limit,
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.rows, other.rows]),
            **{name: blocks.stack([own, other.fields[name]]) for name, own in self.fields.items()},
        )
