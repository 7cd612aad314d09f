"""The paper's Algorithm 2: a Nyström approximation of B, with its cap on q_n."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.base import Hessian, RowForms, Size, inflate
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature, weighted_product
from dacv._algorithm.hessians.sketch import Sketch, SketchedHessian
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import Problem, weighted_derivatives
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.bounds import leave_out
from dacv._math.families import Family
from dacv._math.linalg import TINY, symmetric
from dacv._math.outputs import per_row
from dacv._math.types import Array, Block, Columns, Totals


@dataclass(frozen=True)
class _FindRange:
    family: Family
    precision: Precision
    predictor: Linear
    gaussian: Linear

    def __call__(self, band: Band) -> Totals:
        X = self.precision.prepared(band.X)
        z = self.predictor(X)[..., 0]
        z += per_row(band.offset, z)
        d2 = weighted_derivatives(self.family, z, band.y, band.weight)[1]
        return weighted_product(X, band.weight > 0, self.gaussian) | {
            "squares": blocks.weighted_squares(X, d2),
            "sums": blocks.transpose_times(X, d2[:, None])[:, 0],
            "mass": float(d2.sum()),
        }


@dataclass(frozen=True)
class _NystromForms:
    sketch: RowForms
    eigenvectors: Linear
    eigenvalues: Array
    centre: Array
    factor: Array
    base: float
    alpha: float
    rounding: float
    #: If columns are free: their whitened values, and what takes them out of a row's squared norm.
    free: tuple[Linear, Linear] | None

    def __call__(self, X: Block, d2: Array) -> Columns:
        forms, alpha = self.sketch(X, d2), self.alpha
        inside = self.eigenvectors(X) ** 2
        norms = blocks.squared_norms(X, self.centre, self.factor)
        base: Array | float = self.base
        if self.free:
            whitened, removal = (each(X) for each in self.free)
            base, norms = base + np.vecdot(whitened, whitened), norms - np.vecdot(whitened, removal)
        q = inside @ (1 / (self.eigenvalues + alpha))
        q += np.maximum(norms - inside.sum(axis=1), 0) / alpha
        capped = base + np.minimum(q, norms / (alpha + d2 * norms))
        if self.base or self.free:
            p = np.clip(leave_out(capped, d2), forms["head"], forms["head"] + forms["tail"] / alpha)
            return forms | {"p": p}
        # The cap on q is a cap of |x|²/alpha on p, and in that form it does not cancel.
        # The sketch's lower end stays: it is never below the paper's.
        p_hi = leave_out(inflate(q, self.rounding), d2)
        return forms | {"p": np.minimum(leave_out(q, d2), norms / alpha), "p_hi": p_hi}


class NystromHessian(SketchedHessian):
    """Adds the stable Nyström factorisation of the paper's appendix."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        basis = curvature.basis
        assert basis is not None
        core = symmetric(basis.T @ curvature.product)
        shift = max(self.error_norm / 8, -2 * np.linalg.eigvalsh(core)[0])
        upper = scipy.linalg.cholesky(core + shift * basis.T @ basis)
        root = scipy.linalg.solve_triangular(upper, (curvature.product + shift * basis).T, "T").T
        self._eigenvectors, singular, _ = np.linalg.svd(root, full_matrices=False)
        self._eigenvalues = np.maximum(singular**2 - shift, 0)
        self.rounding = max(self.rounding, (self.error_norm + shift) / problem.alpha)

    def row_forms(self) -> RowForms:
        coordinates, free = self.coordinates, self.curvature.elimination
        axes = self.whitened[:, : len(free.columns)]
        removal = 2 * free.image - axes @ (free.image.T @ free.image)
        return _NystromForms(
            super().row_forms(),
            coordinates.linear(free.lifted(self._eigenvectors)),
            self._eigenvalues,
            coordinates.centre,
            coordinates.factor,
            self.base,
            self.problem.alpha,
            self.rounding,
            (coordinates.linear(axes), coordinates.linear(removal)) if axes.size else None,
        )

    def spectrum(self) -> Array:
        return np.asarray(self._eigenvalues)


@dataclass(frozen=True)
class Nystrom(Sketch):
    """As published. It gives no curvature to what the sketch misses, so it overshoots."""

    name = "nystrom"
    knows_p = True

    @classmethod
    def first_rank(cls, size: Size) -> int:
        return 128  # nothing but the rank makes it accurate

    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        coordinates = problem.coordinates
        kernel = _FindRange(
            problem.family,
            coordinates.precision,
            coordinates.predictors(theta[..., None]),
            coordinates.linear(self.gaussian(self.rank)),
        )
        totals = yield from scan("sketch", kernel)
        squares = totals["squares"]
        if coordinates.has_intercept:
            squares = np.maximum(squares - totals["sums"] ** 2 / max(totals["mass"], TINY), 0)
        diagonal = squares * coordinates.factor**2 + problem.alpha
        power_step = coordinates.pull_back(totals["product"], totals["product_sums"])[1:]
        basis = problem.penalty.basis(power_step / np.where(diagonal > 0, diagonal, 1.0)[:, None])
        return (yield from measure_curvature(problem, theta, basis, "hessian", exact=True))

    def widen(
        self, problem: Problem, theta: Array, curvature: Curvature, rank: int
    ) -> Program[Curvature]:
        return self.at_rank(rank).measure(problem, theta, None)

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        return NystromHessian(problem, curvature)
