"""What a route to the quadratic forms p_n must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dacv._algorithm.hessians.curvature import Curvature, measure_curvature
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.linear import solve
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._engine.program import Program
from dacv._math.types import Array, Block, Columns

#: From a prepared block and its d2, each row's `p_lo` and `p_hi`, and `p` if the route knows it.
#: A sketched route adds the `head`, `tail` and `scaled` from which probes estimate p.
RowForms = Callable[[Block, Array], Columns]
#: Sparse X counts as large from the time of so many dense entries.
_LARGE_ENTRIES = 1e7


class FactoredForms(ABC):
    """Row forms that also give what a group of rows needs."""

    @abstractmethod
    def factored(self, X: Block, d2: Array) -> tuple[Columns, Array]:
        """With U, for which U @ U.T is all the route knows of a group's X @ inv(H) @ X.T.

        X holds groups of one size, and d2 has a row for each. The columns gain `outside` and
        `lost`: see `group_interval`.
        """

    def residual_products(self, X: Block, U: Array, amounts: Array) -> Array:
        """S @ S.T @ amounts for each of those groups, S being what a sketch leaves of its rows."""
        return np.zeros(amounts.shape)


#: A flop with a sparse operand takes about this many times as long as one in BLAS.
SPARSE_SLOWDOWN = 10
#: A fraction of a second, which an exact answer is always worth.
NEGLIGIBLE_FLOPS = 2e10
#: Past this allowance for rounding, float32 products give way to float64.
FLOAT32_ALLOWANCE = 0.05
#: With so many random vectors, k effective parameters are counted to about sqrt(k) / 4.
_SIGN_PROBES = 32


@dataclass(frozen=True)
class Size:
    """The dimensions that costs depend on."""

    rows: int
    columns: int
    nonzeros: int | None
    outputs: int = 1
    #: How many of the columns have no penalty.
    free: int = 0
    #: How many are the levels of one factor, which can be eliminated.
    levels: int = 0
    #: Into how many sets the columns fall, if only those within a set share their penalty.
    sets: int = 1
    #: Whether the penalty has an L1 part, so that few of the columns are active.
    selects: bool = False

    @property
    def greatest_rank(self) -> int:
        """Of a sketch."""
        return min(self.rows, self.columns - self.free)

    @property
    def parameter_bytes(self) -> float:
        """Of the few sets of parameters that a pass works with, once they count beside a sketch."""
        return 64 * self.columns * (self.outputs - 1)

    @property
    def entries(self) -> float:
        """The entries of X, counted in the time of dense ones."""
        dense = self.rows * self.columns
        return dense if self.nonzeros is None else SPARSE_SLOWDOWN * self.nonzeros

    @property
    def is_large_and_sparse(self) -> bool:
        """Sparse blocks are float64 for the brackets' sake, which costs a large job dearly."""
        return self.nonzeros is not None and self.entries > _LARGE_ENTRIES


def with_intercept(base: float, inside: Array) -> Array:
    """In float64, after a column for the intercept's share."""
    return np.column_stack([np.full(len(inside), np.sqrt(base)), inside])


class Hessian(ABC):
    """A factored Hessian at the fit."""

    #: The relative error that rounding may have put into a quadratic form.
    rounding: float
    #: The block after the intercept is at least this diagonal matrix.
    floor: Array | float
    #: The column of a row's bracket that holds as much of p as is known without probes.
    known_part: ClassVar[str] = "p"

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        self.problem, self.curvature = problem, curvature
        self.coordinates = curvature.centred(problem.coordinates)
        #: The intercept's share of every q_n.
        self.base = 1 / curvature.mass if self.coordinates.has_intercept else 0.0

    @property
    def rank(self) -> int:
        return self.curvature.rank

    @property
    def float32_rounding(self) -> float:
        """What `rounding` is, or would be, with products in float32."""
        return self.rounding * float(
            np.finfo(np.float32).eps / np.finfo(self.coordinates.precision.dtype).eps
        )

    def suits_float32(self, may_narrow: bool) -> bool:
        """Whether products that only feed an estimate can be in float32."""
        problem = self.problem
        if problem.is_float32 or not may_narrow:
            return problem.is_float32
        in_range = problem.coordinates.precision.suits_float32 and not problem.has_extreme_responses
        return in_range and self.float32_rounding < FLOAT32_ALLOWANCE

    def solve(self, theta: Array, vectors: Array, phase: str) -> Program[Array]:
        """With the true Hessian at `theta`, for flat columns. An exact route takes one pass."""
        precondition = Preconditioner(self.problem, self.curvature)
        solved = yield from solve(self.problem, theta.reshape(-1, 1), precondition, vectors, phase)
        return solved[0]

    def inverse_entries(self, theta: Array, whole: bool) -> Program[Array]:
        """The inverse's block after the intercept, or its diagonal, as a mean over any classes.

        A sketch estimates the diagonal from random signs, and knows only sums of it at all well.
        """
        problem, has_classes = self.problem, self.problem.family.has_classes
        shape = problem.n_columns + 1, problem.width, _SIGN_PROBES
        signs = problem.penalty.penalised(np.random.default_rng(0).choice([-1.0, 1.0], shape))
        signs -= has_classes * signs.mean(axis=1, keepdims=True)
        solved = (yield from self.solve(theta, problem.flat(signs), "terms")).reshape(shape)
        # Against its own squared signs, a column that the data hardly touch comes out exactly.
        kept = (signs * (signs - problem.alpha * solved))[1:].mean(axis=2).sum(axis=1)
        return np.asarray((1 - kept / (problem.width - has_classes)) / problem.alpha)

    @abstractmethod
    def spectrum(self) -> Array:
        """Leading eigenvalues of B, or estimates of them, in falling order."""

    @abstractmethod
    def gradient_bounds(self, gradients: Array) -> Array:
        """At least the norms of flat columns under the inverse: a row for each separate output."""

    @abstractmethod
    def row_bound(self) -> tuple[float, float, float]:
        """A base, a rate and a shift. No q is above `base + rate * (|row| + shift)**2`."""


class RowHessian(Hessian):
    """Of a model in which each row has one d2."""

    def gradient_bounds(self, gradients: Array) -> Array:
        wide = gradients.reshape(self.problem.n_columns + 1, -1)
        return self.norm_bound(wide).reshape(-1, gradients.shape[1])

    def row_bound(self) -> tuple[float, float, float]:
        by_penalty = 0.0 if len(self.coordinates.free) else self.problem.alpha
        floor = np.fmax(np.min(self.floor) * max(1 - self.rounding, 0), by_penalty)
        return self.base, 1 / np.float64(floor), float(np.linalg.norm(self.curvature.mean))

    @abstractmethod
    def row_forms(self) -> RowForms:
        """The function that workers apply to their rows."""

    @abstractmethod
    def factored_forms(self) -> FactoredForms:
        """The same, for groups."""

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
    #: Whether its estimate of p stands without probes, which can then only judge it.
    knows_p: ClassVar[bool] = True
    #: Whether the rank of a sketch is raised to make it more accurate.
    grows: ClassVar[bool] = True
    #: Whether it works on the products between rows, and not on X.
    works_on_rows: ClassVar[bool] = False
    #: Whether its curvature is one dense matrix, which gives least squares at every penalty.
    is_whole: ClassVar[bool] = False
    #: The most rows in a group that it takes a step for, whatever the memory.
    largest_group: ClassVar[int] = 2**16
    has_classes: ClassVar[bool] = False
    #: See `Problem`.
    joins_classes: ClassVar[bool] = False

    size: Size
    rank: int
    seed: int
    #: How far the rank may grow.
    most_rank: int = 0

    @classmethod
    def first_rank(cls, size: Size) -> int:
        """Where a rank that is left to dacv starts."""
        return 128

    @property
    def next_lower_rank(self) -> int:
        """To try if this one does not fit."""
        return self.rank // 2

    def at_rank(self, rank: int) -> Self:
        return replace(self, rank=rank)

    @abstractmethod
    def flops(self) -> float:
        """Of a whole job, roughly."""

    @abstractmethod
    def operand_bytes(self) -> float:
        """The size of the largest matrix that is sent to a task or added up in one."""

    def group_row_bytes(self) -> float:
        """What a group's step holds for each of its rows."""
        return 24 * self.rank

    def driver_bytes(self) -> float:
        return 8 * self.operand_bytes() + 4 * self.size.parameter_bytes

    def task_bytes(self) -> float:
        # Operands, a band's product, the accumulator, and partial sums waiting to be added.
        return 6 * self.operand_bytes() + self.size.parameter_bytes

    @abstractmethod
    def build_cost(self, curvature: Curvature) -> float:
        """Of rebuilding the fit's preconditioner, in gradient passes."""

    def columns_worth_adding(self, problem: Problem, curvature: Curvature, steps: int) -> int:
        """To the basis of a fit that has taken this many steps, and is far from done."""
        return 0

    def build(
        self, problem: Problem, theta: Array, earlier: Curvature | None, extra: int = 0
    ) -> Program[Curvature]:
        """The curvature for the fit's next preconditioner, with `extra` more columns."""
        return measure_curvature(problem, theta, None, "fit")

    @abstractmethod
    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        """The curvature at the fit."""

    def widen(
        self, problem: Problem, theta: Array, curvature: Curvature, rank: int
    ) -> Program[Curvature]:
        """The curvature at the fit again, at a higher rank. Only a route that `grows` has one."""
        raise AssertionError(f"the {self.name} route has only one rank")

    @abstractmethod
    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        """The driver's factorisation."""
