"""Least squares at every penalty, from one eigendecomposition and one pass."""

from dataclasses import dataclass, replace

import numpy as np

from dacv._algorithm.hessians.full import EigenHessian
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.solvers.fit import Fit, Start
from dacv._algorithm.steps.estimates import Risk
from dacv._algorithm.tuning.pairing import SampledLosses
from dacv._algorithm.tuning.point import Point
from dacv._engine.checkpoint import no_values
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.linalg import EPS
from dacv._math.totals import Average, Maximum
from dacv._math.types import Array, Totals

#: Combinations of penalties under the first size are dropped. Float32 does for those under the
#: second share of the greatest.
_NEGLIGIBLE, _SLIGHT = 1e-9, 0.03
#: With fewer directions than this, combining the penalties saves nothing.
_MANY_DIRECTIONS = 256


@dataclass(frozen=True)
class _Curve:
    precision: Precision
    #: A row in the eigenvectors' coordinates, about the mean.
    rotate: Linear
    #: In those coordinates, the D×T solutions at a few penalties, and how they mix into all.
    solutions: Array
    #: Those that follow them, which are so slight that float32 does.
    slight: Array
    mixing: Array
    #: One column for each penalty.
    inverses: Array
    intercept: Array
    base: float
    is_newton: bool

    def __call__(self, band: Band) -> Totals:
        X, has_weight = self.precision.shifted(band.X), band.weight > 0
        y, (count, terms) = band.y.reshape(len(band.y), -1), self.mixing.shape
        losses, training, leverages = np.empty((3, len(y), count))
        by_target = np.zeros((count, y.shape[1]))
        for rows in blocks.tiles(X, 1024):
            rotated, weight = self.rotate(X[rows]), band.weight[rows]
            parts = rotated @ self.solutions
            if self.slight.size:
                parts = np.hstack([parts, rotated.astype(np.float32) @ self.slight])
            parts = parts.reshape(len(rotated), terms, -1)
            q = np.square(rotated, out=rotated) @ self.inverses + self.base
            leverages[rows] = leverage = np.where(has_weight[rows, None], weight[:, None] * q, 0.0)
            growth = (1 / np.maximum(1 - leverage, EPS) if self.is_newton else 1 + leverage) ** 2
            start = self.intercept + band.offset[rows, None] - y[rows]
            for own in blocks.tiles(np.broadcast_to(0, (len(parts), by_target.size))):
                squares = self.mixing @ parts[own]
                squares += start[own, None]
                squares[~has_weight[rows][own]] = 0.0
                training[rows][own] = np.square(squares, out=squares).mean(axis=2)
                by_target += np.einsum("nl,nlt->lt", weight[own, None] * growth[own], squares)
            losses[rows] = training[rows] * growth
        averages = {f"loss {i}": Average.of(loss, band.weight) for i, loss in enumerate(losses.T)}
        sums = {"training": band.weight @ training, "leverage": leverages.sum(axis=0)}
        return {
            **averages,
            **sums,
            "targets": by_target,
            "greatest leverage": Maximum(leverages.max(axis=0)),
            "sample": SampledLosses.of(band.row, band.weight, losses),
        }


def _few_penalties(inverses: Array, values: Array) -> tuple[Array, Array, int]:
    """Combinations of the columns, and the weights that mix them into each, to near rounding.

    The share of a direction that a fit keeps is smooth in the penalty, so few may be needed. Also
    gives how many of them are not slight.
    """
    shares = values[:, None] * inverses
    _, sizes, mixing = np.linalg.svd(shares, full_matrices=False)
    mixing = mixing[: max(np.count_nonzero(sizes > _NEGLIGIBLE), 1)].T
    return inverses @ mixing, mixing, int(np.count_nonzero(sizes >= _SLIGHT * sizes[0]))


class RidgePath:
    """From the curvature at the null model, which for least squares is the curvature anywhere."""

    def __init__(self, start: Start) -> None:
        curvature = start.curvature.decomposed()
        assert curvature.eigenvalues is not None
        self.start = replace(start, curvature=curvature)
        self.values = np.append(np.ones(len(curvature.elimination.columns)), curvature.eigenvalues)
        self.vectors = curvature.eigenbasis
        self._gradient = curvature.gradient.reshape(len(curvature.gradient), -1)
        self._pull = -self.vectors.T @ curvature.without_intercept(self._gradient)

    def resolves(self, lam: float) -> bool:
        return self.start.curvature.eigenvalues_resolve(lam * self.start.problem.total_weight)

    def theta(self, lams: Array | float) -> Array:
        """At one penalty, or at one for each response."""
        start, alphas = self.start, np.atleast_1d(lams) * self.start.problem.total_weight
        coef = self.vectors @ (self._pull * start.curvature.inverse_eigenvalues(alphas))
        return np.vstack([self._intercept - start.curvature.mean @ coef, coef]).reshape(
            start.theta.shape
        )

    @property
    def _intercept(self) -> Array:
        """The predictors at the mean row."""
        return np.asarray(self.start.theta[0] - self._gradient[0] / self.start.curvature.mass)

    def points(self, lams: list[float], approx: str) -> Program[dict[float, Point]]:
        """Without bounds or parameters, which the penalty that wins is given afterwards."""
        problem, curvature = self.start.problem, self.start.curvature
        coordinates = curvature.centred(problem.coordinates)
        inverses = curvature.inverse_eigenvalues(problem.total_weight * np.array(lams))
        few, mixing, large = inverses, np.eye(len(lams)), len(lams)
        if problem.width > len(lams) and len(self.values) > _MANY_DIRECTIONS:
            few, mixing, large = _few_penalties(inverses, self.values)
            if problem.has_extreme_responses or not coordinates.precision.suits_float32:
                large = len(lams)
        solutions = (few[..., None] * self._pull[:, None]).reshape(len(few), -1)
        kernel = _Curve(
            coordinates.precision,
            coordinates.linear(self.vectors),
            solutions[:, : large * problem.width],
            solutions[:, large * problem.width :].astype(np.float32),
            mixing,
            inverses,
            self._intercept,
            coordinates.has_intercept / curvature.mass,
            approx == "ns",
        )
        totals = yield from scan("path", kernel)
        return {lam: self._point(lam, i, totals) for i, lam in enumerate(lams)}

    def _point(self, lam: float, i: int, totals: Totals) -> Point:
        problem = replace(self.start.problem, lam=lam)
        risk = Risk(
            totals[f"loss {i}"].mean,
            totals[f"loss {i}"].standard_error,
            (0.0, np.inf),
            totals["training"][i] / problem.total_weight,
            problem.n_rows,
            totals["leverage"][i],
            0.0,
            totals["targets"][i] / problem.total_weight if problem.family.outputs else None,
        )
        rounding = EigenHessian(problem, self.start.curvature).rounding
        rounding /= max(1 - totals["greatest leverage"].value[i], EPS)
        fit = Fit(problem, no_values(), None)
        return Point(fit, risk, Calibration(), totals["sample"].column(i), rounding)
