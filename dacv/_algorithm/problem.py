"""One penalised GLM, as the driver knows it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dacv._algorithm.coordinates import Coordinates
from dacv._algorithm.survey import Survey
from dacv._math.families import Family
from dacv._math.totals import Moments
from dacv._math.types import Array


@dataclass(frozen=True)
class Problem:
    """Minimise the weighted sum of f(z, y), plus alpha/2 times the squared norm of coef."""

    family: Family
    lam: float
    coordinates: Coordinates
    #: See `Survey`.
    magnitude: Array
    row_energy: float
    n_rows: int
    y: Moments
    offset: Moments
    #: How far an entry of X @ X.T may be from the user's, where X was rebuilt from that product.
    gram_error: float = 0.0

    @classmethod
    def of(cls, family: Family, found: Survey, n_rows: int, y: Moments, offset: Moments) -> Self:
        """Without a penalty, as yet."""
        problem = cls(
            family, 0.0, found.coordinates, found.magnitude, found.row_energy, n_rows, y, offset
        )
        return problem.in_float64() if problem.has_extreme_responses else problem

    @property
    def n_columns(self) -> int:
        return len(self.magnitude)

    @property
    def total_weight(self) -> float:
        return self.y.weight

    @property
    def alpha(self) -> float:
        return self.lam * self.total_weight

    @property
    def is_float32(self) -> bool:
        return bool(self.coordinates.precision.dtype == np.float32)

    @property
    def has_extreme_responses(self) -> bool:
        """Whether weights or responses could take d1 and d2 out of the range of float32."""
        size = abs(self.y.mean) + np.sqrt(self.y.scatter / self.total_weight)
        return not all(1e-8 < scale < 1e8 for scale in (self.total_weight / self.n_rows, size))

    def in_float64(self) -> Self:
        return self.in_precision(np.float64)

    def in_precision(self, dtype: type) -> Self:
        return replace(self, coordinates=self.coordinates.in_precision(dtype))

    def narrowed(self, kept: Array) -> Self:
        coordinates = self.coordinates.narrowed(kept)
        return replace(self, coordinates=coordinates, magnitude=self.magnitude[kept])

    def penalty_gradient(self, theta: Array) -> Array:
        gradient = self.alpha * theta
        gradient[0] = 0.0
        return gradient

    def null_model(self) -> Array:
        theta = np.zeros(self.n_columns + 1)
        if self.coordinates.has_intercept:
            theta[0] = self.family.link(np.asarray(self.y.mean)) - self.offset.mean
        return theta

    def predictor_unit(self, total_loss: float) -> float:
        """The scale of tolerances. Only least squares has units: those of its residual."""
        if self.family.nu > 0:
            return 1.0
        size = abs(self.y.mean) + np.sqrt(self.y.scatter / self.total_weight)
        return float(max(np.sqrt(total_loss / self.total_weight), 1e-8 * size, 1e-150))


def weighted_derivatives(family: Family, z: Array, y: Array, weight: Array) -> tuple[Array, Array]:
    """d1 and d2. A row of zero weight gives zeros even where its predictor overflows."""
    first, second = family.derivatives(np.where(weight > 0, z, 0.0), y)
    return weight * first, weight * second
