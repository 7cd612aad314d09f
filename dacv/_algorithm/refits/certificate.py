"""What is known of some training sets: how to precondition their refits, and what is proved."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dacv._algorithm.hessians.base import Hessian, Route
from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._algorithm.steps.brackets import Noise
from dacv._math import blocks
from dacv._math.bounds import optimum_radius, product
from dacv._math.classes import least_curvature
from dacv._math.linalg import column_dots
from dacv._math.types import Array, Block


@dataclass(frozen=True)
class Radius:
    """How far a row's predictor can be from its value at a refit's optimum.

    Each array has a row for each of two proofs, and a column for each refit. Under the inverse
    Hessian a row's form is at most `base + rate * (norm + shift)**2`.
    """

    base: Array
    rate: Array
    shift: Array
    #: The radius for a form of 1, and what rounding adds.
    scale: Array
    rounding: Array
    widest: Array

    def of(self, refit: Array, norm: Array | float) -> Array:
        q = self.base[:, refit] + self.rate[:, refit] * (norm + self.shift[:, refit]) ** 2
        radius = product(self.scale[:, refit], np.sqrt(q)) + self.rounding[:, refit]
        return np.asarray(np.nan_to_num(radius, nan=np.inf, posinf=np.inf).min(axis=0))

    @property
    def greatest(self) -> Array:
        return self.of(np.arange(self.base.shape[1]), self.widest[0])

    @classmethod
    def estimated(cls, errors: Array) -> Self:
        """The same for every row of a refit, and no proof."""
        nothing = np.zeros((2, len(errors)))
        return cls(nothing, nothing, nothing, nothing, nothing + errors, nothing)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.hstack([getattr(part, f.name) for part in parts]) for f in fields(cls)))


@dataclass(frozen=True)
class Standing:
    """Where some refits stand. The fields are those of a `Trial`."""

    gradient: Array
    drift: Array
    mass: Array
    intercepts: Array


@dataclass(frozen=True)
class KnownRows:
    """Where each set lacks one row, the brackets bound the forms better than the rows' norms do."""

    p_hi: Array
    q_max: float


def row_norms(coordinates: Coordinates, X: Block) -> Array:
    """At least those of the working rows, though they may be summed in float32."""
    shifted = coordinates.precision.shifted(X)
    return np.asarray(
        1.01 * np.sqrt(blocks.squared_norms(shifted, coordinates.centre, coordinates.factor))
    )


def _lacks_a_column(problem: Problem, curvature: Curvature) -> bool:
    """The factorisation takes such a column to be empty, but the rows left out may not be."""
    if not curvature.is_whole:
        return False
    is_flat = np.diag(curvature.product) + problem.alpha <= 0
    is_flat[problem.coordinates.free] = False  # their elimination speaks for those
    return bool((is_flat & (problem.coordinates.factor != 0)).any())


class TrainingSets:
    """Each has its own Hessian, or all share the whole fit's, which is at most k times theirs."""

    def __init__(
        self,
        hessians: list[Hessian],
        theta: Array,
        k: Array,
        gradient: Array | None = None,
        known: KnownRows | None = None,
    ) -> None:
        self._hessians, self._k, self._is_shared = hessians, k, gradient is None
        self._inverses = [Preconditioner(each.problem, each.curvature) for each in hessians]
        self._noises = [Noise.at(each, theta) for each in hessians]
        self._known = known
        #: For `take_out`: each row under the shared inverse, and the weight of its correction.
        self._taken_out: tuple[Array, Array] | None = None
        #: At the whole fit, if known.
        self.gradient = gradient
        self.loss = max(each.curvature.loss for each in hessians)

    @classmethod
    def own(cls, route: Route, problem: Problem, theta: Array, curvatures: list[Curvature]) -> Self:
        hessians = [route.factor(problem, curvature) for curvature in curvatures]
        gradient = np.column_stack([curvature.gradient.ravel() for curvature in curvatures])
        k = np.where([_lacks_a_column(problem, each) for each in curvatures], np.inf, 1.0)
        return cls(hessians, theta, k, gradient)

    def _by_hessian(self, refits: Array) -> list[tuple[int, Array | slice]]:
        if self._is_shared:
            return [(0, slice(None))]
        return [(each, np.flatnonzero(refits == each)) for each in np.unique(refits).tolist()]

    def take_out(self, x: Array, d2: Array, most: Array) -> None:
        """Take each set's one row out of the preconditioner, by Sherman and Morrison's formula.

        No row is magnified more than `most` times.
        """
        solved = self._inverses[0](x)
        self._taken_out = solved, d2 / np.maximum(1 - d2 * column_dots(x, solved), 1 / most)

    def precondition(self, active: Array, vectors: Array) -> Array:
        solved, refits = np.empty_like(vectors), np.tile(active, vectors.shape[1] // len(active))
        for which, columns in self._by_hessian(refits):
            solved[:, columns] = self._inverses[which](vectors[:, columns])
        if self._taken_out:
            rows, weights = (values[..., refits] for values in self._taken_out)
            solved += weights * column_dots(rows, vectors) * rows
        return solved

    def radius(
        self, problem: Problem, trial: Standing, active: Array, widest: float, absent: Array | None
    ) -> Radius:
        """`widest` is at least the norm of any row that has weight."""
        nu, alpha, gradient = problem.family.nu, problem.alpha, trial.gradient
        has_intercept = problem.coordinates.has_intercept
        free, penalised = (np.linalg.norm(v, axis=0) for v in np.split(gradient, [problem.width]))
        # The intercepts' least curvature, and how far their coupling to the rest can reach.
        mass, reach = trial.mass, np.full(len(active), widest * has_intercept)
        if trial.intercepts.size:
            mass, trace = least_curvature(trial.intercepts, absent)
            reach = product(reach, np.sqrt(trace / mass))
        gamma, base, rate, shift, rounding = np.zeros((5, 2, len(active)))
        base[1], rate[1], shift[1] = product(has_intercept, 1 / mass), 1 / np.float64(alpha), reach
        for which, at in self._by_hessian(active):
            hessian, noise = self._hessians[which], self._noises[which]
            # The Hessian here is at least the one at the whole fit over this factor.
            decay = np.exp(nu * trial.drift[at]) * self._k[active[at]]
            bound = hessian.gradient_bounds(gradient[:, at]).max(axis=0)
            gamma[0, at], rounding[:, at] = np.sqrt(decay) * (bound + noise.gamma), noise.predictor
            least, slope, shift[0, at] = hessian.row_bound()
            base[0, at], rate[0, at] = product(decay, least), decay * slope
            # Far from the fit that says little, but the penalty alone still gives curvature.
            pull = free[at] + noise.intercept
            norm = penalised[at] + noise.norm + reach[at] * pull
            gamma[1, at] = np.sqrt(base[1, at] * pull**2 + rate[1, at] * norm**2)
        # Nu is for the difference between two classes, whose form is up to twice that of one.
        q_max = (base + rate * (widest + shift) ** 2) * (1 + problem.family.has_classes)
        if self._known:
            decay = np.exp(nu * trial.drift)
            base[0], rate[0] = decay * self._known.p_hi[active], 0.0
            q_max[0] = decay * self._k[active] * self._known.q_max
        scale = np.array([
            optimum_radius(each, gamma[i], np.ones(1), q_max[i])
            for i, each in enumerate((nu, nu * has_intercept))
        ])  # fmt: skip
        if len(problem.coordinates.free):  # the penalty gives those no curvature
            scale[1] = rounding[1] = np.inf
        if absent is not None:  # only the penalty can speak for those, and they are centred again
            scale = np.where(
                absent.any(axis=0), [np.full(len(active), np.inf), 2 * scale[1]], scale
            )
        return Radius(base, rate, shift, scale, rounding, np.full_like(scale, widest))
