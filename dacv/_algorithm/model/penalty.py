"""The penalty: which coordinates it leaves free, and the scales in which it is a plain ridge.

Everything after the survey works in those scales, and knows the penalty only as a `Ridge`.
"""

from dataclasses import dataclass

import numpy as np

from dacv._math.linalg import column_dots, extend_basis, orthonormalize
from dacv._math.types import Array

#: A spread under this share of a column's mean is only rounding, and is not blown up.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Penalty:
    """As the user asks for it, apart from its strength."""

    has_intercept: bool
    #: "numeric" leaves columns of zeros and ones as they are.
    standardize: bool | str
    #: What each column's penalty is multiplied by. With 0 it is free, and with infinity left out.
    factors: Array | None = None
    #: Which columns may be standardised; None for all.
    scalable: Array | None = None

    def whitening(self, mean: Array, spread: Array, is_indicator: Array) -> tuple[Array, Array]:
        """The factor for each column after which all are penalised alike, and the free columns.

        The factor is 0 for a column that carries nothing.
        """
        factor, varies = np.ones(len(mean)), spread > _ROUNDING * np.abs(mean)
        if self.standardize:
            is_scaled = varies & ~is_indicator if self.standardize == "numeric" else varies
            np.divide(1, spread, out=factor, where=is_scaled & self._is_scalable)
        factor[(spread == 0) & (self.has_intercept | (mean == 0))] = 0.0
        if self.factors is None:
            return factor, np.zeros(0, int)
        is_free = (self.factors == 0) & (factor > 0)
        factor /= np.sqrt(np.where(self.factors > 0, self.factors, 1.0))
        # The scale of a free column changes no model. That of the others keeps rounding even.
        size = spread if self.has_intercept else np.hypot(mean, spread)
        others = (size * factor)[~is_free & (factor > 0)]
        factor[is_free] = (np.sqrt(np.mean(others**2)) if len(others) else 1.0) / size[is_free]
        return factor, np.flatnonzero(is_free)

    @property
    def _is_scalable(self) -> Array | bool:
        return True if self.scalable is None else self.scalable


@dataclass(frozen=True)
class Ridge:
    """Alpha/2 times the squared norm of the working coordinates that are not free.

    Its methods take parameters that are shaped, or flat with a column for each set.
    """

    alpha: float
    n_coordinates: int
    #: In rising order. The first is the intercept.
    free: Array

    def free_rows(self, theta: Array) -> Array:
        each = len(theta) // self.n_coordinates
        return np.ravel(np.add.outer(each * self.free, np.arange(each)))

    def penalised(self, theta: Array) -> Array:
        """A copy with zeros in the free coordinates."""
        part = theta.copy()
        part[self.free_rows(theta)] = 0.0
        return part

    def value(self, theta: Array) -> float:
        return float(self.alpha / 2 * np.sum(self.penalised(theta) ** 2))

    def gradient(self, theta: Array) -> Array:
        """Which is also the product of the penalty's Hessian with `theta`."""
        gradient = self.alpha * theta
        gradient[self.free_rows(theta)] = 0.0
        return gradient

    def change(self, theta: Array, step: Array, fractions: Array) -> Array:
        """For each fraction (down) of each step (across), with no two values to cancel."""
        pull, t = self.gradient(step), fractions[:, None]
        return np.asarray(t * column_dots(theta, pull) + t**2 / 2 * column_dots(step, pull))

    def basis(self, directions: Array, beside: Array | None = None) -> Array:
        """An orthonormal basis for the penalised part of D×K directions, beyond that of another."""
        if len(self.free) == 1:
            return (
                orthonormalize(directions) if beside is None else extend_basis(beside, directions)
            )
        rows = np.delete(np.arange(len(directions)), self.free[1:] - 1)
        own = directions[rows]
        own = orthonormalize(own) if beside is None else extend_basis(beside[rows], own)
        basis = np.zeros((len(directions), own.shape[1]))
        basis[rows] = own
        return basis
