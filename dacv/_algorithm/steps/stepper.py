"""Rows and groups at the fit, and what any value of p would do to their losses.

To the probes a group looks like a row. Its `head` and `tail` are those of its form along d1, its
`p` is `d1 @ P @ d1 / |d1|²`, and every row of the group holds these same numbers.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dacv._algorithm.model.problem import Problem, weighted_derivatives
from dacv._math.block_steps import magnification
from dacv._math.bounds import product, put_back
from dacv._math.families import Family
from dacv._math.linalg import TINY
from dacv._math.outputs import per_row
from dacv._math.types import Array, Columns
from dacv._math.units import ROWS, Draws

#: Features are logarithms, and are kept within this of zero.
_WIDEST_FEATURE = 20


@dataclass(frozen=True)
class Traits:
    """What probes tell steps apart by."""

    def features(self, rows: Columns, kappa: float, reach: float) -> Array:
        """For the regression: one row for each step, in which nothing has units."""
        plain = np.maximum(kappa * rows["tail"], TINY)
        logs = [
            np.log(rows["head"] / plain),
            -np.log1p(rows["d2"] * rows["head"]),  # the log of 1 - d2 h
            np.log1p(rows["d2"] * plain),
            np.log(rows["scaled"] / plain),
            np.log1p(np.abs(rows["d1"]) * rows["tail"] / reach),
        ]
        features = np.nan_to_num(np.column_stack(logs))
        return np.asarray(features.clip(-_WIDEST_FEATURE, _WIDEST_FEATURE))

    def stride(self, rows: Columns) -> Array:
        """For the draw: how much a step's length alone makes it worth probing."""
        return np.zeros(len(rows["tail"]))


@dataclass(frozen=True)
class Stepper:
    """The approximation, with the few numbers of a problem that workers need for it."""

    family: Family
    alpha: float
    total_weight: float
    #: About the furthest that leaving out a row can plausibly move its predictor.
    reach: float
    approx: str = "ns"
    #: Whether the brackets hold an estimate `p` that stands without probes.
    knows_p: bool = False
    draws: Draws = ROWS
    traits: Traits = field(default_factory=Traits)

    @classmethod
    def of(cls, problem: Problem, family: Family | None = None, **settings: Any) -> Self:
        reach = 4 * problem.predictor_unit(np.mean(problem.y.scatter) / 4)
        return cls(family or problem.family, problem.alpha, problem.total_weight, reach, **settings)

    def with_slopes(self, rows: Columns) -> Columns:
        """Brackets and responses, with `d1` and `d2`, which the other methods need."""
        if rows["z"].ndim > 1:  # responses share p, so they act as one with their typical residual
            residual = rows["z"] - rows["y"]
            typical = np.sqrt(np.vecdot(residual, residual) / residual.shape[1])
            rows = rows | {"z": typical, "y": np.zeros(len(typical))}
        d1, d2 = weighted_derivatives(self.family, rows["z"], rows["y"], rows["weight"])
        return rows | {"d1": d1, "d2": d2}

    def predictor(self, rows: Columns, p: Array | float) -> Array:
        return np.asarray(rows["z"] + product(rows["d1"], self.form(rows, p)))

    def form(self, rows: Columns, p: Array | float) -> Array | float:
        """What d1 is multiplied by."""
        return p if self.approx == "ns" else put_back(np.asarray(p), rows["d2"])

    def pull_at(self, rows: Columns, eta: Array) -> Array:
        """The size of d1 at other predictors."""
        d1 = weighted_derivatives(self.family, eta, rows["y"], rows["weight"])[0]
        return np.abs(d1) if d1.ndim == 1 else np.linalg.norm(d1, axis=1)

    def risk_at(self, rows: Columns, eta: Array) -> Array:
        """Each row's term of the risk."""
        return product(rows["weight"] / self.total_weight, self.family.loss(eta, rows["y"]))

    def risk(self, rows: Columns, p: Array) -> Array:
        return self.risk_at(rows, self.predictor(rows, p))

    def optimism(self, rows: Columns, p: Array) -> Array:
        return np.asarray(self.risk(rows, p) - self.risk_at(rows, rows["z"]))

    def p_at(self, rows: Columns, gain: Array) -> Array:
        """The head plus a gain, kept inside the bracket."""
        most = np.minimum(rows["head"] + rows["tail"] / self.alpha, rows["p_hi"])
        return np.asarray(np.minimum(rows["head"] + gain, most))


def tail_share(rows: Columns, gain: Array) -> Array:
    """The multiple of `tail_step` that gives this gain."""
    return per_row(np.where(rows["tail"] > 0, gain / rows["tail"], 0.0), rows["z"])


def step_to(rows: Columns, p: Array | float) -> Array:
    """The predictors at the end of the step that has this p."""
    tail = product(tail_share(rows, p - rows["head"]), rows["tail_step"])
    return np.asarray(rows["z"] + rows["head_step"] + tail)


@dataclass(frozen=True)
class GroupStepper(Stepper):
    """Each row is given an equal share of its group's term of the risk."""

    def with_slopes(self, rows: Columns) -> Columns:
        return rows | {"d1": rows["pull"], "d2": rows["bend"]}

    def predictor(self, rows: Columns, p: Array | float) -> Array:
        return step_to(rows, p)

    def pull_at(self, rows: Columns, eta: Array) -> Array:
        return np.sqrt(self.draws.shared(rows, super().pull_at(rows, eta) ** 2))

    def risk_at(self, rows: Columns, eta: Array) -> Array:
        return np.asarray(
            self.draws.shared(rows, super().risk_at(rows, eta))
            / self.draws.shared(rows, np.ones(len(eta)))
        )


def with_derivatives(family: Family, rows: Columns) -> Columns:
    """With d1, and the d2 that bends what is outside a sketch; classes have nothing outside."""
    d1, d2 = weighted_derivatives(family, rows["z"], rows["y"], rows["weight"])
    return rows | {"d1": d1, "d2": np.zeros(len(d1)) if family.has_classes else d2}


def greatest_k(family: Family, draws: Draws, rounding: float, members: Columns) -> Array:
    """For each group, at least the factor by which the Hessian exceeds the one without it."""
    k = magnification(draws, rounding, with_derivatives(family, members))[0]
    return np.asarray(k[draws.leads(members)])
