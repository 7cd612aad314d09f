"""Solves with the true Hessian of any family, at the fit or at refits without some rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._algorithm.solvers.conjugate import Apart, Iterate, conjugate_gradients
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.families import Family
from dacv._math.linalg import TINY, column_dots
from dacv._math.outputs import per_row
from dacv._math.types import Array, Totals

#: A solve ends once a step adds under this share to a typical vector's form, and the next
#: promises no more.
_TOLERANCE = 1e-6
_MOST_STEPS = 200


@dataclass(frozen=True)
class _Bend:
    family: Family
    precision: Precision
    #: Where the Hessian is taken: at one point, or at one for each direction.
    anchors: Linear
    directions: Linear
    split: Split | None

    def __call__(self, band: Band) -> Totals:
        X, weight = self.precision.prepared(band.X), band.weight[:, None]
        z, moves = self.anchors(X), self.directions.in_own_precision(X)
        if self.split is not None:
            weight = weight * self.split.trains(band)
        z = np.where(
            per_row(band.weight[:, None], z) > 0, z + per_row(band.offset[:, None], z), 0.0
        )
        bent = self.family.expand(z, band.y[..., None], moves)[2]
        bent = np.where(per_row(weight, bent) > 0, per_row(weight, bent) * bent, 0.0)
        bent = bent.reshape(len(bent), -1)
        return {
            "back": blocks.transpose_times(X, bent.astype(moves.dtype)),
            "sums": bent.sum(axis=0),
        }


def solve(
    problem: Problem,
    anchors: Array,
    precondition: Callable[[Array], Array],
    vectors: Array,
    phase: str,
    split: Split | None = None,
    guess: Array | None = None,
) -> Program[tuple[Array, Array]]:
    """The solutions and their residuals. All are flat columns.

    With a split, each vector's Hessian is that of its own training set.
    """
    coordinates = problem.coordinates
    at = coordinates.predictors(problem.shaped(anchors))

    def times(direction: Array) -> Program[tuple[Array, None]]:
        # Unit columns cannot underflow in float32.
        lengths = np.linalg.norm(direction, axis=0).clip(TINY)
        directions = coordinates.predictors(problem.shaped(direction / lengths))
        kernel = _Bend(problem.family, coordinates.precision, at, directions, split)
        totals = yield from scan(phase, kernel)
        image = problem.flat(coordinates.pull_back(totals["back"], totals["sums"])) * lengths
        return image + problem.penalty.gradient(direction), None

    solved, residual = np.zeros(vectors.shape), vectors.copy()
    if guess is not None:  # the best multiple of each
        image = (yield from times(guess))[0]
        amounts = column_dots(guess, vectors) / column_dots(guess, image).clip(TINY)
        solved, residual = amounts * guess, vectors - amounts * image

    def is_enough(step: Iterate) -> bool:
        solved[:] += step.amounts * step.direction
        forms = np.abs(column_dots(solved, vectors)).clip(TINY)
        promised = np.abs(step.amounts) * column_dots(step.residual, step.solved)
        gained = step.amounts * step.slopes
        return bool(np.mean((promised + np.sqrt(np.abs(promised * gained))) / forms) < _TOLERANCE)

    yield from conjugate_gradients(times, precondition, residual, Apart(()), is_enough, _MOST_STEPS)
    return solved, residual
