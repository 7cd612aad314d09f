"""The penalty: which coordinates it leaves free, and the scales in which it is a plain ridge.

Everything after the survey works in those scales, and knows the penalty only as a `Ridge`.
"""

from dataclasses import dataclass

import numpy as np

from dacv._math.linalg import column_dots
from dacv._math.types import Array

#: A spread under this share of a column's mean is only rounding, and is not blown up.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Penalty:
    """As the user asks for it, apart from its strength."""

    has_intercept: bool
    standardize: bool

    def whitening(self, mean: Array, spread: Array) -> Array:
        """The factor for each column after which all are penalised alike; 0 for a useless one."""
        factor = np.ones(len(mean))
        if self.standardize:
            np.divide(1, spread, out=factor, where=spread > _ROUNDING * np.abs(mean))
        factor[(spread == 0) & (self.has_intercept | (mean == 0))] = 0.0
        return factor


@dataclass(frozen=True)
class Ridge:
    """Alpha/2 times the squared norm of all the working coordinates but the first few.

    Its methods take parameters that are shaped, or flat with a column for each set.
    """

    alpha: float
    n_coordinates: int
    #: The intercept is the first of those that are free.
    n_free: int = 1

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Views of the free part and of the penalised part."""
        first = len(theta) // self.n_coordinates * self.n_free
        return theta[:first], theta[first:]

    def value(self, theta: Array) -> float:
        return float(self.alpha / 2 * np.sum(self.split(theta)[1] ** 2))

    def gradient(self, theta: Array) -> Array:
        """Which is also the product of the penalty's Hessian with `theta`."""
        gradient = self.alpha * theta
        self.split(gradient)[0][:] = 0.0
        return gradient

    def change(self, theta: Array, step: Array, fractions: Array) -> Array:
        """For each fraction (down) of each step (across), with no two values to cancel."""
        theta, step, t = self.split(theta)[1], self.split(step)[1], fractions[:, None]
        change = t * column_dots(theta, step) + t**2 / 2 * column_dots(step, step)
        return np.asarray(self.alpha * change)
