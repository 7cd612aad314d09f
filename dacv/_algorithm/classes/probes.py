"""Probes that solve with the true Hessian, for steps that were taken with the classes apart."""

import numpy as np

from dacv._algorithm.classes.steps import first_guess
from dacv._algorithm.holdouts.group_probes import GroupProbes, Progress
from dacv._engine.program import Program
from dacv._math.types import Array, Columns


class ClassProbes(GroupProbes):
    """The solves start from nothing, as no part of the step is known."""

    @property
    def first_kappa(self) -> float:
        return first_guess(self.stepper.alpha)

    def _residuals(self, group: Array, members: Columns) -> Program[Array]:
        sums = yield from self._sum_rows(group, members, self._slopes(members)[0])
        return self.hessian.problem.coordinates.pull_back(*sums).reshape(-1, int(group[-1]) + 1)

    def _left(self, members: Columns, residual: Array, progress: Progress) -> Array:
        """Twice what the steps would still gain if they went on shrinking as they do.

        The penalty gives a bound, but one so loose that it would cost ten times the passes.
        """
        shrinkage = np.nan_to_num(progress.overlap / progress.earlier_overlap).clip(0.2, 0.9)
        left = 2 * progress.overlap * progress.greatest_amount / (1 - shrinkage)
        return np.asarray(left if progress.steps > 1 else np.where(left > 0, np.inf, 0.0))
