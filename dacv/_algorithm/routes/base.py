"""What a route to the quadratic forms p_n must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dacv._algorithm.curvature import Curvature
from dacv._algorithm.problem import Problem
from dacv._engine.program import Program
from dacv._math.types import Array, Block, Columns

#: From a prepared block and its d2, each row's `p`, `p_lo` and `p_hi`. A sketched route adds the
#: `head` and `tail` that probes need.
RowForms = Callable[[Block, Array], Columns]

#: A flop with a sparse operand takes about this many times as long as one in BLAS.
SPARSE_SLOWDOWN = 10


@dataclass(frozen=True)
class Size:
    """The dimensions that costs depend on."""

    rows: int
    columns: int
    nonzeros: int | None

    @property
    def entries(self) -> float:
        """The entries of X, counted in the time of dense ones."""
        dense = self.rows * self.columns
        return dense if self.nonzeros is None else SPARSE_SLOWDOWN * self.nonzeros


class Hessian(ABC):
    """A factored Hessian at the fit."""

    #: The relative error that rounding may have put into a quadratic form.
    rounding: float
    #: The block after the intercept is at least this diagonal matrix.
    floor: Array | float

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        self.problem, self.curvature = problem, curvature
        self.coordinates = curvature.centred(problem.coordinates)
        #: The intercept's share of every q_n.
        self.base = 1 / curvature.mass if self.coordinates.has_intercept else 0.0

    @property
    def rank(self) -> int:
        return int(self.curvature.product.shape[1])

    @abstractmethod
    def row_forms(self) -> RowForms:
        """The function that workers apply to their rows."""

    @abstractmethod
    def spectrum(self) -> Array:
        """Leading eigenvalues of B, or estimates of them, in falling order."""

    @abstractmethod
    def _block_form(self, vectors: Array) -> Array:
        """At least v @ inv(B + alpha I) @ v for each column v, but for rounding."""

    def norm_bound(self, vectors: Array) -> Array:
        """At least the norm under the inverse Hessian of each (D + 1)-vector."""
        form = self._block_form(self.curvature.without_intercept(vectors))
        return np.asarray(np.sqrt(inflate(self.base * vectors[0] ** 2 + form, self.rounding)))


def inflate(value: Array, rounding: float) -> Array:
    """The most that a quadratic form can be, if it was computed with this relative error."""
    return np.asarray(value / (1 - rounding) if rounding < 1 else np.full_like(value, np.inf))


@dataclass(frozen=True)
class Route(ABC):
    """A way to the Hessian, with its settings."""

    name: ClassVar[str]
    is_sketched: ClassVar[bool] = False

    size: Size
    rank: int
    seed: int

    @abstractmethod
    def flops(self) -> float:
        """Of a whole job, roughly."""

    @abstractmethod
    def operand_bytes(self) -> float:
        """The size of the largest matrix that is sent to a task or added up in one."""

    def driver_bytes(self) -> float:
        return 8 * self.operand_bytes()

    def task_bytes(self) -> float:
        # Operands, a band's product, the accumulator, and partial sums waiting to be added.
        return 6 * self.operand_bytes()

    @abstractmethod
    def build_cost(self, problem: Problem) -> float:
        """Of rebuilding the fit's preconditioner, in gradient passes."""

    def fit_basis(self, problem: Problem, earlier: Curvature | None) -> Array | None:
        """The basis for the fit's next preconditioner; None for the whole matrix."""
        return None

    @abstractmethod
    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        """The curvature at the fit."""

    @abstractmethod
    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        """The driver's factorisation."""
