"""Measures of each row's prediction, and what its interval implies about them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dacv._math.bounds import product
from dacv._math.families import Family, Multinomial
from dacv._math.types import Array, Columns


@dataclass(frozen=True)
class RowMetric:
    """A value for each row, from the family, the linear predictor and y."""

    of: Callable[[Family, Array, Array], Array]
    needs_classes: bool = False
    #: Whether it never falls as the prediction moves away from y, on either side.
    is_unimodal: bool = True
    #: From y and the ends of the intervals, if its extremes are not at the family's.
    extremes: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None

    def over_interval(self, family: Family, columns: Columns) -> tuple[Array, Array]:
        y, lower, upper = columns["y"], columns["eta_lower"], columns["eta_upper"]
        if self.extremes:
            return self.extremes(y, lower, upper)
        ends = [self.of(family, end, y) for end in family.farthest(y, lower, upper)]
        return self.of(family, family.nearest(y, lower, upper), y), np.maximum.reduce(ends)


def over_responses(values: Array) -> Array:
    return np.asarray(values.mean(axis=1) if values.ndim == 2 else values)


def _squared_error(family: Family, z: Array, y: Array) -> Array:
    return over_responses((family.mean(z) - y) ** 2)


def _brier(family: Family, z: Array, y: Array) -> Array:
    """The mean over a row's trials, which lie at 0 and 1 and not at their proportion."""
    return np.asarray(_squared_error(family, z, y) + y * (1 - y))


def _deviance(family: Family, z: Array, y: Array) -> Array:
    excess = np.maximum(family.loss(z, y) - family.least_loss(y), 0)
    return np.asarray(2 * family.loss_to_objective / (y.shape[1] if y.ndim == 2 else 1) * excess)


LOSS = RowMetric(lambda family, z, y: family.loss(z, y))
ROW_METRICS = {
    "loss": LOSS,
    "squared_error": RowMetric(_squared_error),
    "absolute_error": RowMetric(lambda family, z, y: over_responses(np.abs(family.mean(z) - y))),
    "deviance": RowMetric(_deviance),
    "log_loss": RowMetric(LOSS.of, needs_classes=True),
    "brier": RowMetric(_brier, needs_classes=True),
    "error_rate": RowMetric(lambda _, z, y: np.where(z > 0, 1 - y, y), needs_classes=True),
}


def top_error(count: int) -> RowMetric:
    """Whether the label is outside the `count` likeliest classes. Ties go to the earlier class."""

    def of(_: Family, z: Array, y: Array) -> Array:
        own = z[np.arange(len(z)), y.astype(np.intp), None]
        ahead = np.where(np.arange(z.shape[1]) < y[:, None], z >= own, z > own).sum(axis=1)
        return np.asarray(ahead >= count, np.float64)

    return RowMetric(of)


def _class_brier(family: Family, z: Array, y: Array) -> Array:
    return np.asarray(((family.mean(z) - Multinomial(z.shape[1]).is_label(y)) ** 2).sum(axis=1))


def _chances(own: Array, others: Array) -> Array:
    """Each class's probability, with its predictor from `own` and the rest from `others`."""
    padded = np.pad(others, ((0, 0), (1, 1)), constant_values=-np.inf)
    before = np.logaddexp.accumulate(padded[:, :-2], axis=1)
    after = np.logaddexp.accumulate(padded[:, :1:-1], axis=1)[:, ::-1]
    return np.asarray(expit(own - np.logaddexp(before, after)))


def _class_brier_extremes(y: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Class by class, since raising one wrong class can lower the score by evening the others."""
    is_label = Multinomial(lower.shape[1]).is_label(y)
    least, most = _chances(lower, upper), _chances(upper, lower)
    near, far = np.where(is_label, 1 - most, least) ** 2, np.where(is_label, 1 - least, most) ** 2
    return near.sum(axis=1), np.minimum(far.sum(axis=1), 2 * far[is_label])


#: The multinomial family's, beside `top_error`.
CLASS_METRICS = {
    "loss": LOSS,
    "log_loss": LOSS,
    "deviance": ROW_METRICS["deviance"],
    "brier": RowMetric(_class_brier, extremes=_class_brier_extremes),
    "error_rate": top_error(1),
}


def optimism(family: Family, columns: Columns) -> Array:
    """How much each row's weighted loss rises when the row is left out."""
    gap = np.abs(columns["loss"] - family.loss(columns["eta"], columns["y"]))
    return product(columns["sample_weight"], gap)


class Ranking:
    """The scores of one class, against which the other's are placed a block at a time."""

    def __init__(self, scores: Array, weight: Array) -> None:
        self._order = order = np.argsort(scores)
        self._scores, self.weight = scores[order], weight[order]
        self._running = np.append(0, np.cumsum(self.weight)) / weight.sum()
        self._passed = np.zeros(len(scores) + 1)

    def place(self, scores: Array, weight: Array) -> Array:
        """The share of this class below each score, with ties counted as half."""
        share = np.zeros(len(scores))
        order = np.argsort(scores)  # searching in order stays in the cache
        scores, weight = scores[order], weight[order]
        for side in ("left", "right"):
            at = self._scores.searchsorted(scores, side)
            share[order] += self._running[at] / 2
            np.add.at(self._passed, at, weight / 2)
        return share

    def share_above(self) -> Array:
        """For each score of this class, the share of all that was placed that lies above it."""
        return np.asarray(1 - np.cumsum(self._passed)[:-1] / self._passed.sum())

    def shares(self, scores: Array) -> tuple[Array, Array]:
        """The share of this class below each score; and if it is of this class, `share_above`."""
        left, right = (self._scores.searchsorted(scores, side) for side in ("left", "right"))
        above = self.share_above().take(left, mode="clip")
        return (self._running[left] + self._running[right]) / 2, above

    def covariance(self, other_weight: Array, area: float) -> float:
        """Between the two classes' terms of the AUC, from rows that have weight in both."""
        if not other_weight.any() or (count := len(self.weight)) < 2:
            return 0.0
        scores = self._scores
        below = sum(self._running[scores.searchsorted(scores, side)] for side in ("left", "right"))
        own = self.weight / self.weight.sum() * (self.share_above() - area)
        other = other_weight[self._order] / self._passed.sum() * (below / 2 - area)
        return float(own @ other) * count / (count - 1)
