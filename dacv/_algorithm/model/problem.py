"""One penalised GLM, as the driver knows it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.model.penalty import Ridge
from dacv._algorithm.model.survey import Survey
from dacv._math.bordered import Pattern
from dacv._math.families import Family
from dacv._math.linalg import column_dots
from dacv._math.outputs import per_row
from dacv._math.totals import Moments
from dacv._math.types import Array

#: Weights and responses between this size and its inverse keep d1 and d2 within float32.
_FLOAT32_RANGE = 1e8
#: Residuals under this share of the response's size count as that share.
_LEAST_RESIDUAL = 1e-8


@dataclass(frozen=True)
class Problem:
    """Minimise the weighted sum of f(z, y), plus alpha/2 times the squared norm of coef."""

    family: Family
    lam: float
    coordinates: Coordinates
    #: See `Survey`.
    magnitude: Array
    energies: Array
    n_rows: int
    y: Moments
    offset: Moments
    #: How far an entry of X @ X.T may be from the user's, where X was rebuilt from that product.
    gram_error: float = 0.0
    #: Whether a curvature holds the terms between classes, and not only each one's own.
    joins_classes: bool = False
    #: If given, a curvature is a bordered matrix of these columns.
    pattern: Pattern | None = None
    #: Whether the columns' scales hold a penalty for each term, of which `lam` is a multiple.
    is_by_term: bool = False

    @classmethod
    def of(cls, family: Family, found: Survey, n_rows: int, y: Moments, offset: Moments) -> Self:
        """Without a penalty, as yet."""
        problem = cls(
            family, 0.0, found.coordinates, found.magnitude, found.energies, n_rows, y, offset
        )
        return problem.in_float64() if problem.has_extreme_responses else problem

    @property
    def n_columns(self) -> int:
        return len(self.magnitude)

    @property
    def row_energy(self) -> float:
        """The weighted mean of the squared norm of the penalised part of a working row."""
        return float(self.energies.sum())

    @property
    def width(self) -> int:
        """How many predictors a row has."""
        return math.prod(self.family.outputs)

    def shaped(self, vectors: Array) -> Array:
        """Solvers hold each set of parameters as one flat column. These have D + 1 rows again."""
        return vectors.reshape(self.n_columns + 1, *self.family.outputs, -1)

    def flat(self, vectors: Array) -> Array:
        return vectors.reshape((self.n_columns + 1) * self.width, -1)

    @property
    def emphasis(self) -> Array | None:
        """Factors that lift small responses to the others' scale, or a solver would ignore them."""
        if self.family.nu or not self.family.outputs:
            return None
        squares = (self.y.scatter + self.offset.scatter) / self.total_weight
        if not self.coordinates.has_intercept:
            squares = squares + np.square(self.y.mean - self.offset.mean)
        varies = squares > np.maximum(1e-24 * np.square(self.y.mean), 1e-200 * np.mean(squares))
        return np.asarray(np.sqrt(np.where(varies, np.mean(squares) / squares, 1.0).clip(1)))

    def dots(self, a: Array, b: Array) -> Array:
        """Of flat columns, as the solvers weigh them."""
        if (emphasis := self.emphasis) is not None:
            a = self.flat(self.shaped(a) * emphasis[:, None] ** 2)
        return column_dots(a, b)

    @property
    def y_size(self) -> float:
        return float(np.max(np.abs(self.y.mean) + np.sqrt(self.y.scatter / self.total_weight)))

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
        scales = self.total_weight / self.n_rows, self.y_size
        return not all(1 / _FLOAT32_RANGE < scale < _FLOAT32_RANGE for scale in scales)

    def in_float64(self) -> Self:
        return self.in_precision(np.float64)

    def in_precision(self, dtype: type) -> Self:
        return replace(self, coordinates=self.coordinates.in_precision(dtype))

    def narrowed(self, kept: Array) -> Self:
        coordinates, energies = self.coordinates.narrowed(kept), self.energies[kept]
        return replace(
            self, coordinates=coordinates, magnitude=self.magnitude[kept], energies=energies
        )

    def weighted(self, weights: Array) -> Self:
        """With each column's penalty multiplied by its weight."""
        return replace(
            self,
            coordinates=self.coordinates.weighted(weights),
            magnitude=self.magnitude / np.sqrt(weights),
            energies=self.energies / weights,
            is_by_term=True,
        )

    @property
    def lam_in_words(self) -> str:
        return "these penalties" if self.is_by_term else f"lam={self.lam:g}"

    @property
    def penalty(self) -> Ridge:
        return Ridge(self.alpha, self.n_columns + 1, np.append(0, self.coordinates.free + 1))

    def null_model(self) -> Array:
        theta = np.zeros((self.n_columns + 1, *self.family.outputs))
        if self.coordinates.has_intercept:
            theta[0] = self.family.link(np.asarray(self.y.mean)) - self.offset.mean
        return theta

    def predictor_unit(self, total_loss: float) -> float:
        """The scale of tolerances. Only least squares has units: those of its residual."""
        if self.family.nu > 0:
            return 1.0
        return float(
            max(np.sqrt(total_loss / self.total_weight), _LEAST_RESIDUAL * self.y_size, 1e-150)
        )


def weighted_derivatives(family: Family, z: Array, y: Array, weight: Array) -> tuple[Array, Array]:
    """d1 and d2. A row of zero weight gives zeros even where its predictor overflows."""
    first, second = family.derivatives(np.where(per_row(weight, z) > 0, z, 0.0), y)
    return per_row(weight, first) * first, per_row(weight, second) * second
