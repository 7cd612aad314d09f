"""The exact route through the whole D×D Hessian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.base import (
    FactoredForms,
    Hessian,
    Route,
    RowForms,
    RowHessian,
    inflate,
    with_intercept,
)
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature
from dacv._algorithm.model.coordinates import Linear
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.preconditioner import ScaledCholesky
from dacv._engine.program import Program
from dacv._math import blocks
from dacv._math.bounds import leave_out
from dacv._math.linalg import EPS, leading_eigenvalues, outer_entries, squared_spectral_norm
from dacv._math.types import Array, Block, Columns

#: How many leading eigenvalues a result reports.
SPECTRUM = 128


def exact_bracket(q: Array, d2: Array, rounding: float) -> Columns:
    return {
        "p": leave_out(q, d2, EPS),
        "p_lo": leave_out(q / (1 + rounding), d2, EPS),
        "p_hi": leave_out(inflate(q, rounding), d2),
    }


@dataclass(frozen=True)
class _ExactForms(FactoredForms):
    centre: Array
    #: The block's inverse is root @ root.T, in the user's units.
    root: Array
    is_triangular: bool
    base: float
    rounding: float

    def __call__(self, X: Block, d2: Array) -> Columns:
        q = self.base + blocks.product_norms(X, self.centre, self.root, self.is_triangular)
        return exact_bracket(q, d2, self.rounding)

    def factored(self, X: Block, d2: Array) -> tuple[Columns, Array]:
        if blocks.is_sparse(X):
            inside = X @ self.root - self.centre @ self.root
        else:
            inside = (X - self.centre.astype(X.dtype)) @ self.root
        U, nothing = with_intercept(self.base, inside), np.zeros(d2.size)
        bracket = exact_bracket(np.vecdot(U, U), d2.ravel(), self.rounding)
        return bracket | {"outside": nothing, "lost": nothing}, U


class _WholeHessian(RowHessian):
    #: The block's inverse is root @ root.T.
    _root: Array
    _is_triangular = False

    def _allow_for(self, top: float, metric: Array, inverse_norm: float, extra: float) -> None:
        """Set the rounding, from the norms of the matrix and its inverse under a scaling."""
        problem, curvature = self.problem, self.curvature
        top += float(metric @ curvature.mean_energy(self.coordinates))
        trace = max(float(metric @ (curvature.gross_diagonal + problem.alpha)), 1.0)
        error = self.coordinates.precision.rounding * np.sqrt(top * trace) + extra
        self.rounding = float(error * inverse_norm)
        if problem.gram_error:
            self.rounding += problem.gram_error * curvature.mass / problem.alpha
        self.rounding = curvature.elimination.rounding(self.rounding)
        self.floor = curvature.elimination.floor(1 / (metric * inverse_norm))

    def row_forms(self) -> RowForms:
        return self.factored_forms()

    def factored_forms(self) -> _ExactForms:
        coordinates = self.coordinates
        root = np.multiply(self._root, coordinates.factor[:, None], order="C")
        root = root.astype(coordinates.precision.dtype, copy=False)
        return _ExactForms(coordinates.centre, root, self._is_triangular, self.base, self.rounding)

    def _block_form(self, vectors: Array) -> Array:
        return np.asarray(((self._root.T @ vectors) ** 2).sum(axis=0))

    def inverse_entries(self, theta: Array, whole: bool) -> Program[Array]:
        yield from ()
        return outer_entries(self._root, self._root, whole)


class CholeskyHessian(_WholeHessian):
    """The Cholesky factor of the whole matrix."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        cholesky = ScaledCholesky(problem, curvature)
        inverse = scipy.linalg.lapack.dtrtri(cholesky.upper)[0]
        self._root = curvature.elimination.whole_root(inverse * cholesky.scale[:, None])
        self._is_triangular = curvature.free is None
        top, inverse_norm = squared_spectral_norm(cholesky.upper), squared_spectral_norm(inverse)
        self._allow_for(top, cholesky.scale**2, inverse_norm, cholesky.jitter)

    def spectrum(self) -> Array:
        return leading_eigenvalues(self.curvature.product, SPECTRUM)


class EigenHessian(_WholeHessian):
    """From the eigendecomposition that a path of least squares has made already."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        assert curvature.eigenvalues is not None
        self._values, shifted = curvature.eigenvalues, curvature.eigenvalues + problem.alpha
        metric = np.full(len(shifted), 1 / shifted[-1])
        self._allow_for(1.0, metric, shifted[-1] / shifted[0], 8 * EPS * np.sqrt(len(shifted)))

    @cached_property
    def _root(self) -> Array:  # type: ignore[override]
        """A path asks for the rounding at every penalty, and for this at only one."""
        inverses = self.curvature.inverse_eigenvalues(np.array([self.problem.alpha]))
        return np.asarray(self.curvature.eigenbasis * np.sqrt(inverses[:, 0]))

    def spectrum(self) -> Array:
        return self._values[: -SPECTRUM - 1 : -1]


@dataclass(frozen=True)
class _PathForms:
    rotate: Linear
    #: One column for each distinct penalty, and which of them each response has.
    inverses: Array
    own: Array
    base: float
    rounding: float

    def __call__(self, X: Block, d2: Array) -> Columns:
        q = np.vstack([self.rotate(X[rows]) ** 2 @ self.inverses for rows in blocks.tiles(X, 1024)])
        forms = exact_bracket(q + self.base, d2[:, None], self.rounding)
        return {name: values[:, self.own] for name, values in forms.items()}


class EigenHessians(EigenHessian):
    """With a penalty for each response. The problem has the least, whose bounds hold for all."""

    def __init__(self, problem: Problem, curvature: Curvature, alphas: Array) -> None:
        super().__init__(problem, curvature)
        self._alphas = alphas

    def row_forms(self) -> RowForms:
        distinct, own = np.unique(self._alphas, return_inverse=True)
        rotate = self.coordinates.linear(self.curvature.eigenbasis)
        inverses = self.curvature.inverse_eigenvalues(distinct)
        return _PathForms(rotate, inverses, own, self.base, self.rounding)


@dataclass(frozen=True)
class Full(Route):
    """For few columns. The only route that needs no penalty."""

    name = "full"
    is_whole = True

    def flops(self) -> float:
        return 4 * self.size.entries * self.size.columns + 3 * self.size.columns**3

    def operand_bytes(self) -> float:
        return 8 * self.size.columns**2

    def build_cost(self, curvature: Curvature) -> float:
        return curvature.rank / 100

    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        return measure_curvature(problem, theta, None, "hessian", exact=True)

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        is_decomposed = curvature.eigenvalues_resolve(problem.alpha)
        return (EigenHessian if is_decomposed else CholeskyHessian)(problem, curvature)
