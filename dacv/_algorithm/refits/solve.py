"""The engine of every refit: fits without some rows, as the columns of one descent."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._algorithm.budget import MOST_REFITS_AT_ONCE, REFITS
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._algorithm.refits.certificate import Radius, Standing, TrainingSets
from dacv._algorithm.solvers.lbfgs import Descent, Trial
from dacv._engine.program import Program
from dacv._math.hashing import checksum
from dacv._math.types import Array

#: The certified error of a refitted predictor, in `Problem.predictor_unit`s.
TOLERANCE = 2e-7


def batches(job: Job, problem: Problem, count: int, most: int = MOST_REFITS_AT_ONCE) -> list[slice]:
    """Runs of refits that can share their passes."""
    size = min(job.columns_at_once(problem.n_columns, REFITS), most)
    return [slice(first, first + size) for first in range(0, count, size)]


def name_of(rows: Array) -> str:
    """For the checkpoint of these rows' refits."""
    return f"{checksum(rows.astype(np.float64), 0):016x}"


@dataclass
class Refitting:
    """Refits share every pass, and drop out as they are finished."""

    problem: Problem
    #: The whole fit, from which the refits' predictors drift.
    anchor: Array
    split: Split
    sets: TrainingSets
    phase: str
    #: Which of the split's refits are the columns of the descent.
    active: Array
    descent: Descent
    #: Whether each pass must find all that a certificate needs.
    proves: bool = True

    _direction: Array | None = None

    @property
    def direction(self) -> Array:
        """Of the next step."""
        if self._direction is None:
            precondition = partial(self.sets.precondition, self.active)
            self._direction = self.descent.direction(precondition, self.problem.dots)
        return self._direction

    def step(self, step: Array | None = None) -> Program[tuple[Trial, Array]]:
        """One pass: what it found, and which steps were taken."""
        problem, descent, split = self.problem, self.descent, self.split.only(self.active)
        step = self.direction * descent.damping if step is None else step
        self._direction = None
        trial = yield from descent.attempt(
            problem, step, self.phase, split, self.anchor, self.proves
        )
        return trial, descent.advance(trial, problem.family.nu, problem.dots)

    def radius(self, gradient: Array, trial: Trial, widest: float) -> Radius:
        """For the active refits, at a point with this gradient and the trial's curvature."""
        here = Standing(gradient, trial.drift, trial.mass, trial.intercepts)
        absent = self.split.only(self.active).absent
        return self.sets.radius(self.problem, here, self.active, widest, absent)

    def keep(self, going: Array) -> bool:
        """Drop the other refits, and say whether any are left."""
        if not going.all():
            self.active, self.descent = self.active[going], self.descent.only(going)
            self._direction = None if self._direction is None else self._direction[:, going]
        return bool(going.any())
