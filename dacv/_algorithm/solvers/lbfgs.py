"""Preconditioned L-BFGS at one pass a step, for any number of problems side by side.

Workers keep no state between passes, so one can be lost at any time. In place of a line search,
each pass returns the Hessian's product with the step as well as the gradient after it. That moves
the iterate to the minimum along the line, and gives L-BFGS a pair with the newest curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Self, cast

import numpy as np

from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.classes import intercept_curvatures
from dacv._math.families import Family, Multinomial
from dacv._math.linalg import TINY, column_dots
from dacv._math.outputs import per_row
from dacv._math.totals import Maximum
from dacv._math.types import Array, Totals

Dots = Callable[[Array, Array], Array]

HISTORY = 12
#: While nu times every predictor's move is under this, the objective is close to a quadratic.
QUADRATIC = 0.25
_FRACTIONS = (1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 128, 1 / 1024)
_NOTHING_LEFT_OUT = {"drift": Maximum(0.0), "held": Maximum(0.0), "intercepts": np.zeros(0)}


def for_proof(family: Family, weight: Array, y: Array, first: Array | None, drift: Array) -> Totals:
    """What a band tells of refits' curvature. Classes need f', which is dear, and may be spared."""
    intercepts = np.zeros(0)
    if family.has_classes and first is not None:
        intercepts = intercept_curvatures(first + cast(Multinomial, family).is_label(y), weight)
    greatest = np.where(weight > 0, drift, 0.0).max(axis=0)
    return {"drift": Maximum(greatest), "intercepts": intercepts}


@dataclass(frozen=True)
class _Try:
    family: Family
    precision: Precision
    #: The ends of the B steps, the steps, and perhaps one more predictor to measure drift from.
    lines: Linear
    fractions: tuple[float, ...]
    left_out: Split | None
    proves: bool
    emphasis: Array | None

    def _move(self, dz: Array) -> Array:
        return self.family.move(dz if self.emphasis is None else dz * self.emphasis[:, None])

    def __call__(self, band: Band) -> Totals:
        # A dense block is widened a tile at a time, as it is multiplied.
        prepare = self.precision.prepared if blocks.is_sparse(band.X) else self.precision.shifted
        X, y, weight = prepare(band.X), band.y[..., None], band.weight[:, None]
        family, split = self.family, self.left_out
        if split is not None:
            weight = weight * split.trains(band)
        values, count = self.lines(X), weight.shape[1]
        each = per_row(weight, values)
        z = np.where(each > 0, values[..., :count] + per_row(band.offset[:, None], values), 0.0)
        z = z if split is None else split.without_absent(z)
        dz = np.where(each > 0, values[..., count : 2 * count], 0.0)
        first, second, bent = family.expand(z, y, dz)
        both = np.concatenate([each * first, each * bent], axis=-1).reshape(len(z), -1)
        loss = family.loss(z, y)
        totals = {
            "back": blocks.transpose_times(X, both.astype(self.lines.matrix.dtype, copy=False)),
            "sums": both.sum(axis=0),
            "mass": (per_row(weight, second) * second).reshape(-1, count).sum(axis=0),
            "move": Maximum(self._move(dz).max(axis=0)),
            "loss": (weight * loss).sum(axis=0),
        }
        # Differences within a row keep their precision, where differences of sums would not.
        before = family.loss(z - dz, y) if self.fractions else 0.0
        after = (family.loss(z - (1 - t) * dz, y) if t < 1 else loss for t in self.fractions)
        changes = [(weight * (new - before)).sum(axis=0) for new in after]
        totals["change"] = np.reshape(changes, (len(changes), count))
        if split is None:
            return totals | _NOTHING_LEFT_OUT
        drift = self._move(values[..., :count] - values[..., -1:])
        (refit, at), held = split.held_out(band), np.zeros((2, count))
        np.maximum.at(held[0], refit, self._move(values[at, ..., count + refit, None])[:, 0])
        np.maximum.at(held[1], refit, drift[at, refit])
        totals["held"] = Maximum(held)
        return totals | for_proof(family, weight, y, first if self.proves else None, drift)


@dataclass(frozen=True)
class Trial:
    """What a pass found at the end of each step. The last axis runs over the problems."""

    step: Array
    gradient: Array
    hessian_step: Array
    #: The greatest change of a predictor over the step, and since the anchor.
    move: Array
    drift: Array
    #: The change in the objective at each of the first few `_FRACTIONS` of the step.
    change: Array
    mass: Array
    loss: Array
    #: For refits: `move` and `drift` among the rows that are left out.
    held: Array
    #: For a proof about classes: the curvature of the intercepts, B×C×C. Otherwise empty.
    intercepts: Array


@dataclass
class Descent:
    """The state of L-BFGS. The last axis of every array runs over the problems."""

    theta: Array
    gradient: Array
    #: The fraction of the next step to take: under 1 after a step that was refused.
    damping: Array
    #: Nu times the greatest move of a predictor in the last step.
    last_move: Array
    steps: list[Array] = field(default_factory=list)
    hessian_steps: list[Array] = field(default_factory=list)

    @classmethod
    def at(cls, theta: Array, gradient: Array) -> Self:
        return cls(theta, gradient, np.ones(theta.shape[1]), np.full(theta.shape[1], np.inf))

    def direction(self, precondition: Callable[[Array], Array], dots: Dots = column_dots) -> Array:
        """The quasi-Newton step, by the two-loop recursion."""
        pairs = [
            (step, image, _ratio(1.0, dots(step, image)))
            for step, image in zip(self.steps, self.hessian_steps, strict=True)
        ]
        vector, shares = -self.gradient, []
        for step, image, rho in reversed(pairs):
            shares.append(rho * dots(step, vector))
            vector = vector - shares[-1] * image
        if pairs:
            step, image, _ = pairs[-1]
            vector, solved = np.hsplit(precondition(np.hstack([vector, image])), 2)
            size = _ratio(dots(step, image), dots(image, solved))
            vector = vector * np.where(size > 0, size, 1.0)
        else:
            vector = precondition(vector)
        for step, image, rho in pairs:
            vector = vector + (shares.pop() - rho * dots(image, vector)) * step
        return vector

    def attempt(
        self,
        problem: Problem,
        step: Array,
        phase: str,
        left_out: Split | None = None,
        anchor: Array | None = None,
        proves: bool = False,
    ) -> Program[Trial]:
        """One pass. Each problem may leave rows out, and measure its drift from `anchor`."""
        coordinates, family, end = problem.coordinates, problem.family, self.theta + step
        # Some row of many classes nearly always moves far, and each fraction is dear.
        is_long = np.isinf(self.last_move) if family.has_classes else self.last_move > 1
        fractions = _FRACTIONS[: None if is_long.any() else 1] if family.nu else ()
        lines = np.hstack([end, step] if anchor is None else [end, step, anchor.reshape(-1, 1)])
        kernel = _Try(
            family,
            coordinates.precision,
            coordinates.predictors(problem.shaped(lines)),
            fractions,
            left_out,
            proves,
            problem.emphasis,
        )
        totals = yield from scan(phase, kernel)

        both = problem.flat(coordinates.pull_back(totals["back"], totals["sums"]))
        gradient, hessian_step = np.hsplit(both, 2)
        change = family.loss_to_objective * totals["change"]
        change += problem.penalty.change(self.theta, step, np.array(fractions))
        return Trial(
            step,
            gradient + problem.penalty.gradient(end),
            hessian_step + problem.penalty.gradient(step),
            move=totals["move"].value,
            drift=totals["drift"].value,
            change=np.where(np.isnan(change), np.inf, change),
            mass=totals["mass"],
            loss=totals["loss"],
            held=totals["held"].value,
            intercepts=totals["intercepts"],
        )

    def advance(self, trial: Trial, nu: float, dots: Dots = column_dots) -> Array:
        """Take each step that did well, shorten the others, and return which were taken."""
        move = nu * trial.move
        taken, shorten = move <= QUADRATIC, np.full(len(move), 0.1)
        if len(trial.change):
            best = trial.change.min(axis=0)
            taken |= (best < 0) & (trial.change[0] <= best / 2)
            if len(trial.change) > 1:
                shorten = np.where(best < 0, np.take(_FRACTIONS, trial.change.argmin(axis=0)), 1e-4)
        taken &= np.isfinite(trial.gradient + trial.hessian_step).all(axis=0)

        step, image = np.where(taken, trial.step, 0.0), np.where(taken, trial.hessian_step, 0.0)
        gradient = np.where(taken, trial.gradient, self.gradient)
        reach = QUADRATIC / np.maximum(np.where(taken, move, 1.0), 1e-3 * QUADRATIC)
        further = np.clip(_ratio(-dots(gradient, step), dots(step, image)), -reach, reach)
        self.theta = self.theta + (1 + further) * step
        self.gradient = gradient + further * image
        self.damping = np.where(taken, 1.0, self.damping * np.minimum(shorten, 0.5))
        self.last_move = np.where(taken, move, np.inf)
        if taken.any():
            self.steps = [*self.steps[1 - HISTORY :], step]
            self.hessian_steps = [*self.hessian_steps[1 - HISTORY :], image]
        return taken

    def forget(self) -> None:
        self.steps, self.hessian_steps = [], []

    def only(self, problems: Array) -> Self:
        """The state of some of the problems."""
        return self.from_arrays({k: v[..., problems] for k, v in self.to_arrays().items()})

    def to_arrays(self) -> dict[str, Any]:
        arrays = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        for name in ("steps", "hessian_steps"):
            arrays[name] = np.reshape(arrays[name], (len(self.steps), *self.theta.shape))
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        state = cls(**{entry.name: arrays[entry.name] for entry in fields(cls)})
        state.steps, state.hessian_steps = list(state.steps), list(state.hessian_steps)
        return state


def _ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is not positive."""
    return np.where(denominator > TINY, numerator / denominator, 0.0)
