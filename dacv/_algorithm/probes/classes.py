"""Probes that solve with the true Hessian, for steps that were taken with the classes apart."""

from functools import partial

import numpy as np

from dacv._algorithm.hessians.multinomial import SeparateHessians
from dacv._algorithm.hessians.products import ClassProduct
from dacv._algorithm.probes.sets import Beginning, SetProbes
from dacv._algorithm.solvers.conjugate import Iterate
from dacv._algorithm.steps.stepper import Traits
from dacv._engine.program import Program
from dacv._math.linalg import column_dots
from dacv._math.types import Array, Columns

#: The most that probes may lengthen such a step.
MOST_SCALE = 30.0
#: The residuals are taken to shrink at a rate between these, however the last step went.
_SHRINKAGE = 0.2, 0.9


class ClassTraits(Traits):
    """The pass over X has worked them out already."""

    def features(self, rows: Columns, kappa: float, reach: float) -> Array:
        return rows["features"]

    def stride(self, rows: Columns) -> Array:
        return rows["stride"]


class ClassProbes(SetProbes):
    """The solves start from nothing, as no part of the step is known."""

    hessian: SeparateHessians

    @property
    def first_kappa(self) -> float:
        """The one that leaves the steps as they are."""
        return 1 / (self.stepper.alpha * MOST_SCALE)

    def _begin(self, group: Array, members: Columns) -> Program[Beginning]:
        hessian = self.hessian
        sums = yield from self._sum_rows(group, members, self._slopes(members)[0])
        residual = hessian.problem.coordinates.pull_back(*sums).reshape(-1, int(group[-1]) + 1)
        kernel = partial(ClassProduct.of, hessian, self.brackets.inside_freedom)
        return Beginning(residual, hessian.curvature, 1.0, kernel, _Trend())


class _Trend:
    """Twice what the steps would still gain if they went on shrinking as they do.

    The penalty gives a bound, but one so loose that it would cost ten times the passes.
    """

    def __init__(self) -> None:
        self._greatest_amount: Array | float = 0.0

    def __call__(self, step: Iterate) -> Array:
        self._greatest_amount = np.maximum(self._greatest_amount, step.amounts)
        overlap = column_dots(step.residual, step.solved)
        shrinkage = np.nan_to_num(overlap / step.slopes).clip(*_SHRINKAGE)
        left = 2 * overlap * self._greatest_amount / (1 - shrinkage)
        return np.asarray(left if step.number > 1 else np.where(left > 0, np.inf, 0.0))
