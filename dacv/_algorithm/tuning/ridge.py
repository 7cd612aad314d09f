"""Least squares at every penalty, from one eigendecomposition and one pass."""

from dataclasses import dataclass, replace

import numpy as np

from dacv._algorithm.coordinates import Linear, Precision
from dacv._algorithm.estimates import Risk
from dacv._algorithm.fit import Fit, Start
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.linalg import EPS
from dacv._math.totals import Average
from dacv._math.types import Array, Totals


@dataclass(frozen=True)
class _Curve:
    precision: Precision
    #: A row in the eigenvectors' coordinates, about the mean.
    rotate: Linear
    #: One column for each penalty.
    solutions: Array
    inverses: Array
    intercept: float
    base: float
    is_newton: bool

    def __call__(self, band: Band) -> Totals:
        X, weight = self.precision.shifted(band.X), band.weight[:, None]
        z, q = np.empty((2, len(weight), self.solutions.shape[1]))
        for rows in blocks.tiles(X, 1024):
            rotated = self.rotate(X[rows])
            z[rows] = rotated @ self.solutions
            q[rows] = np.square(rotated, out=rotated) @ self.inverses
        residual = np.where(weight > 0, z + (self.intercept + band.offset - band.y)[:, None], 0.0)
        leverage = np.where(weight > 0, weight * (q + self.base), 0.0)
        growth = 1 / np.maximum(1 - leverage, EPS) if self.is_newton else 1 + leverage
        losses = (residual * growth) ** 2
        averages = {f"loss {i}": Average.of(loss, band.weight) for i, loss in enumerate(losses.T)}
        return averages | {"training": band.weight @ residual**2, "leverage": leverage.sum(axis=0)}


class RidgePath:
    """From the curvature at the null model, which for least squares is the curvature anywhere."""

    def __init__(self, start: Start) -> None:
        curvature = start.curvature.decomposed()
        assert curvature.eigenvalues is not None
        assert curvature.eigenvectors is not None
        self.values, self.vectors = curvature.eigenvalues, curvature.eigenvectors
        self.start = replace(start, curvature=curvature)
        gradient = curvature.without_intercept(curvature.gradient[:, None])[:, 0]
        self._pull = -gradient @ self.vectors

    def resolves(self, lam: float) -> bool:
        return self.start.curvature.eigenvalues_resolve(lam * self.start.problem.total_weight)

    def fit(self, lam: float) -> Fit:
        start, problem = self.start, replace(self.start.problem, lam=lam)
        coef = self.vectors @ (self._pull / (self.values + problem.alpha))
        theta = np.append(self._intercept - start.curvature.mean @ coef, coef)
        return Fit(problem, theta, start.curvature)

    @property
    def _intercept(self) -> float:
        """The predictor at the mean row."""
        curvature = self.start.curvature
        return float(self.start.theta[0] - curvature.gradient[0] / curvature.mass)

    def risks(self, lams: list[float], approx: str) -> Program[dict[float, Risk]]:
        """Without bounds, which the penalty that wins is given afterwards."""
        problem, curvature = self.start.problem, self.start.curvature
        coordinates = curvature.centred(problem.coordinates)
        inverses = 1 / np.add.outer(self.values, problem.total_weight * np.array(lams))
        kernel = _Curve(
            coordinates.precision,
            coordinates.linear(self.vectors),
            self._pull[:, None] * inverses,
            inverses,
            self._intercept,
            coordinates.has_intercept / curvature.mass,
            approx == "ns",
        )
        totals = yield from scan("path", kernel)
        return {
            lam: Risk(
                totals[f"loss {i}"].mean,
                totals[f"loss {i}"].standard_error,
                (0.0, np.inf),
                totals["training"][i] / problem.total_weight,
                problem.n_rows,
                totals["leverage"][i],
                0.0,
            )
            for i, lam in enumerate(lams)
        }
