"""How a fit is going: when to rebuild its preconditioner, leave float32, or stop."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.hessians.base import Route
from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.lbfgs import Trial
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._math.linalg import EPS
from dacv._math.types import Array

#: A fit has converged if the estimated error in every predictor is under this.
CONVERGED = 1e-4
#: Its gradient must also prove that the error in a typical predictor is under this.
_MOST_OVERLOOKED = 0.01
#: With the classes apart, nothing is proved from the fit, and the move is that of the most extreme
#: pair of classes in any row. The tolerance is then this many times wider.
_CLASSES_APART = 10
#: Steps without progress after which float32 is blamed, with an exact Hessian and with a sketch.
_NEWTON_PATIENCE, _PATIENCE = 3, 25
#: A step makes progress if it brings the error under this share of the least so far.
PROGRESS = 0.9
#: The steps that a well-conditioned fit takes.
_QUICK_FIT = 20
#: Errors to aim at: with an exact Hessian, whose last digits come cheap, and the least otherwise.
_FINEST, _FINEST_ON_A_SKETCH = 1e-10, 1e-6
#: Drifts of the predictors after which the Hessian has changed a little, somewhat, and much.
_SLIGHT_DRIFT, _SOME_DRIFT, _MUCH_DRIFT = 0.01, 0.1, 0.25
#: So few entries of X sit in a processor's cache.
_CACHED_ENTRIES = 1e6


@dataclass
class Convergence:
    """Stored with a checkpoint, so a field added later needs a default."""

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
    #: Steps in a row after which the gradient was mostly rounding.
    noisy_steps: int = 0
    widened: bool = False
    finished: bool = False

    @property
    def has_converged(self) -> bool:
        return bool(self.error <= CONVERGED)

    @property
    def is_far(self) -> bool:
        return bool(self.error > 30 * CONVERGED)

    def note_build(self) -> None:
        self.builds, self.steps_since_build, self.drift = self.builds + 1, 0, 0.0

    def note_step(self, problem: Problem, trial: Trial, remaining: float) -> None:
        """`remaining` is the fall in the objective that the next step promises."""
        ratio = float(share_left(problem, trial, np.array([remaining]), self.steps)[0])
        if problem.family.has_classes and not problem.joins_classes:
            ratio /= _CLASSES_APART
        self.earlier_error = self.error
        self.error = trial.move[0] * ratio / problem.predictor_unit(trial.loss[0])

    def note_gradient(self, problem: Problem, trial: Trial, gradient: Array) -> None:
        """A sketch can overlook a direction of little curvature, so that no step goes along it.

        The penalty alone bounds what such a direction could still hold.
        """
        unit, mass = problem.predictor_unit(trial.loss[0]), trial.mass[0]
        size = 1.0 if problem.family.nu else problem.y_size * np.sqrt(problem.width)
        rounding = 4 * EPS * np.linalg.norm(problem.magnitude) * mass * size
        pull = np.linalg.norm(problem.penalty.penalised(gradient)) - rounding
        if (bound := pull / np.sqrt(problem.alpha * mass) / unit) > _MOST_OVERLOOKED:
            self.error = max(self.error, CONVERGED * bound / _MOST_OVERLOOKED)

    def note_rounding(
        self, nu: float, trial: Trial, before: Array, precondition: Preconditioner
    ) -> None:
        """A short step changes the gradient by the Hessian's product with it, but for rounding."""
        move = nu * trial.move[0]
        if move > _SOME_DRIFT:
            self.noisy_steps = 0
            return
        both = np.hstack([trial.gradient - before - trial.hessian_step, trial.gradient])
        unexplained, whole = np.vecdot(both.T, precondition(both).T)
        curving = move**2 * np.vdot(trial.step, trial.hessian_step)
        self.noisy_steps = self.noisy_steps + 1 if unexplained > max(whole / 4, curving) else 0

    def judge(self, problem: Problem, precondition: Preconditioner, limit: int) -> None:
        self.stalled_steps = (
            0 if self.error < PROGRESS * self.best_error else self.stalled_steps + 1
        )
        self.best_error = min(self.best_error, self.error)
        self.finished = bool(
            self.error <= _target(problem, precondition)
            or (self.has_converged and self.stalled_steps > 1)
            or self.steps >= limit
        )

    def is_held_back_by_float32(self, problem: Problem, precondition: Preconditioner) -> bool:
        if self.finished or self.has_converged or not problem.is_float32:
            return False
        # Far from the optimum Newton's steps are damped, and slow for that reason.
        is_newton = precondition.is_exact and self.drift < _SLIGHT_DRIFT
        patience = _NEWTON_PATIENCE if is_newton else _PATIENCE
        return self.noisy_steps >= 2 or self.stalled_steps >= patience or precondition.is_singular

    def wants_rebuild(
        self, problem: Problem, route: Route, curvature: Curvature, ahead: float
    ) -> bool:
        """`ahead` is the drift that the next step will add."""
        build_cost = route.build_cost(curvature)
        if build_cost <= 1 and not route.is_sketched:
            # Newton's method, while the Hessian still moves. On data that sits in cache, one more
            # pass is cheaper than the last builds; in float32 they buy digits that it cannot.
            is_cheap = route.size.entries < _CACHED_ENTRIES and not problem.is_float32
            return bool(self.drift + ahead > (_SOME_DRIFT if is_cheap else CONVERGED))
        # Sparse steps are cheap beside a build, and their spectra gain less from one.
        least_steps = (
            2 + (self.builds == 1) if route.size.nonzeros is None else min(2 * build_cost, 8)
        )
        if self.steps_since_build < least_steps or self._steps_left() < min(2 * build_cost, 8):
            return False
        if curvature.is_random:
            return True  # the next basis is far better
        # Each build must be earned by more drift, or by more steps, than the last.
        slow = self.steps_since_build > 10 * self.builds and self.drift > _SLIGHT_DRIFT
        return bool(slow or (ahead < self.drift / 2 and self.drift > _MUCH_DRIFT))

    def _steps_left(self) -> float:
        """To the tolerance, at the rate of the last step."""
        rate = self.error / self.earlier_error if self.earlier_error else 0.0
        if not 0 < rate < 1:
            return 0.0 if self.has_converged else np.inf
        return float(np.log(CONVERGED / self.error) / np.log(rate))


def share_left(problem: Problem, trial: Trial, remaining: Array, steps: int) -> Array:
    """How far the predictors still have to go, as a share of how far the last step moved them.

    The next step would move them as that one did, for its length. It promises a fall `remaining`.
    """
    curved = problem.dots(trial.step, trial.hessian_step)
    ratio = np.where(curved > 0, np.sqrt(remaining / curved), remaining > 0)
    # The longer a fit takes, the more of its way lies beyond the next step.
    return np.asarray(ratio * max(1.0, steps / _QUICK_FIT) ** 2)


def _target(problem: Problem, precondition: Preconditioner) -> float:
    """The error sought in every predictor."""
    if precondition.is_exact and not problem.is_float32:
        return _FINEST
    # The fit's error widens every interval, so it is held to a hundredth of a typical correction.
    return float(
        np.clip(0.01 * precondition.freedom / problem.n_rows, _FINEST_ON_A_SKETCH, CONVERGED)
    )
