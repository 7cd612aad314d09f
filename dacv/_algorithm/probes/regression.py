"""Predict what a row gains outside the sketch, p - head, from numbers that every row has."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dacv._algorithm.steps.stepper import Traits
from dacv._engine.checkpoint import Saved
from dacv._math.types import Array, Columns

_PENALTY = 1e-3
_LEAST_PROBES = 15  # for a regression on five or six features
MOST_HAT = 0.9
#: A gain under this share of the head, or a feature that spreads less than this, is rounding.
_LEAST_GAIN, _LEAST_SPREAD = 1e-9, 1e-3


@dataclass(frozen=True)
class Regression(Saved):
    """The gain is kappa * tail, times `level` and the exponential of a linear function."""

    kappa: float
    #: See `Stepper.reach`, times alpha.
    reach: float
    level: float = 1.0
    #: Rows: the features' centres, the limits of their distances from those, and their slopes.
    terms: Array | None = None

    def gain(self, traits: Traits, rows: Columns) -> Array:
        plain = np.asarray(self.level * self.kappa * rows["tail"])
        if self.terms is None:
            return plain
        centre, least, most, slopes = self.terms
        distances = np.clip(traits.features(rows, self.kappa, self.reach) - centre, least, most)
        return np.asarray(plain * np.exp(np.minimum(distances @ slopes, 100)))

    def scaled_by(self, factor: float) -> Self:
        return replace(self, level=self.level * factor)

    @classmethod
    def fitted(
        cls, traits: Traits, rows: Columns, gain: Array, kappa: float, reach: float
    ) -> tuple[Self, Array, float]:
        """With each probe's hat value, and the typical error in the logarithm of a gain.

        The probes weigh alike, as each speaks for an equal share of the draw. Those that were
        certain would weigh more, but they keep their own values and speak for no other row.
        """
        # What is outside the sketch in a row that lies inside it is only rounding.
        used = (gain > 0) & (rows["tail"] * kappa > _LEAST_GAIN * rows["head"])
        hats = np.zeros(len(gain))
        if not used.any():
            return cls(kappa, reach), hats, 1.0
        ratios = np.log(gain[used] / (kappa * rows["tail"][used]))
        count, mean = len(ratios), ratios.mean()
        if count < _LEAST_PROBES:
            hats[used] = min(1 / count, MOST_HAT)
            return cls(kappa, reach, float(np.exp(mean))), hats, float(max(ratios.std(), 0.5))

        values = traits.features(rows, kappa, reach)[used]
        centre = values.mean(axis=0)
        distances = values - centre
        spread = np.maximum(distances.std(axis=0), _LEAST_SPREAD)
        design = distances / spread
        solver = np.linalg.solve(
            design.T @ design + _PENALTY * count * np.eye(len(centre)), design.T
        )
        hats[used] = np.minimum(1 / count + np.vecdot(design, solver.T), MOST_HAT)
        slopes = solver @ (ratios - mean)
        residuals = (ratios - mean - design @ slopes) / (1 - hats[used])
        limits = 2 * distances.min(axis=0), 2 * distances.max(axis=0)
        model = cls(kappa, reach, float(np.exp(mean)), np.array([centre, *limits, slopes / spread]))
        return model, hats, float(np.sqrt(np.mean(residuals**2)))
