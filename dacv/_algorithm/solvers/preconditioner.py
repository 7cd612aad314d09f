"""Approximate inverses of the Hessian, for the solvers."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.bordered_inverse import BorderedInverse
from dacv._algorithm.solvers.class_inverses import JointInverse, SeparateInverses
from dacv._math.linalg import TINY, scaled_cholesky, symmetric
from dacv._math.types import Array

#: A column with less curvature than a typical one by this factor is in other units.
_FAR_BELOW = 300
#: One with this many times the median curvature outside the sketch stands far above the rest.
_FAR_ABOVE = 10
#: Curvature outside a sketch does not matter if it adds up to under this share of the penalty.
_NEGLIGIBLE = 1e-3


class ScaledCholesky:
    """B + alpha I, factored with a unit diagonal so that the columns' units cannot matter."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        diagonal, rounding = (
            np.diag(curvature.product) + problem.alpha,
            problem.coordinates.precision.rounding,
        )
        self.upper, self.scale, self.jitter = scaled_cholesky(
            curvature.product, diagonal, 100 * rounding
        )

    def __call__(self, vectors: Array) -> Array:
        scale = self.scale[:, None]
        return np.asarray(scale * scipy.linalg.lapack.dpotrs(self.upper, scale * vectors)[0])


def nystrom_root(problem: Problem, curvature: Curvature) -> tuple[Array, Array]:
    """R for which R @ R.T approximates B, and which directions of the basis rose above rounding."""
    assert curvature.basis is not None
    values, vectors = np.linalg.eigh(symmetric(curvature.basis.T @ curvature.product))
    kept = values > problem.coordinates.precision.rounding * max(values[-1], TINY)
    return curvature.product @ (vectors[:, kept] / np.sqrt(values[kept])), kept


class LowRankInverse:
    """The Nyström approximation of B plus the penalty, inverted.

    Columns that stand far above the rest outside the sketch are scaled down, and those far below
    are scaled up. The others are left alike, which keeps the iterates in the span of the rows,
    where they converge fastest.
    """

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        root, kept = nystrom_root(problem, curvature)
        diagonal = curvature.diagonal(problem.coordinates)
        rest = np.maximum(diagonal - np.vecdot(root, root), 0)
        #: Whether the sketch holds all of B that matters.
        self.is_exact = bool(rest.sum() < _NEGLIGIBLE * problem.alpha or not kept.all())
        typical = _FAR_ABOVE * np.median(rest[rest > 0]) if rest.any() else 0.0
        excess = np.maximum((rest + problem.alpha) / (typical + problem.alpha), 1)
        self._scale = 1 / np.sqrt(np.maximum(problem.alpha * excess, 1e-10 * diagonal))[:, None]
        self._root = root * self._scale
        values, vectors = np.linalg.eigh(self._root.T @ self._root)
        values = np.maximum(values, 1e-12)
        outside = rest.sum() / (problem.alpha * (1 + values.min(initial=np.inf)))  # at least
        self.freedom = float(np.sum(values / (1 + values)) + outside)
        # Directions outside the sketch are taken to be as curved as the least curved inside it.
        self._tail = 1 / (1 + values[0]) if kept.all() and len(root) > len(values) else 1.0
        #: The spread of curvatures that the sketch evens out.
        self.condition = float((1 + values.max(initial=0)) * self._tail)
        self._core = (vectors * ((1 / (1 + values) - self._tail) / values)) @ vectors.T
        # Otherwise a column in small units would hardly move, and its fit would seem to have ended.
        lift = (typical + problem.alpha) / (_FAR_BELOW * (diagonal + problem.alpha))
        self._outside = np.clip(self._tail * lift, self._tail, 1)[:, None]

    def __call__(self, vectors: Array) -> Array:
        scaled = self._scale * vectors
        inside = self._root @ (self._core @ (self._root.T @ scaled))
        return np.asarray(self._scale * (self._outside * scaled + inside))


#: These take the intercept along with the other coordinates.
WholeInverse = BorderedInverse | JointInverse | SeparateInverses


def inverse_of(problem: Problem, curvature: Curvature) -> WholeInverse:
    key, known = (problem.alpha, problem.is_float32), curvature.last_inverse
    if key not in known:
        known.clear()
        of_classes = SeparateInverses if curvature.joint is None else JointInverse
        known[key] = (BorderedInverse if problem.pattern else of_classes)(problem, curvature)
    inverse: WholeInverse = known[key]
    return inverse


class Preconditioner:
    """Applies an approximate inverse Hessian to flat parameter vectors, one to a column."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        self._curvature, self._problem = curvature, problem
        self._inner: Callable[[Array], Array]
        if problem.family.has_classes or problem.pattern:
            self._inner = whole = inverse_of(problem, curvature)
            self.is_exact, self.is_singular = whole.is_exact, whole.is_singular
            self.freedom, self.condition = float(problem.n_columns * problem.width), np.inf
        elif curvature.basis is None:
            self._inner = cholesky = ScaledCholesky(problem, curvature)
            self.is_exact, self.is_singular = True, cholesky.jitter > 0
            #: The effective number of parameters, roughly.
            self.freedom, self.condition = float(problem.n_columns), np.inf
        else:
            self._inner = inverse = LowRankInverse(problem, curvature)
            self.is_exact, self.freedom = inverse.is_exact, inverse.freedom
            self.is_singular, self.condition = False, inverse.condition

    def __call__(self, vectors: Array) -> Array:
        curvature, problem = self._curvature, self._problem
        if problem.family.has_classes:
            return problem.flat(self._inner(problem.shaped(vectors)))
        wide = vectors.reshape(problem.n_columns + 1, -1)
        if problem.pattern:
            return self._inner(wide).reshape(vectors.shape)
        solved = np.empty_like(wide)
        solved[1:] = curvature.elimination.solve(self._inner, curvature.without_intercept(wide))
        solved[0] = wide[0] / curvature.mass - curvature.mean @ solved[1:]
        return solved.reshape(vectors.shape)


def typical_error(problem: Problem, curvature: Curvature) -> float:
    """About how far a predictor is from its optimum, given the gradient that is left."""
    gradient = curvature.gradient.reshape(-1, 1)
    step = Preconditioner(problem, curvature)(gradient)
    return float(np.sqrt(abs(float(np.vdot(gradient, step))) / curvature.mass / problem.width))
