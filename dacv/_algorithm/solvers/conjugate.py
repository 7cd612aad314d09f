"""Preconditioned conjugate gradients for many vectors, at one pass over X a step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dacv._engine.program import Program
from dacv._math.linalg import TINY, add_product, pseudo_inverse
from dacv._math.types import Array


class Sharing(Protocol):
    """Whether the vectors, which are the columns of one matrix, help to solve each other."""

    def dots(self, a: Array, b: Array) -> Array: ...

    def inverse(self, curvatures: Array) -> tuple[Callable[[Array], Array], int]:
        """The division by these dot products, and how many directions it could use."""

    def add(self, total: Array, vectors: Array, amounts: Array) -> None: ...


@dataclass(frozen=True)
class Together:
    """Vectors with one matrix share their directions, which on real spectra halves the passes."""

    #: A direction is dropped if no more than this share of it is new.
    threshold: float

    def dots(self, a: Array, b: Array) -> Array:
        return np.asarray((a.T @ b).astype(np.float64))

    def inverse(self, curvatures: Array) -> tuple[Callable[[Array], Array], int]:
        inverse, rank = pseudo_inverse(curvatures, self.threshold)
        return inverse.__matmul__, rank

    def add(self, total: Array, vectors: Array, amounts: Array) -> None:
        add_product(total, vectors, amounts)


@dataclass(frozen=True)
class Apart:
    """Each vector has a matrix of its own, and so has each output that acts on no other."""

    separate_outputs: tuple[int, ...]

    def _shaped(self, vectors: Array) -> Array:
        return vectors.reshape(-1, *self.separate_outputs, vectors.shape[1])

    def dots(self, a: Array, b: Array) -> Array:
        return np.asarray(np.einsum("i...,i...->...", self._shaped(a), self._shaped(b)))

    def inverse(self, curvatures: Array) -> tuple[Callable[[Array], Array], int]:
        # A vector that was solved long before the others has a direction that underflows.
        is_used = curvatures > TINY
        return np.where(is_used, 1 / curvatures, 0.0).__mul__, int(is_used.sum())

    def add(self, total: Array, vectors: Array, amounts: Array) -> None:
        total += (amounts * self._shaped(vectors)).reshape(total.shape)


@dataclass(frozen=True)
class Iterate:
    """One step: the solutions have moved by `amounts` of `direction`."""

    number: int
    direction: Array
    amounts: Array
    #: The dot products of the direction with the residual before the step.
    slopes: Array
    #: How many of the directions were used.
    rank: int
    #: The residual after the step, and that under the preconditioner.
    residual: Array
    solved: Array
    #: Whatever else the pass found.
    found: Any


def conjugate_gradients(
    times: Callable[[Array], Program[tuple[Array, Any]]],
    precondition: Callable[[Array], Array],
    residual: Array,
    sharing: Sharing,
    is_enough: Callable[[Iterate], bool],
    most_steps: int,
) -> Program[int]:
    """Returns the number of steps. `is_enough` sees each, and keeps what it wants of the solutions.

    The right-hand sides, `residual`, are overwritten.
    """
    direction, number = precondition(residual), 0
    while True:
        (image, found), number = (yield from times(direction)), number + 1
        divide, rank = sharing.inverse(sharing.dots(direction, image))
        # The textbook's shortcut for these overstates a gain once a direction has been dropped.
        slopes = sharing.dots(direction, residual)
        amounts = divide(slopes)
        sharing.add(residual, image, -amounts)
        solved = precondition(residual)
        step = Iterate(number, direction, amounts, slopes, rank, residual, solved, found)
        if is_enough(step) or not rank or number >= most_steps:
            return number
        sharing.add(solved, direction, -divide(sharing.dots(image, solved)))
        direction = solved
        del step, image  # they are as large as the vectors, and need not last through the pass
