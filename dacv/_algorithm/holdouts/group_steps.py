"""Each group's Newton step: its parts from one pass, and from those the estimates and intervals.

To the probes a group looks like a row. Its `head` and `tail` are those of its form along d1, its
`p` is `d1 @ P @ d1 / |d1|²`, and every row of the group holds these same numbers.
"""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.estimates import Estimator
from dacv._algorithm.probes.rows import Stepper
from dacv._algorithm.problem import weighted_derivatives
from dacv._algorithm.routes.base import FactoredForms
from dacv._engine.program import Band
from dacv._math import blocks
from dacv._math.block_steps import GroupForms, group_interval, magnification, stacks
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.types import Array, Block, Columns
from dacv._math.units import match, shared

#: What the pass adds to each row's own bracket.
STEP_PARTS = ("head_step", "tail_step", "head_diagonal", "head_k", "outside", "lost")


@dataclass(frozen=True)
class GroupSteps:
    """The forms for a band of whole groups."""

    forms: FactoredForms
    rank: int

    def __call__(self, X: Block, band: Band, d1: Array, d2: Array) -> Columns:
        assert band.lead is not None
        columns: Columns = {"row": band.row}
        width = self.rank + (X.nnz // X.shape[0] if blocks.is_sparse(X) else X.shape[1])
        for places in stacks(band.lead, width):
            at = places.ravel()
            own = X[at[0] : at[-1] + 1] if at[-1] - at[0] < len(at) else X[at]
            for name, values in self._steps(own, d1[places], d2[places]).items():
                columns.setdefault(name, np.empty(len(d1)))[at] = values.ravel()
        return columns

    def _steps(self, X: Block, d1: Array, d2: Array) -> Columns:
        columns, U = self.forms.factored(X, d2.ravel())
        form = GroupForms(U.reshape(*d1.shape, -1), d2)
        head_step = form.times(d1)
        rest = self.forms.residual_products(X, U, d1 + d2 * head_step)
        return columns | {
            "head_step": head_step,
            "tail_step": rest + form.times(d2 * rest),
            "head_diagonal": form.diagonal,
            "head_k": np.repeat(form.k, d1.shape[1]),
        }


def as_groups(family: Family, rows: Columns) -> Columns:
    """From the pass's columns and the responses, all that estimates and probes need."""
    # A row of a group that is refitted is here only for its own bracket.
    is_refitted = rows["fold"] >= 0 if "fold" in rows else np.zeros(len(rows["z"]), bool)
    weight = np.where(is_refitted, 0.0, rows["weight"])
    d1, d2 = weighted_derivatives(family, rows["z"], rows["y"], weight)
    kept = ("z", "y", "row", "unit", "lead", "p_ridge", *STEP_PARTS)
    groups = {name: rows[name] for name in kept if name in rows}
    groups |= {"weight": weight, "is_refitted": is_refitted}
    if "tail" not in rows:
        return groups

    def ratio(above: Array, below: Array) -> Array:
        above, below = shared(rows, above), shared(rows, below)
        return np.where((above > 0) & (below > 0), above / below, 0.0)

    size = np.sqrt(shared(rows, d1**2))
    along, step = np.where(size > 0, d1 / size, 0.0), rows["tail_step"]
    tail = ratio(product(along, step), np.where(rows["lead"], size, 0.0))
    bent = ratio(product(d2, step**2), product(d1, step))
    return groups | {
        "pull": size,
        "head": ratio(product(along, rows["head_step"]), np.where(rows["lead"], size, 0.0)),
        "tail": tail,
        "scaled": tail * ratio(along**2 * rows["scaled"], along**2 * rows["tail"]),
        "bend": np.where(tail > 0, bent / tail, 0.0),
        "p_hi": np.full(len(size), np.inf),
    }


def k_of(family: Family, rounding: float, members: Columns) -> Array:
    """For each group, at least the factor by which the Hessian exceeds the one without it."""
    d2 = weighted_derivatives(family, members["z"], members["y"], members["weight"])[1]
    return np.asarray(magnification(rounding, members | {"d2": d2})[0][members["lead"]])


def tail_share(rows: Columns, gain: Array) -> Array:
    """The multiple of `tail_step` that gives this gain."""
    return np.where(rows["tail"] > 0, gain / rows["tail"], 0.0)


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
        return np.sqrt(shared(rows, super().pull_at(rows, eta) ** 2))

    def risk_at(self, rows: Columns, eta: Array) -> Array:
        return np.asarray(
            shared(rows, super().risk_at(rows, eta)) / shared(rows, np.ones(len(eta)))
        )


@dataclass(frozen=True)
class GroupEstimator(Estimator):
    """Turns the groups of one part into the columns of a result, but for the leverage."""

    rounding: float = 0.0

    def _estimate(self, rows: Columns) -> Columns:
        z, stepper = rows["z"], self.stepper
        eta = z + rows["head_step"]
        if regression := self.calibration.regression:
            p = stepper.p_at(rows, regression.gain(stepper.with_slopes(rows)))
            eta = stepper.predictor(rows, p)
            there, here = match(self.calibration.members, rows["row"])
            eta[here] = self.calibration.eta[there]
        d1, d2 = weighted_derivatives(self.family, z, rows["y"], rows["weight"])
        ends = group_interval(
            self.family.nu,
            self.certificate,
            stepper.alpha,
            self.rounding,
            rows | {"d1": d1, "d2": d2},
        )
        lower, upper = np.where(rows["is_refitted"], z, ends)
        return self._with_refits(rows, eta, lower, upper)
