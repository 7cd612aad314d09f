"""The pass that gives each row, or each group of rows, its step in all the classes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._algorithm.hessians.multinomial import JointHessian, SeparateHessians
from dacv._algorithm.model.coordinates import Coordinates, Linear
from dacv._algorithm.model.problem import Problem, weighted_derivatives
from dacv._algorithm.probes.classes import MOST_SCALE
from dacv._engine.program import PER_ROW, Band
from dacv._math import blocks
from dacv._math.block_steps import GroupForms, stacks
from dacv._math.bounds import leave_out, put_back
from dacv._math.classes import contenders, greatest_contrast, half_curvature
from dacv._math.coupling import Coupling
from dacv._math.families import Family
from dacv._math.linalg import EPS, TINY
from dacv._math.totals import Maximum
from dacv._math.types import Array, Block, Columns, Totals
from dacv._math.units import Draws

#: A move of a predictor that hardly changes its class's chance.
_SLIGHT_MOVE = 0.25
_LEVERAGE_ROUNDS = 3


@dataclass(frozen=True)
class JointForms:
    """The exact Newton step."""

    root: Array
    rounding: float

    @classmethod
    def of(cls, hessian: JointHessian) -> Self:
        return cls(hessian.root, hessian.rounding)

    def __call__(self, kernel: "ClassForms", X: Block, band: Band, z: Array) -> Totals:
        d1, chances = (
            weighted_derivatives(kernel.family, z, band.y, band.weight)[0],
            kernel.family.mean(z),
        )
        step, diagonal = np.empty((2, *z.shape))
        k, leverage = np.empty((2, len(z)))
        lead, q_max = np.ones(len(z), bool) if band.lead is None else band.lead, 0.0
        for places in stacks(lead, self.root[0].size):
            at, count = places.ravel(), len(places)
            U = np.tensordot(kernel.coordinates.rows(X[at], None, np.float64), self.root, 1)
            half = half_curvature(chances[at], band.weight[at], U)
            q_max = max(q_max, greatest_contrast((U @ U.mT)[band.weight[at] > 0]))
            leverage[at] = np.vecdot(half, half).sum(axis=1)
            form = GroupForms(*(each.reshape(count, -1, U.shape[2]) for each in (U, half)))
            step[at] = form.times(d1[at].reshape(count, -1)).reshape(len(at), -1)
            diagonal[at], k[at] = (
                form.diagonal.reshape(len(at), -1),
                np.repeat(form.k, places.shape[1]),
            )
        columns = {"head_step": step, "head_diagonal": diagonal, "head_k": k, "leverage": leverage}
        q_max /= np.float64(max(1 - self.rounding, 0))
        return {PER_ROW: columns, "q_max": Maximum(q_max), "magnification": Maximum(k.max())}


@dataclass(frozen=True)
class SeparateForms:
    """Each class's own step, as if the others stood still. It is the probes' `tail_step`."""

    basis: Array | None
    roots: Array
    #: Each class's curvature outside the basis.
    typical: Array
    alpha: float
    coupling: Coupling
    #: See `Coupling.freedom_share`.
    freedom_share: float

    @classmethod
    def of(cls, hessian: SeparateHessians) -> Self:
        inverses, between = hessian.inverses, hessian.curvature.between_classes
        assert between is not None
        alpha, coupling = hessian.problem.alpha, Coupling.of(between)
        share = coupling.freedom_share(*hessian.data_shares())
        return cls(inverses.basis, inverses.roots, inverses.typical, alpha, coupling, share)

    def __call__(self, kernel: "ClassForms", X: Block, band: Band, z: Array) -> Totals:
        coordinates = kernel.coordinates
        d1, d2 = weighted_derivatives(kernel.family, z, band.y, band.weight)
        inside = coordinates.rows(X, self.basis)
        norms = blocks.squared_norms(X, coordinates.centre, coordinates.factor)
        outside = np.maximum(norms - np.vecdot(inside[:, 1:], inside[:, 1:]), 0) * (
            self.basis is not None
        )
        pull = np.abs(d1)
        own = contenders(pull) | (pull == pull.max(axis=1, keepdims=True)) & (pull > 0)
        h, head_step, k = np.zeros(z.shape), np.zeros(z.shape), np.ones(z.shape)
        unit = band.row if band.lead is None else band.unit
        assert unit is not None
        for index, at, U in self._whitened(inside, own):
            h[at, index] = np.vecdot(U, U)
            if band.lead is not None:
                lead = np.append(True, np.diff(unit[at]) != 0)
                for places in stacks(lead, U.shape[1]):
                    rows, stack = (at[places], index), U[places].astype(np.float64)
                    form = GroupForms(stack, np.sqrt(d2[rows])[..., None] * stack)
                    head_step[rows], k[rows] = form.times(d1[rows]), form.k[:, None]
        h = np.where(own, h, self._other_forms(inside, d1, d2, h, own))
        rest = np.maximum(1 - d2 * h, np.sqrt(EPS))
        head_step = np.where(own & (band.lead is not None), head_step, d1 * h / rest)
        tail = outside[:, None] / self.typical / rest**2
        step = head_step + d1 * tail
        squares = np.vecdot(d1, d1)
        by_penalty = self.alpha * np.vecdot(d1**2, h / rest + tail) / (squares * norms).clip(TINY)
        columns = {
            "coupled": squares * self.coupling.lengthening(d1, (1 - by_penalty).clip(0, 1)),
            "tail_step": step * (self.alpha * MOST_SCALE),
            "leverage": self._leverages(d2 * leave_out(h, d2, EPS), d2 * tail),
            "norm": norms + coordinates.has_intercept * EPS,
            "form": h.max(axis=1) + outside / self.alpha,
            "outside_gain": (d1**2 * tail).sum(axis=1),
        }
        return {PER_ROW: columns, "q_max": Maximum(np.inf), "magnification": Maximum(1.0)}

    def _leverages(self, inside: Array, outside: Array) -> Array:
        """From the odds of each class's own leverage, inside the basis and outside it."""
        odds = inside + outside
        # The other rows have used up part of their curvature, about as much as this one has.
        data = 1 - self.alpha / self.typical
        for _ in range(_LEVERAGE_ROUNDS * (self.basis is not None)):
            odds = inside + outside / (1 - data * odds / (1 + odds))
        return np.asarray((odds / (1 + odds)).sum(axis=1) * self.freedom_share)

    def _whitened(self, inside: Array, wanted: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each class, the positions of the rows wanted for it, and those rows times its root."""
        for index, root in enumerate(self.roots):
            if len(at := np.flatnonzero(wanted[:, index])):
                yield index, at, blocks.times_upper(blocks.take_rows(inside, at), root)

    def _other_forms(self, inside: Array, d1: Array, d2: Array, h: Array, own: Array) -> Array:
        """For classes that hardly contend for a row: the mean form of those that do.

        A class that is far from the row can have a much greater one, which is found if it could
        matter.
        """
        mean = h.sum(axis=1, keepdims=True) / own.sum(axis=1, keepdims=True).clip(1)
        forms = np.repeat(mean, h.shape[1], axis=1)
        could_matter = ~own & (np.abs(d1) * forms * MOST_SCALE > _SLIGHT_MOVE)
        for index, at, U in self._whitened(inside, could_matter):
            # That class's Hessian holds next to nothing of the row.
            forms[at, index] = put_back(np.vecdot(U, U), d2[at, index])
        return forms


@dataclass(frozen=True)
class ClassForms:
    """The kernel."""

    family: Family
    coordinates: Coordinates
    predictor: Linear
    steps: JointForms | SeparateForms

    @classmethod
    def of(cls, problem: Problem, theta: Array, steps: JointForms | SeparateForms) -> Self:
        predictor = problem.coordinates.predictors(theta, np.float64)
        return cls(problem.family, problem.coordinates, predictor, steps)

    def __call__(self, band: Band) -> Totals:
        X = self.coordinates.precision.prepared(band.X)
        z = self.predictor(X)
        totals = self.steps(self, X, band, z)
        totals[PER_ROW] |= {"z": z, "row": band.row}
        return totals | {"freedom": float(totals[PER_ROW]["leverage"].sum())}


def as_probed(family: Family, draws: Draws, alpha: float, rows: Columns) -> Columns:
    """What probes need of steps that were taken with the classes apart."""
    z, weight, step = rows["z"], rows["weight"], rows["tail_step"] / (alpha * MOST_SCALE)
    first, _, bent = family.expand(z, rows["y"], step)
    d1 = weight[:, None] * first
    squares, gain, curved, outside, spread, mass, coupled = (
        draws.shared(rows, values).clip(TINY)
        for values in (
            np.vecdot(d1, d1),
            np.vecdot(d1, step),
            weight * np.vecdot(bent, step),
            rows["outside_gain"],
            np.vecdot(d1, d1) * rows["norm"],
            weight**2,
            rows["coupled"],
        )
    )
    p = np.where(squares > TINY, gain / squares, 0.0)
    # How evenly d1 is spread over the classes, which decides how much they move each other.
    evenness = draws.shared(rows, np.square(np.abs(d1).sum(axis=1))) / squares
    features = [gain / spread * alpha, squares / mass, 1 + curved / gain, evenness.clip(1)]
    features.append(coupled / squares)
    return {
        "head_step": np.broadcast_to(0.0, z.shape),
        "pull": np.sqrt(squares),
        "stride": draws.shared(rows, weight * family.move(step) ** 2),
        "head": np.zeros(len(z)),
        "tail": p * (alpha * MOST_SCALE),
        "bend": np.zeros(len(z)),
        "p_hi": np.full(len(z), np.inf),
        "features": np.column_stack([*np.log(features).clip(-12, 12), (outside / gain).clip(0, 1)]),
    }
