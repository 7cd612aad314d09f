"""The risk that a search over many penalties goes down: fit, and differentiate the validation."""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from dacv._algorithm.evaluation import Validation
from dacv._algorithm.gradients.exact import slope_of_steps
from dacv._algorithm.gradients.refitted import slope_of_refits
from dacv._algorithm.gradients.sampled import Draw, SampledSteps
from dacv._algorithm.gradients.slope import Slope
from dacv._algorithm.hessians.levels import LevelHessian, Levels
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.fit import Fit, Start, fit_model, start_at
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import Program, together
from dacv._math.bordered import Pattern
from dacv._math.types import Array

#: The fit's last curvature serves as the one at the fit, if the predictors have moved no further.
_SLIGHT_DRIFT = 1e-4
#: A risk is not believed if rounding may have changed some step by more than this share.
_MOST_ROUNDING = 0.1


class Objective:
    """For one problem after another, which differ only in the weights of their penalties."""

    def __init__(self, n_penalties: int, checkpoint: Checkpoint) -> None:
        self._n_penalties, self._checkpoint = n_penalties, checkpoint
        self._start: Start | None = None
        self._sample: SampledSteps | None = None

    def measure(
        self, job: Job, problem: Problem, theta: Array | None
    ) -> Program[tuple[Slope | None, Array]]:
        """The slope, unless it cannot be relied on, and the fit. `theta` is a start, or None."""
        whole, route = job.route.works_on_rows, job.route
        if not route.is_sketched and not problem.pattern:
            # A bordered matrix needs no new pass when the penalties change, even with no levels.
            size = replace(route.size, columns=problem.n_columns, levels=0)
            job = replace(job, route=Levels(replace(size, nonzeros=None) if whole else size, 0, 0))
            pattern = Pattern(problem.n_columns, problem.n_columns)
            problem = replace(problem.in_float64(), pattern=pattern)
        fit = yield from self._fit(job, problem, theta, whole)
        assert fit.curvature is not None
        validation, rounding, parts = Validation.of(job), 0.0, list[Program[Any]]()
        if validation.is_stepped and route.is_sketched:
            if self._sample is None:
                step = Draw.near(job, fit, self._n_penalties)
                draw = yield from self._checkpoint.remember("sample", Draw, step)
                self._sample = SampledSteps(job, draw)
            parts.append(self._sample.slope(fit))
        elif validation.is_stepped:
            hessian = LevelHessian(problem, fit.curvature)
            parts.append(slope_of_steps(job, hessian, fit.theta, whole))
            rounding = hessian.rounding
        if validation.refitted:
            parts.append(slope_of_refits(job, fit, validation.refitted, whole))
        if not (fit.converged and rounding < _MOST_ROUNDING):
            return None, fit.theta
        slope: Slope = reduce(add, (yield from together(parts)))
        is_finite = np.isfinite(slope.loss) and np.isfinite(slope.fall).all()
        is_sound = is_finite and rounding * slope.magnification < _MOST_ROUNDING
        return slope if is_sound else None, fit.theta

    def _fit(self, job: Job, problem: Problem, theta: Array | None, is_new: bool) -> Program[Fit]:
        """On an exact route, with the curvature at the fit. `is_new` if the columns are too."""
        route, is_quadratic = job.route, not problem.family.nu
        if self._start and not is_new:
            start = self._start.rescaled(problem)
        else:
            self._start = start = yield from start_at(route, problem, theta)
        if is_quadratic and not route.is_sketched:
            step = Preconditioner(problem, start.curvature)(start.curvature.gradient[:, None])
            return Fit(problem, start.theta - step[:, 0], start.curvature)
        fit = yield from fit_model(job, problem, start, Checkpoint(), not route.is_sketched)
        if not fit.converged:
            return fit
        if route.is_sketched or fit.drift > _SLIGHT_DRIFT:
            curvature = yield from route.build(fit.problem, fit.theta, fit.curvature)
            fit = replace(fit, curvature=curvature)
        assert fit.curvature is not None
        settled = replace(fit.curvature, gradient=np.zeros(len(fit.theta)))
        self._start = Start(fit.problem, fit.theta, settled, fit.widened)
        return fit
