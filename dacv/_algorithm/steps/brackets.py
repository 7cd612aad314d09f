"""The map over X that gives every row its predictor and its bracket on p_n."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import Problem, weighted_derivatives
from dacv._engine.program import PER_ROW, Band
from dacv._engine.tables import Table
from dacv._math import blocks
from dacv._math.bounds import Certificate, product, put_back
from dacv._math.families import Family
from dacv._math.linalg import EPS
from dacv._math.outputs import per_row
from dacv._math.totals import Maximum
from dacv._math.types import Array, Block, Columns, Totals

#: From a prepared block, its band, and its d1 and d2.
BandForms = Callable[[Block, Band, Array, Array], Columns]


@dataclass(frozen=True)
class Brackets:
    """What one pass learns of every step."""

    #: Each row's `z`, and what the route says of its own p, in the order of X.
    rows: Table
    #: The parts of the steps, and the responses in the same order, which is that of any groups.
    steps: Table
    responses: Table
    q_max: float
    #: The most that a step magnifies an error in its quadratic form.
    magnification: float
    #: The sum of the leverages that lie inside a sketch.
    inside_freedom: float

    @classmethod
    def of(cls, totals: Totals, rows: Table, steps: Table, responses: Table) -> Self:
        q_max, magnification = (float(totals[name].value) for name in ("q_max", "magnification"))
        return cls(rows, steps, responses, q_max, magnification, totals["freedom"])


@dataclass(frozen=True)
class Bracket:
    """The kernel, for a model in which each row has one d2."""

    family: Family
    precision: Precision
    predictor: Linear
    forms: BandForms
    #: The factors that turn a row into one with squared norm |x|²/alpha; None with an intercept.
    ridge_factor: Array | None
    known_part: str

    @classmethod
    def of(cls, hessian: Hessian, theta: Array, forms: BandForms) -> Self:
        problem, coordinates = hessian.problem, hessian.problem.coordinates
        predictor = coordinates.predictors(theta[..., None], np.float64)
        ridge = coordinates.factor / np.sqrt(problem.alpha) if _has_ridge(problem) else None
        return cls(
            problem.family, coordinates.precision, predictor, forms, ridge, hessian.known_part
        )

    def __call__(self, band: Band) -> Totals:
        X, weighted = self.precision.prepared(band.X), band.weight > 0
        z = self.predictor(X)[..., 0]
        z += per_row(band.offset, z)
        d1, d2 = weighted_derivatives(self.family, z, band.y, band.weight)
        columns = self.forms(X, band, d1, d2) | {"z": z}
        if self.ridge_factor is not None:
            norms = blocks.squared_norms(X, np.zeros(X.shape[1]), self.ridge_factor)
            columns["p_ridge"] = norms * (1 + self.precision.rounding * np.sqrt(X.shape[1]))
            columns["p_hi"] = np.minimum(columns["p_hi"].T, columns["p_ridge"]).T
        odds = product(d2, columns[self.known_part].T)
        return {
            PER_ROW: columns,
            "q_max": Maximum(put_back(columns["p_hi"].T, d2).max(initial=0, where=weighted)),
            "magnification": Maximum(1 + odds.max()),
            "freedom": float((1 - 1 / (1 + odds)).sum()),
        }


@dataclass(frozen=True)
class Noise:
    """What float64 rounding may have put into the predictors and the gradient."""

    predictor: float
    #: The gradient's error under the inverse Hessian, and in the plain norm.
    gamma: float
    norm: float
    #: The error in the gradient's first entry.
    intercept: float

    @classmethod
    def at(cls, hessian: Hessian, theta: Array) -> "Noise":
        problem, curvature = hessian.problem, hessian.curvature
        unit = EPS * (8 + np.sqrt(problem.n_rows) + np.sqrt(problem.n_columns))
        terms = np.max(np.abs(theta[0]) + problem.magnitude @ np.abs(theta[1:]))
        terms += abs(problem.offset.mean)
        slope_sum = np.sqrt(problem.total_weight) * curvature.slope_norm  # at least sum |d1|
        predictor = unit * terms
        if problem.gram_error:
            predictor += problem.gram_error * slope_sum / problem.alpha
        # An error in the predictors is an error in the offsets, which moves the gradient too.
        entries = unit * slope_sum * problem.magnitude
        gamma = np.sqrt(np.sum(entries**2 / hessian.floor) + hessian.base * (unit * slope_sum) ** 2)
        norm = np.linalg.norm(entries) + predictor * np.sqrt(curvature.mass * problem.alpha)
        gamma += predictor * np.sqrt(curvature.mass)
        errors = np.array([gamma, norm, unit * slope_sum + predictor * curvature.mass])
        return cls(float(predictor), *(errors * np.sqrt(problem.width)).tolist())


def _has_ridge(problem: Problem) -> bool:
    """Whether the penalty alone gives curvature in every direction."""
    coordinates = problem.coordinates
    return problem.alpha > 0 and not (coordinates.has_intercept or len(coordinates.free))


def certify(hessian: Hessian, theta: Array, brackets: Brackets) -> Certificate:
    problem, gradient = hessian.problem, hessian.curvature.gradient
    noise = Noise.at(hessian, theta)
    gamma = hessian.gradient_bounds(gradient.reshape(-1, 1)) + noise.gamma
    ridge_gamma = np.full(gamma.shape, np.inf)
    if _has_ridge(problem):
        norms = np.linalg.norm(gradient.reshape(-1, len(gamma)), axis=0)[:, None]
        ridge_gamma = (norms + noise.norm) / np.sqrt(problem.alpha)
    gamma, ridge_gamma = (
        v if len(v) > 1 else v.item() for v in (np.minimum(gamma, ridge_gamma), ridge_gamma)
    )
    return Certificate(
        gamma,
        brackets.q_max,
        ridge_gamma,
        noise.predictor,
        _has_ridge(problem) and not problem.family.has_classes,
    )
