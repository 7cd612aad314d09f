"""Fit the model in few passes, rebuilding the preconditioner as the curvature settles."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import numpy as np

from dacv._algorithm.hessians.base import Route
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.convergence import Convergence
from dacv._algorithm.solvers.lbfgs import Descent
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._engine.checkpoint import Checkpoint, as_section, section
from dacv._engine.program import Program, together
from dacv._errors import InputError
from dacv._math.types import Array

#: Coefficients from elsewhere count as converged if a typical predictor is this near its optimum.
NEAR_OPTIMUM = 0.02
_FLAT_SPECTRUM = 2.5  # a sketch that evens out no more than this is not worth another
_UNPENALISED_STEPS = 60  # Newton's method needs no more, unless there is no optimum


@dataclass(frozen=True)
class Fit:
    """Parameters, with the last curvature seen on the way to them."""

    problem: Problem
    theta: Array
    curvature: Curvature | None
    converged: bool = True
    #: Whether float32 had to give way to float64.
    widened: bool = False
    #: See `Convergence`. It says how well `curvature` stands for the one at `theta`.
    drift: float = np.inf


@dataclass(frozen=True)
class Start:
    """A point to fit from, with the curvature and the gradient exactly there."""

    problem: Problem
    theta: Array
    curvature: Curvature
    widened: bool = False

    def rescaled(self, problem: Problem) -> Self:
        """The same model, in a problem that weighs the penalties of its columns differently."""
        before, after = self.problem.coordinates.factor, problem.coordinates.factor
        ratios = np.append(1.0, np.divide(after, before, out=np.ones(len(after)), where=before > 0))
        theta, curvature = self.theta / ratios, self.curvature.rescaled(ratios[1:])
        slope = (self.curvature.gradient - self.problem.penalty.gradient(self.theta)) * ratios
        curvature = replace(curvature, gradient=slope + problem.penalty.gradient(theta))
        return type(self)(problem, theta, curvature, self.widened)


def start_at(route: Route, problem: Problem, theta: Array | None = None) -> Program[Start]:
    """At the null model, by default."""
    theta = problem.null_model() if theta is None else theta
    curvature = yield from route.build(problem, theta, None)
    if not curvature.is_finite and problem.is_float32:
        curvature = yield from route.build(problem.in_float64(), theta, None)
    if not curvature.is_finite:
        raise InputError(
            "The model overflows before it is fitted. An offset is added to the linear "
            "predictor, so with a log link pass the logarithm of an exposure."
        )
    return Start(problem, theta, curvature)


def fit_model(
    job: Job, problem: Problem, start: Start | None, checkpoint: Checkpoint, is_brief: bool = False
) -> Program[Fit]:
    """Minimise the objective, from a neighbouring fit if there is one.

    A brief fit stops as soon as it has converged, without the digits that bounds would need.
    """
    saved = checkpoint.load("fit")
    if saved and len(saved["descent.theta"]) == (problem.n_columns + 1) * problem.width:
        fitter = _Fitter.from_arrays(job.route, problem, saved)
    elif saved:  # format 1 kept a parameter for every empty column
        theta = problem.coordinates.narrow(saved["descent.theta"][:, 0])
        fitter = _Fitter.from_start(
            job.route, problem, (yield from start_at(job.route, problem, theta))
        )
    else:
        start = start or (yield from start_at(job.route, problem))
        fitter = _Fitter.from_start(job.route, problem, start)

    limit = job.max_iter if problem.alpha > 0 else min(job.max_iter, _UNPENALISED_STEPS)
    while not fitter.state.finished:
        yield from fitter.step(limit)
        fitter.state.finished |= is_brief and fitter.state.has_converged
        if fitter.state.finished or checkpoint.is_due():
            checkpoint.save("fit", fitter.to_arrays())
    theta, converged = problem.shaped(fitter.descent.theta)[..., 0], fitter.state.has_converged
    # A whole Hessian that stalled a fit will not serve the estimates either. A sketch often will.
    if fitter.state.widened and not (
        job.route.is_sketched and _float32_sees_penalty(problem, fitter.curvature)
    ):
        problem = fitter.problem
    return Fit(
        problem, theta, fitter.curvature, converged, fitter.state.widened, fitter.state.drift
    )


def _float32_sees_penalty(problem: Problem, curvature: Curvature | None) -> bool:
    """Whether the penalty is above the rounding of a typical column's curvature."""
    if curvature is None:
        return False
    typical = np.median(curvature.diagonal(problem.coordinates))
    return bool(problem.alpha > np.finfo(np.float32).eps * typical)


class _Fitter:
    def __init__(
        self,
        route: Route,
        problem: Problem,
        descent: Descent,
        curvature: Curvature,
        state: Convergence,
    ) -> None:
        self.route, self.descent, self.state = route, descent, state
        self.problem = problem.in_float64() if state.widened else problem
        self.curvature, self.precondition = curvature, Preconditioner(self.problem, curvature)
        self.direction = descent.direction(self.precondition, self.problem.dots)

    @classmethod
    def from_start(cls, route: Route, problem: Problem, start: Start) -> Self:
        # Only the penalty has changed, so the first step along a path needs no pass.
        change = replace(problem.penalty, alpha=problem.alpha - start.problem.alpha)
        gradient = start.curvature.gradient + change.gradient(start.theta)
        state = Convergence(
            builds=2 if problem.penalty.penalised(start.theta).any() else 1,
            # What float32 could not do at one penalty, it cannot do at a smaller one.
            widened=start.widened and problem.lam <= start.problem.lam,
        )
        descent = Descent.at(problem.flat(start.theta), problem.flat(gradient))
        if problem.is_by_term and state.builds > 1:  # the step will be short, as the start is near
            descent.last_move[:] = 0.0
        return cls(route, problem, descent, start.curvature, state)

    @classmethod
    def from_arrays(cls, route: Route, problem: Problem, saved: dict[str, Any]) -> Self:
        descent = Descent.from_arrays(section(saved, "descent"))
        curvature = Curvature.from_arrays(section(saved, "curvature"))
        state = Convergence(
            **{f.name: saved[f.name] for f in fields(Convergence) if f.name in saved}
        )
        return cls(route, problem, descent, curvature, state)

    def to_arrays(self) -> dict[str, Any]:
        arrays = as_section(self.descent.to_arrays(), "descent")
        return arrays | as_section(self.curvature.to_arrays(), "curvature") | asdict(self.state)

    def step(self, limit: int) -> Program[None]:
        problem, descent, state, nu = self.problem, self.descent, self.state, self.problem.family.nu
        step, before = self.direction * descent.damping, descent.gradient
        promised = max(-float(np.vdot(before, step)), 0.0)
        trial, *rebuilt = yield from together(
            [descent.attempt(problem, step, "fit"), *self._rebuilding(step, promised)]
        )
        taken = descent.advance(trial, nu, problem.dots)[0]
        state.steps += 1
        if taken:
            state.steps_since_build += 1
            state.drift += nu * np.sqrt(promised / trial.mass[0])
            if problem.is_float32:
                state.note_rounding(nu, trial, before, self.precondition)
            if rebuilt and rebuilt[0].is_finite:
                self._adopt(rebuilt[0])
        self.direction = descent.direction(self.precondition, self.problem.dots)
        if taken:
            state.note_step(problem, trial, abs(problem.dots(descent.gradient, self.direction)[0]))
            if self.route.is_sketched:
                state.note_gradient(problem, trial, descent.gradient)
        state.judge(problem, self.precondition, limit)
        if state.is_held_back_by_float32(problem, self.precondition):
            yield from self._widen()

    def _rebuilding(self, step: Array, promised: float) -> list[Program[Any]]:
        """A new curvature at the end of the step, from the same pass, if one is worth its cost."""
        problem, route, state, curvature = self.problem, self.route, self.state, self.curvature
        ahead, extra = problem.family.nu * np.sqrt(promised / curvature.mass / problem.width), 0
        if state.is_far and state.steps_since_build % 4 == 2:
            extra = route.columns_worth_adding(problem, curvature, state.steps)
        is_useful = self.precondition.condition > _FLAT_SPECTRUM
        if not (extra or (is_useful and state.wants_rebuild(problem, route, curvature, ahead))):
            return []
        return [
            route.build(
                problem, problem.shaped(self.descent.theta + step)[..., 0], curvature, extra
            )
        ]

    def _adopt(self, curvature: Curvature) -> None:
        self.curvature, self.precondition = curvature, Preconditioner(self.problem, curvature)
        self.descent.forget()
        self.state.note_build()

    def _widen(self) -> Program[None]:
        """Go on in float64, with nothing that float32 measured."""
        self.problem, theta, basis = (
            self.problem.in_float64(),
            self.descent.theta,
            self.curvature.basis,
        )
        curvature = yield from measure_curvature(
            self.problem, self.problem.shaped(theta)[..., 0], basis, "fit"
        )
        self._adopt(replace(curvature, is_random=self.curvature.is_random))
        self.descent.gradient = self.problem.flat(curvature.gradient)
        self.direction = self.descent.direction(self.precondition, self.problem.dots)
        self.state.widened, self.state.best_error = True, np.inf
