"""The routes for many classes: through the whole CD×CD Hessian, or with the classes apart."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.base import NEGLIGIBLE_FLOPS, Hessian, Route, Size, inflate
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature
from dacv._algorithm.hessians.full import Full
from dacv._algorithm.hessians.gram import Gram
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.class_inverses import JointInverse, SeparateInverses
from dacv._algorithm.solvers.preconditioner import inverse_of
from dacv._engine.program import Program
from dacv._math.linalg import (
    EPS,
    leading_eigenvalues,
    outer_entries,
    squared_spectral_norm,
    symmetric,
)
from dacv._math.types import Array

#: The entries that the classes' matrices may have in all: if each is then whole, and otherwise.
_WHOLE_ENTRIES, _SKETCHED_ENTRIES = 2**24, 2**21


class ClassHessian(Hessian):
    """Its `spectrum` is that of the mean of the classes' own matrices."""

    def spectrum(self) -> Array:
        basis, product = self.curvature.basis, self.curvature.product
        return leading_eigenvalues(product if basis is None else symmetric(basis.T @ product), 128)


class JointHessian(ClassHessian):
    """The Cholesky factor of the whole matrix."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        factor = cast(JointInverse, inverse_of(problem, curvature))
        inverse = scipy.linalg.lapack.dtrtri(factor.upper)[0]
        inverse_norm, size = squared_spectral_norm(inverse), len(inverse)
        error = 16 * EPS * np.sqrt(squared_spectral_norm(factor.upper) * size) + factor.jitter
        self.rounding = float(error * inverse_norm)
        if problem.gram_error:
            self.rounding += problem.gram_error * problem.width * curvature.mass / problem.alpha
        floors = (factor.scale.reshape(-1, problem.width) ** -2).min(axis=1) / inverse_norm
        self.floor, self.base = floors[1:], float(problem.coordinates.has_intercept / floors[0])
        root = np.multiply(inverse, factor.scale[:, None], order="C").reshape(len(floors), -1, size)
        root -= root.mean(axis=1, keepdims=True)
        #: (D + 1)×C×r. Flattened to a matrix R, the inverse is R @ R.T.
        self.root = root

    def gradient_bounds(self, gradients: Array) -> Array:
        whitened = self.root.reshape(len(gradients), -1).T @ gradients
        return np.sqrt(inflate((whitened**2).sum(axis=0, keepdims=True), self.rounding))

    def inverse_entries(self, theta: Array, whole: bool) -> Program[Array]:
        yield from ()
        root = self.root[1:].reshape(len(self.root) - 1, -1)
        return outer_entries(root, root, whole) / (self.problem.width - 1)

    def row_bound(self) -> tuple[float, float, float]:
        margin = 1 / np.float64(max(1 - self.rounding, 0))
        return margin * self.base, margin / np.min(self.floor), 0.0


class SeparateHessians(ClassHessian):
    """They are no bound on the true Hessian either way, so they prove nothing."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        inverses = cast(SeparateInverses, inverse_of(problem, curvature))
        self.inverses, self.floor = inverses, problem.alpha
        # Probes solve with the true Hessian, in which the penalty must outweigh the rounding.
        gross = curvature.gross_diagonal
        self.rounding = float(self.coordinates.precision.rounding * gross.max() / problem.alpha)

    def data_shares(self) -> tuple[Array, Array]:
        """The data's share of a typical class's curvature, and how many directions have each."""
        basis, product, alpha = self.curvature.basis, self.curvature.product, self.problem.alpha
        values = np.linalg.eigvalsh(product if basis is None else basis.T @ product).clip(0)
        shares = [*values / (values + alpha), 1 - alpha / self.inverses.typical.mean(), 1.0]
        n_free = len(self.coordinates.free)
        outside = max(len(product) - n_free - len(values), 0)
        counts = [outside, self.coordinates.has_intercept + n_free]
        return np.array(shares), np.append(np.ones(len(values)), counts)

    def gradient_bounds(self, gradients: Array) -> Array:
        return np.full((1, gradients.shape[1]), np.inf)

    def row_bound(self) -> tuple[float, float, float]:
        return np.inf, np.inf, 0.0


@dataclass(frozen=True)
class Joint(Full):
    """Exact, for few columns and few classes."""

    has_classes = joins_classes = True

    @property
    def _order(self) -> int:
        return (self.size.columns + 1) * self.size.outputs

    def flops(self) -> float:
        return 6.0 * self.size.rows * self._order**2 + 3.0 * self._order**3

    def operand_bytes(self) -> float:
        return 8 * self._order**2

    def group_row_bytes(self) -> float:
        return 24 * self._order * self.size.outputs

    def build_cost(self, curvature: Curvature) -> float:
        return self._order / 100

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        return JointHessian(problem, curvature)


@dataclass(frozen=True)
class JointGram(Joint, Gram):
    """The same in the span of few rows."""

    name = "gram"

    @property
    def _order(self) -> int:
        return (self.size.rows + 1) * self.size.outputs

    def task_bytes(self) -> float:
        return 16 * self.size.rows**2 + 128 * self.size.columns * self.size.outputs

    def driver_bytes(self) -> float:
        return 10 * self.operand_bytes() + 256 * self.size.columns * self.size.outputs


@dataclass(frozen=True)
class ByClass(Route):
    """Each class has a Hessian of its own, and probes measure what that overlooks."""

    name = "sketch"
    has_classes = is_sketched = True
    knows_p = False
    grows = False

    @classmethod
    def first_rank(cls, size: Size) -> int:
        if size.outputs * size.columns**2 <= _WHOLE_ENTRIES and size.nonzeros is None:
            return size.columns
        return int(
            np.clip(
                np.sqrt(_SKETCHED_ENTRIES / size.outputs), 16, 128 if size.nonzeros is None else 32
            )
        )

    @property
    def next_lower_rank(self) -> int:
        """It cannot grow back, and at a modest rank a little more can halve the fit's passes."""
        return self.rank - 8 if 24 < self.rank <= 128 else self.rank // 2

    @property
    def _width(self) -> int:
        """Of each class's matrix."""
        return self.rank + self.size.free

    def flops(self) -> float:
        return 4 * NEGLIGIBLE_FLOPS + 1000 * self.size.entries * self.size.outputs

    def operand_bytes(self) -> float:
        size, width = self.size, self._width
        return 8 * max(size.outputs * width**2, size.columns * max(width, 2 * size.outputs))

    def build_cost(self, curvature: Curvature) -> float:
        return 4.0

    def build(
        self, problem: Problem, theta: Array, earlier: Curvature | None, extra: int = 0
    ) -> Program[Curvature]:
        return self._curvature(problem, theta, earlier, "fit")

    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        return self._curvature(problem, theta, earlier, "hessian")

    def _curvature(
        self, problem: Problem, theta: Array, earlier: Curvature | None, phase: str
    ) -> Program[Curvature]:
        if self.rank >= self.size.greatest_rank and self.size.columns <= 2 * self._width:
            return (yield from measure_curvature(problem, theta, None, phase))
        if earlier is None:
            gaussian = np.random.default_rng(self.seed).standard_normal(
                (self.size.columns, self.rank)
            )
            earlier = yield from measure_curvature(problem, theta, gaussian, "sketch", pooled=True)
        basis = problem.penalty.basis(earlier.product)
        return (yield from measure_curvature(problem, theta, basis, phase))

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        return SeparateHessians(problem, curvature)
