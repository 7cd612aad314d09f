"""The exact route through the whole D×D Hessian."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dacv._algorithm.curvature import Curvature, measure_curvature
from dacv._algorithm.preconditioner import ScaledCholesky
from dacv._algorithm.problem import Problem
from dacv._algorithm.routes.base import Hessian, Route, RowForms, inflate
from dacv._engine.program import Program
from dacv._math import blocks
from dacv._math.bounds import leave_out
from dacv._math.linalg import EPS, leading_eigenvalues, squared_spectral_norm
from dacv._math.types import Array, Block, Columns


@dataclass(frozen=True)
class _ExactForms:
    centre: Array
    #: The block's inverse is upper @ upper.T, in the user's units.
    upper: Array
    base: float
    rounding: float

    def __call__(self, X: Block, d2: Array) -> Columns:
        q = self.base + blocks.triangular_norms(X, self.centre, self.upper)
        return {
            "p": leave_out(q, d2, EPS),
            "p_lo": leave_out(q / (1 + self.rounding), d2, EPS),
            "p_hi": leave_out(inflate(q, self.rounding), d2),
        }


class FullHessian(Hessian):
    """The Cholesky factor of the whole matrix."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        cholesky = ScaledCholesky(problem, curvature)
        inverse = scipy.linalg.lapack.dtrtri(cholesky.upper)[0]
        self._upper = inverse * cholesky.scale[:, None]

        metric, inverse_norm = cholesky.scale**2, squared_spectral_norm(inverse)
        top = squared_spectral_norm(cholesky.upper)
        top += float(metric @ curvature.mean_energy(self.coordinates))
        trace = max(float(metric @ (curvature.gross_diagonal + problem.alpha)), 1.0)
        error = self.coordinates.precision.rounding * np.sqrt(top * trace) + cholesky.jitter
        self.rounding = float(error * inverse_norm)
        if problem.gram_error:
            self.rounding += problem.gram_error * curvature.mass / problem.alpha
        self.floor = 1 / (metric * inverse_norm)

    def row_forms(self) -> RowForms:
        coordinates = self.coordinates
        upper = np.multiply(self._upper, coordinates.factor[:, None], order="C")
        upper = upper.astype(coordinates.precision.dtype, copy=False)
        return _ExactForms(coordinates.centre, upper, self.base, self.rounding)

    def spectrum(self) -> Array:
        return leading_eigenvalues(self.curvature.product, 128)

    def _block_form(self, vectors: Array) -> Array:
        return np.asarray(((self._upper.T @ vectors) ** 2).sum(axis=0))


@dataclass(frozen=True)
class Full(Route):
    """For few columns. The only route that needs no penalty."""

    name = "full"

    def flops(self) -> float:
        return 4 * self.size.entries * self.size.columns + 3 * self.size.columns**3

    def operand_bytes(self) -> float:
        return 8 * self.size.columns**2

    def build_cost(self, problem: Problem) -> float:
        return self.size.columns / 100

    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        return measure_curvature(problem, theta, None, "hessian", exact=True)

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        return FullHessian(problem, curvature)
