"""Probes of groups on a sketch.

With t the part of X_g' d1 that the sketch leaves, a group's step is its head's plus X_g v, where
v solves (H - X_g' W X_g) v = t; and t @ v is what it gains.
"""

from functools import partial

import numpy as np

from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.hessians.products import RowProduct
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._algorithm.job import Job
from dacv._algorithm.probes.sets import Beginning, SetProbes
from dacv._algorithm.solvers.conjugate import Iterate
from dacv._algorithm.steps.brackets import Brackets
from dacv._algorithm.steps.stepper import Stepper, greatest_k
from dacv._engine.program import Program
from dacv._math.linalg import TINY
from dacv._math.outputs import per_row
from dacv._math.types import Array, Columns
from dacv._math.units import GROUPS


class GroupProbes(SetProbes):
    """`earlier` is a curvature from the fit, which preconditions better if it is wider."""

    hessian: SketchedHessian

    def __init__(
        self,
        job: Job,
        hessian: SketchedHessian,
        brackets: Brackets,
        stepper: Stepper,
        earlier: Curvature | None,
    ) -> None:
        super().__init__(job, hessian, brackets, stepper)
        self._curvature = earlier if earlier and earlier.rank > hessian.rank else hessian.curvature

    @property
    def first_kappa(self) -> float:
        return self.hessian.typical_inverse

    def _begin(self, group: Array, members: Columns) -> Program[Beginning]:
        hessian, count, (d1, d2) = self.hessian, int(group[-1]) + 1, self._slopes(members)
        values = np.column_stack([d1 + per_row(d2, d1) * members["head_step"], d2])
        products, sums = yield from self._sum_rows(group, members, values)
        residual, heavy = np.hsplit(hessian.coordinates.pull_back(products, sums), [-count])
        residual[0] = 0.0
        residual[1:] -= hessian.image @ (hessian.whitened.T @ residual[1:])
        mass = np.maximum(hessian.curvature.mass - sums[-count:], TINY)
        mean = hessian.curvature.mean[:, None] - heavy[1:] / mass
        k = greatest_k(self.stepper.family, GROUPS, hessian.rounding, members)
        kernel = partial(RowProduct, self.stepper.family)
        left = partial(_most_left, hessian, mass, mean, k)
        magnification = float(members["head_k"].max())
        return Beginning(residual.reshape(-1, count), self._curvature, magnification, kernel, left)


def _most_left(hessian: Hessian, mass: Array, mean: Array, k: Array, step: Iterate) -> Array:
    """At least what is still to be gained: by the penalty alone, and by the sketch.

    `mass` and `mean` are those of the rows that are left without each group.
    """
    problem = hessian.problem
    by_sketch: Array = k * (hessian.gradient_bounds(step.residual) ** 2).sum(axis=0)
    if len(problem.coordinates.free):
        return by_sketch
    shaped = step.residual.reshape(problem.n_columns + 1, problem.width, -1)
    block = shaped[1:] - mean[:, None] * shaped[0]
    left = (shaped[0] ** 2 / mass + (block**2).sum(axis=0) / problem.alpha).sum(axis=0)
    return np.asarray(np.fmin(left, by_sketch))
