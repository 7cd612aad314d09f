"""Proximal Newton on a working set, for one training set at one penalty after another."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.lasso.net import Net, TooManyColumns
from dacv._algorithm.lasso.working import Selection, WorkingSet
from dacv._algorithm.model.coordinates import Coordinates, Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.quadratic_lasso import SLACK, Quadratic, least
from dacv._math.sparse_gram import weighted_gram
from dacv._math.totals import Maximum
from dacv._math.types import Array, Block, Totals

#: The Hessian is measured again once a typical predictor has moved this far, times nu; or when a
#: step is over this share of the one before.
_STALE_DRIFT, _SLOW = 0.3, 0.4
#: A Hessian has at least so many inactive columns.
_LEAST_SPARE = 128
#: Of the columns that there is room for. With no others to enter, steps would be far too short.
_ACTIVE_SHARE = 2 / 3
#: Of a step's gain: a round that adds less ends the step. Least squares has only the one step.
_ENOUGH, _ENOUGH_IF_QUADRATIC = 0.05, 1e-8
#: An objective may rise by this share through rounding.
_ROUNDING = 1e-12
#: A step that fails is cut until no predictor moves by more than this, and halved thereafter.
_SAFE_MOVE, _MOST_CUTS = 4.0, 30
#: Steps that no longer shrink are only rounding if they are shorter than this.
_NOISE = 1e-6


@dataclass(frozen=True)
class Aim:
    """A fit stops after a step that moves a typical predictor less than either of these."""

    #: In `Problem.predictor_unit`s.
    length: float
    #: Of the first step.
    share: float = 0.0


ROUGHLY, EXACTLY = Aim(2e-4), Aim(1e-10)


@dataclass(frozen=True)
class AtModel:
    """What a kernel needs to find the derivatives of the rows that a model is fitted to."""

    family: Family
    precision: Precision
    #: The predictor, and then any other functions of a row.
    lines: Linear
    split: Split | None = None

    @classmethod
    def of(
        cls, family: Family, coordinates: Coordinates, lines: Array, split: Split | None = None
    ) -> "AtModel":
        return cls(family, coordinates.precision, coordinates.predictors(lines), split)

    def weights(self, band: Band) -> Array:
        return band.weight if self.split is None else band.weight * self.split.trains(band)[:, 0]

    def derivatives(self, X: Block, band: Band) -> tuple[Array, Array, Array]:
        """From a shifted block: the lines' values with the offset in the first, d1 and d2."""
        values = self.lines(X)
        values[:, 0] += band.offset
        return values, *weighted_derivatives(self.family, values[:, 0], band.y, self.weights(band))

    def loss(self, z: Array, band: Band) -> float:
        return float(product(self.weights(band), self.family.loss(z, band.y)).sum())


@dataclass(frozen=True)
class _Slope:
    model: AtModel

    def __call__(self, band: Band) -> Totals:
        X = self.model.precision.shifted(band.X)
        values, d1, d2 = self.model.derivatives(X, band)
        return {
            "back": blocks.transpose_times(X, d1[:, None]),
            "sums": d1.sum(keepdims=True),
            "mass": float(d2.sum()),
            "loss": self.model.loss(values[:, 0], band),
            "move": Maximum(np.abs(values[:, -1]).max(initial=0, where=band.weight > 0)),
        }


@dataclass(frozen=True)
class Gram:
    """The kernel for the data's part of the Hessian, in some of the working coordinates."""

    model: AtModel
    selection: Selection

    def __call__(self, band: Band) -> Totals:
        d2 = self.model.derivatives(self.model.precision.shifted(band.X), band)[2]
        X, d2 = (band.X, d2) if d2.all() else (band.X[np.flatnonzero(d2)], d2[d2 != 0])
        return {"gram": weighted_gram(self.selection.scaled(X), d2, self.selection.shift)}


@dataclass(frozen=True)
class Known:
    """A Hessian's data term near a start, for some coordinates, less one row's outer product."""

    places: Array
    gram: Array
    less: Array | None = None


@dataclass(frozen=True)
class Place:
    """Parameters on a working set, with the data's negative gradient, curvature and loss there."""

    theta: Array
    pull: Array
    mass: float
    loss: float
    #: The most that the step which led here moved any predictor.
    move: float


def measure(
    family: Family, working: WorkingSet, theta: Array, step: Array, split: Split | None = None
) -> Program[Place]:
    """At the end of a step."""
    model = AtModel.of(family, working.coordinates, np.column_stack([theta, step]), split)
    found = yield from scan("fit", _Slope(model))
    pull = -working.coordinates.pull_back(found["back"], found["sums"])[:, 0]
    return Place(theta, pull, found["mass"], found["loss"], float(found["move"].value))


class Newton:
    """Its programs are for the working set to run."""

    here: Place

    def __init__(
        self, working: WorkingSet, split: Split | None, most: int, known: Known | None = None
    ) -> None:
        self._working, self._split, self._most, self._known = working, split, most, known
        self._drift = 0.0

    def begin(self, net: Net, theta: Array) -> Program[None]:
        self.here = yield from measure(net.problem.family, self._working, theta, theta, self._split)

    def minimise(self, net: Net, aim: Aim) -> Program[bool]:
        """Whether it converged."""
        places, problem, nu = self._working.places, net.problem, net.problem.family.nu
        thresholds, ridge = net.thresholds[places], net.ridge[places]
        matrix, goal, last = None, aim.length, np.inf
        for number in range(self._working.job.max_iter):
            theta, pull = self.here.theta, self.here.pull - ridge * self.here.theta
            if (wanted := self._wanted(net, pull)) is not None:
                self._known, matrix = None, None
                yield from self._build(net, wanted)
            assert self._known is not None
            at, target = places.searchsorted(self._known.places), np.zeros(len(places))
            matrix = matrix or Quadratic(self._known.gram, ridge[at], self._known.less)
            enough = _ENOUGH if nu else _ENOUGH_IF_QUADRATIC
            target[at] = least(matrix, pull[at], theta[at], thresholds[at], enough)
            if not (step := (target - theta)[at]).any():
                return True
            length = float(np.sqrt(np.abs(step @ matrix.times(step)) / self.here.mass))
            length /= problem.predictor_unit(self.here.loss)
            goal = goal if number else max(goal, aim.share * length)
            share = yield from self._go(net, target)
            if not share or (length < _NOISE and length >= last):
                return bool(length < max(_NOISE, goal))
            if share == 1 and length <= goal:
                return True
            is_slow = self._drift > 0 and _SLOW * last < length > _NOISE
            self._drift += nu * (_STALE_DRIFT + 1 if is_slow or share < 1 else length)
            last = np.inf if is_slow else length
        return False

    def _wanted(self, net: Net, pull: Array) -> Array | None:
        """The columns of a new Hessian, if one is needed."""
        places, theta = self._working.places, self.here.theta
        is_in = (theta != 0) | (net.weights[places] == 0)
        order, n_active = net.nearness(places, theta, pull), int(is_in.sum())
        n_eager = int((~is_in & (np.abs(pull) > net.thresholds[places] * (1 + SLACK))).sum())
        most_active = self._most if net.n_usable <= self._most else int(_ACTIVE_SHARE * self._most)
        if n_active + bool(n_eager) > most_active:
            raise TooManyColumns(net.problem.lam, most_active)
        n_eager = min(n_eager, max(_LEAST_SPARE, n_active // 2), self._most - n_active)
        needed, known = places[order[: n_active + n_eager]], self._known
        if known and self._drift <= _STALE_DRIFT and np.isin(needed, known.places).all():
            return None
        return np.sort(order[: min(n_active + n_eager + _LEAST_SPARE, self._most)])

    def _build(self, net: Net, at: Array) -> Program[None]:
        coordinates, theta = self._working.coordinates, self.here.theta[:, None]
        model = AtModel.of(net.problem.family, coordinates, theta, self._split)
        found = yield from scan("fit", Gram(model, Selection.of(coordinates, at)))
        self._known, self._drift = Known(self._working.places[at], found["gram"]), 0.0

    def _go(self, net: Net, target: Array) -> Program[float]:
        """As far towards the target as lowers the objective. Gives that share of the way."""
        family, working, start, share = net.problem.family, self._working, self.here, 1.0

        def objective(place: Place) -> float:
            return family.loss_to_objective * place.loss + net.value(working.places, place.theta)

        for _ in range(_MOST_CUTS):
            step = share * (target - start.theta)
            theta = target if share == 1 else start.theta + step
            trial = yield from measure(family, working, theta, step, self._split)
            if objective(trial) <= objective(start) * (1 + _ROUNDING):
                self.here = trial
                return share
            share *= np.fmin(0.5, _SAFE_MOVE / np.float64(family.nu * trial.move))
        return 0.0
