"""Fit the model in few passes, rebuilding the preconditioner as the curvature settles."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from dacv._algorithm.checkpoint import Checkpoint, as_section, section
from dacv._algorithm.curvature import Curvature, measure_curvature
from dacv._algorithm.descent import Descent
from dacv._algorithm.preconditioner import Preconditioner
from dacv._algorithm.problem import Problem
from dacv._algorithm.routes import Route
from dacv._engine.program import Program, together
from dacv._errors import InputError
from dacv._math.types import Array

#: A fit has converged if the estimated error in every predictor is under this.
_TOLERANCE = 1e-4
_PATIENCE = 25  # steps without progress before the fit is taken to have stalled
_UNPENALISED_STEPS = 60  # Newton's method needs no more, unless there is no optimum


@dataclass(frozen=True)
class Fit:
    """Parameters, with the last curvature seen on the way to them."""

    theta: Array
    curvature: Curvature | None
    converged: bool = True


@dataclass(frozen=True)
class WarmStart:
    """The fit at a neighbouring penalty, with the curvature and the gradient exactly there."""

    theta: Array
    curvature: Curvature
    alpha: float


@dataclass
class _Counters:
    steps: int = 0
    builds: int = 1
    steps_since_build: int = 0
    #: Nu times the typical move of a predictor since the preconditioner was built.
    drift: float = 0.0
    #: The estimated error in the predictors, in `Problem.predictor_unit`s.
    error: float = np.inf
    earlier_error: float = np.inf
    best_error: float = np.inf
    stalled_steps: int = 0
    widened: bool = False
    finished: bool = False


def fit_model(
    problem: Problem, route: Route, max_iter: int, start: WarmStart | None, checkpoint: Checkpoint
) -> Program[Fit]:
    """Minimise the objective, from a neighbouring fit if there is one."""
    if saved := checkpoint.load("fit"):
        descent = Descent.from_arrays(section(saved, "descent"))
        curvature = Curvature.from_arrays(section(saved, "curvature"))
        count = _Counters(**{entry.name: saved[entry.name] for entry in fields(_Counters)})
    elif start:
        # Only the penalty has changed, so the first step along the path needs no pass.
        curvature, gradient = start.curvature, start.curvature.gradient.copy()
        gradient[1:] += (problem.alpha - start.alpha) * start.theta[1:]
        descent, count = Descent.at(start.theta[:, None], gradient[:, None]), _Counters(builds=2)
    else:
        theta, basis = problem.null_model(), route.fit_basis(problem, None)
        curvature = yield from measure_curvature(problem, theta, basis, "fit")
        if not np.isfinite(curvature.product).all() and problem.is_float32:
            curvature = yield from measure_curvature(problem.in_float64(), theta, basis, "fit")
        if not np.isfinite(curvature.product).all():
            raise InputError(
                "The model overflows before it is fitted. An offset is added to the linear "
                "predictor, so with a log link pass the logarithm of an exposure."
            )
        descent = Descent.at(theta[:, None], curvature.gradient[:, None])
        count = _Counters()

    precondition = Preconditioner(problem, curvature)
    limit = max_iter if problem.alpha > 0 else min(max_iter, _UNPENALISED_STEPS)
    direction = descent.direction(precondition)
    while not count.finished:
        problem = problem.in_float64() if count.widened else problem
        step = direction * descent.damping
        programs: list[Program[Any]] = [descent.attempt(problem, step, "fit")]
        if _wants_rebuild(problem, route, count, descent, step, curvature.mass):
            end, basis = (descent.theta + step)[:, 0], route.fit_basis(problem, curvature)
            programs.append(measure_curvature(problem, end, basis, "fit"))
        trial, *rebuilt = yield from together(programs)

        promised = -float(np.vdot(descent.gradient, step))
        taken = descent.advance(trial, problem.family.nu)[0]
        count.steps += 1
        if taken:
            count.steps_since_build += 1
            count.drift += problem.family.nu * np.sqrt(max(promised, 0) / trial.mass[0])
            if rebuilt and np.isfinite(rebuilt[0].product).all():
                curvature = rebuilt[0]
                precondition = Preconditioner(problem, curvature)
                descent.forget()
                count.builds, count.steps_since_build, count.drift = count.builds + 1, 0, 0.0
        direction = descent.direction(precondition)
        if taken:
            # The next step would move the predictors as this one did, for its length.
            remaining = abs(float(np.vdot(descent.gradient, direction)))
            curved = float(np.vdot(step, trial.hessian_step))
            ratio = np.sqrt(remaining / curved) if curved > 0 else float(remaining > 0)
            # The longer a fit takes, the more of its way lies beyond the next step.
            ratio *= max(1.0, count.steps / 20) ** 2
            count.earlier_error = count.error
            count.error = trial.move[0] * ratio / problem.predictor_unit(trial.loss[0])
        _judge(problem, count, _target(problem, precondition))
        count.finished = count.finished or count.steps >= limit
        if count.finished or checkpoint.is_due():
            state = as_section(descent.to_arrays(), "descent")
            state |= as_section(curvature.to_arrays(), "curvature")
            checkpoint.save("fit", state | asdict(count))
    return Fit(descent.theta[:, 0], curvature, converged=bool(count.error <= _TOLERANCE))


def _wants_rebuild(
    problem: Problem, route: Route, count: _Counters, descent: Descent, step: Array, mass: float
) -> bool:
    nu, build_cost = problem.family.nu, route.build_cost(problem)
    ahead = nu * np.sqrt(abs(float(np.vdot(descent.gradient, step))) / mass)
    if build_cost <= 1 and not route.is_sketched:
        # Newton's method, while the Hessian still moves. On data that sits in cache, one more
        # pass is cheaper than the last builds; in float32 they buy digits that it cannot.
        is_cheap = route.size.entries < 1e6 and not problem.is_float32
        return bool(count.drift + ahead > (1e-1 if is_cheap else 1e-4))
    if count.steps_since_build < 2 + (count.builds == 1) or _steps_left(count) < min(
        2 * build_cost, 8
    ):
        return False
    if route.is_sketched and count.builds == 1:
        return True  # the first basis is random, and the second is far better
    # Each build must be earned by more drift, or by more steps, than the last.
    slow = count.steps_since_build > 10 * count.builds and count.drift > 0.01
    return bool(slow or (ahead < count.drift / 2 and count.drift > 0.25))


def _steps_left(count: _Counters) -> float:
    """To the tolerance, at the rate of the last step."""
    rate = count.error / count.earlier_error if count.earlier_error else 0.0
    if not 0 < rate < 1:
        return 0.0 if count.error <= _TOLERANCE else np.inf
    return float(np.log(_TOLERANCE / count.error) / np.log(rate))


def _target(problem: Problem, precondition: Preconditioner) -> float:
    """The error sought in every predictor."""
    if precondition.is_exact and not problem.is_float32:
        return 1e-10  # the last digits come cheap
    # The fit's error widens every interval, so it is held to a hundredth of a typical correction.
    return float(np.clip(0.01 * precondition.freedom / problem.n_rows, 1e-6, _TOLERANCE))


def _judge(problem: Problem, count: _Counters, target: float) -> None:
    """Decide whether to stop, or to go on in float64."""
    count.stalled_steps = 0 if count.error < 0.9 * count.best_error else count.stalled_steps + 1
    count.best_error = min(count.best_error, count.error)
    if count.error <= target or (count.error <= _TOLERANCE and count.stalled_steps > 1):
        count.finished = True
    elif count.stalled_steps >= _PATIENCE and problem.is_float32:
        count.widened = True
