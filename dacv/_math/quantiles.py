"""Quantiles of how far the left-out predictions missed, and the intervals and sets they give.

This is the jackknife: a new row is taken to miss as the rows that were left out did.
"""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dacv._errors import DacvWarning, InputError
from dacv._math.families import Family
from dacv._math.outputs import per_row
from dacv._math.types import Array

#: The shares of the rows below each quantile that is kept. The usual levels need no interpolation.
_TAILS = [0, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.015, 0.02, 0.025, 0.035, 0.05, 0.075, 0.1]
_TAILS += [0.125, 0.15, 0.2, 0.25, 0.3, 0.4]
_SHARES = np.array([*_TAILS, 0.5, *(1 - tail for tail in reversed(_TAILS))])
#: Fewer rows in a band would make its quantiles noisier than pooling bands makes them wrong.
_MOST_BANDS, _LEAST_ROWS_IN_BAND = 10, 400
#: No new row is taken to miss by more than this multiple of its band's greatest residual.
_BEYOND = 1.5


def residuals(family: Family, z: Array, y: Array, weight: Array) -> Array:
    """Pearson's: in units of the standard deviation that the family gives each row."""
    with np.errstate(all="ignore"):
        miss = y - family.mean(z)
        scaled = miss * np.sqrt(per_row(weight, z) / family.variance(z))
    return np.where(miss == 0, 0.0, np.where(np.isnan(scaled), np.copysign(np.inf, miss), scaled))


def _chances(family: Family, z: Array) -> Array:
    """A column for each class."""
    return family.mean(z) if family.has_classes else family.mean(np.column_stack([-z, z]))


def _quantiles(values: Array) -> Array:
    """At the position (n + 1) * share, below which a new value falls with that chance."""
    ordered, count = np.sort(values.clip(-1e300, 1e300)), len(values)
    return np.asarray(np.interp((count + 1) * _SHARES, np.arange(1, count + 1), ordered))


def _at(shares: Array, values: Array, share: float) -> Array:
    """Between the quantiles that were kept, along the last axis."""
    above = min(max(int(shares.searchsorted(share)), 1), len(shares) - 1)
    part = (share - shares[above - 1]) / (shares[above] - shares[above - 1])
    return np.asarray((1 - part) * values[..., above - 1] + part * values[..., above])


def _edges(z: Array, y: Array, weight: Array) -> Array:
    """Between bands of about equal size, and only where y rises with the prediction.

    Leaving a row out moves it away from its own y. That sorts rows which the model cannot tell
    apart by their outcome, backwards, and a band of some of them would hold only like residuals.
    """
    from scipy.optimize import isotonic_regression  # slow to import, and no prediction needs it

    order, count = np.lexsort((-y, z)), min(len(z) // _LEAST_ROWS_IN_BAND, _MOST_BANDS)
    allowed, cuts = isotonic_regression(y[order], weights=weight[order]).blocks, [0]
    for wanted in np.arange(1, count) * len(z) // max(count, 1):
        cut = int(allowed[np.abs(allowed - wanted).argmin()])
        if min(cut - cuts[-1], len(z) - cut) >= _LEAST_ROWS_IN_BAND / 2:
            cuts.append(cut)
    ordered, at = z[order].clip(-1e300, 1e300), np.array(cuts[1:], int)
    return np.unique(ordered[at - 1] / 2 + ordered[at] / 2)


@dataclass(frozen=True, eq=False)
class Bands:
    """The quantiles of one response, in bands of its linear predictor."""

    edges: Array
    #: A row for each band.
    values: Array
    #: For each band, the shares of its rows whose y was at the family's lower and upper limit.
    at_limits: Array

    @classmethod
    def of(cls, family: Family, z: Array, y: Array, weight: Array) -> Self:
        edges, misses = _edges(z, y, weight), residuals(family, z, y, weight)
        band = edges.searchsorted(z)
        members = [band == each for each in range(len(edges) + 1)]
        at_limits = [[np.mean(y[own] == end) for end in family.limits] for own in members]
        return cls(
            edges, np.array([_quantiles(misses[own]) for own in members]), np.array(at_limits)
        )

    def interval(self, family: Family, z: Array, weight: Any, shares: Array, tail: float) -> Array:
        band, ends = self.edges.searchsorted(z), (tail, 1 - tail)
        misses = np.column_stack([_at(shares, self.values, share) for share in ends])[band]
        with np.errstate(all="ignore"):
            mean, deviation = family.mean(z), np.sqrt(family.variance(z) / weight)
            found = mean[:, None] + np.where(misses == 0, 0.0, deviation[:, None] * misses)
            farthest = mean[:, None] + _BEYOND * deviation[:, None] * self.values[:, [0, -1]][band]
        # An end just inside a limit would shut out all the rows that lie on it, such as zeros.
        # A row of great weight cannot reach the limit, whatever the lighter ones did.
        reaches = np.column_stack(
            [farthest[:, 0] <= family.limits[0], farthest[:, 1] >= family.limits[1]]
        )
        is_at_limit = (self.at_limits[band] > tail) & reaches
        found = np.where(is_at_limit, family.limits, found.clip(*family.limits))
        return np.where(np.isnan(z)[:, None], np.nan, found)


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Of the residuals; or for classes, of the probability that the right class was given."""

    shares: Array
    #: One for each response. Classes have one, with a single band.
    bands: list[Bands]
    are_classes: bool
    #: Of the band that has fewest.
    n_rows: int
    #: Whether y holds counts, so that intervals end at whole numbers.
    is_whole: bool = False
    #: The median, if the rows had weights.
    typical_weight: float | None = None

    @classmethod
    def of(cls, family: Family, z: Array, y: Array, weight: Array, are_classes: bool) -> Self:
        """From rows of positive weight, with their left-out predictors."""
        if are_classes:
            right = _chances(family, z)[np.arange(len(y)), y.astype(np.intp)]
            values = _quantiles(np.nan_to_num(right))[None]
            return cls(_SHARES, [Bands(np.zeros(0), values, np.zeros((1, 2)))], True, len(y))
        z, y = z.reshape(len(z), -1).T.copy(), y.reshape(len(y), -1).T
        bands = [Bands.of(family, *own, weight) for own in zip(z, y, strict=True)]
        counts = (np.bincount(b.edges.searchsorted(own)) for b, own in zip(bands, z, strict=True))
        is_weighted = bool((weight != 1).any())
        return cls(
            _SHARES,
            bands,
            False,
            int(min(each.min() for each in counts)),
            is_whole=family.name in ("poisson", "negative_binomial") and not (y % 1).any(),
            typical_weight=float(np.median(weight)) if is_weighted else None,
        )

    def _tail(self, level: Any) -> float:
        """The share of the rows that may fall beyond one end."""
        if (
            isinstance(level, bool)
            or not isinstance(level, numbers.Real)
            or not 0 < float(level) < 1
        ):
            raise InputError(
                f"confidence_level must be between 0 and 1, such as 0.9, and not {level!r}."
            )
        return (1 - float(level)) / (1 if self.are_classes else 2)

    def doubts(self, confidence_level: float) -> Iterator[DacvWarning]:
        if (tail := self._tail(confidence_level)) * (self.n_rows + 1) < 1 - 1e-9:
            reach = 1 - (1 - confidence_level) / tail / (self.n_rows + 1)
            yield DacvWarning(
                f"The quantiles rest on as few as {self.n_rows:,} left-out rows, which vouch for a "
                f"level of only {reach:.4g}, and not {confidence_level:g}. Ask for a lower "
                "confidence_level, or fit on more rows."
            )

    def interval(self, family: Family, z: Array, weight: Any, confidence_level: float) -> Array:
        """The lower and the upper end, along a new last axis."""
        tail = self._tail(confidence_level)
        if self.are_classes:
            raise InputError(
                "This model predicts classes, which have no interval. Use predict_set for the "
                "classes that a row may have."
            )
        columns = zip(self.bands, z.reshape(len(z), len(self.bands)).T, strict=True)
        found = [own.interval(family, each, weight, self.shares, tail) for own, each in columns]
        ends = np.stack(found, axis=1) if family.outputs else found[0]
        # The nearest whole numbers shut out no count that the ends let in.
        return np.asarray(ends.round() if self.is_whole else ends)

    def members(self, family: Family, z: Array, confidence_level: float) -> Array:
        """Whether each class is in each row's set. The likeliest always is."""
        tail = self._tail(confidence_level)
        if not self.are_classes:
            raise InputError(
                "Only a model of labelled classes has sets. Use predict_interval for the values "
                "that a row may have."
            )
        chances, least = _chances(family, z), _at(self.shares, self.bands[0].values[0], tail)
        return np.asarray(chances >= np.minimum(least, chances.max(axis=1, keepdims=True)))

    def to_json(self) -> dict[str, Any]:
        bands = [{name: values.tolist() for name, values in vars(b).items()} for b in self.bands]
        return vars(self) | {"shares": self.shares.tolist(), "bands": bands}

    @classmethod
    def from_json(cls, plain: dict[str, Any]) -> Self:
        bands = [
            Bands(**{name: np.array(values, float) for name, values in each.items()})
            for each in plain["bands"]
        ]
        plain = plain | {"shares": np.array(plain["shares"], float), "bands": bands}
        return cls(**plain)
