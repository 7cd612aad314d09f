"""Each group's Newton step: its parts from one pass, and from those the estimates and intervals.

To the probes a group looks like a row. Its `head` and `tail` are those of its form along d1, its
`p` is `d1 @ P @ d1 / |d1|²`, and every row of the group holds these same numbers.
"""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.steps.estimates import Estimator
from dacv._algorithm.probes.stepper import Stepper
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.hessians.base import FactoredForms
from dacv._engine.program import Band
from dacv._math import blocks
from dacv._math.block_steps import GroupForms, group_interval, magnification, stacks
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.outputs import over_outputs, per_row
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
                columns.setdefault(name, np.empty((len(d1), *values.shape[1:])))[at] = values
        return columns

    def _steps(self, X: Block, d1: Array, d2: Array) -> Columns:
        columns, U = self.forms.factored(X, d2.ravel())
        stack = U.reshape(*d2.shape, -1)
        form, each = (
            GroupForms(stack, np.sqrt(d2)[..., None] * stack),
            d2.reshape(*d2.shape, *[1] * (d1.ndim - 2)),
        )
        head_step = form.times(d1)
        amounts = np.moveaxis(np.atleast_3d(d1 + each * head_step), 2, 0)
        rest = np.stack([self.forms.residual_products(X, U, own) for own in amounts], 2).reshape(
            d1.shape
        )
        return columns | {
            "head_step": np.concatenate(head_step),
            "tail_step": np.concatenate(rest + form.times(each * rest)),
            "head_diagonal": form.diagonal.ravel(),
            "head_k": np.repeat(form.k, d2.shape[1]),
        }


def own_responses(rows: Columns) -> Columns:
    """A row of a group that is refitted is among the groups only for its leverage."""
    is_refitted = rows["fold"] >= 0 if "fold" in rows else np.zeros(len(rows["row"]), bool)
    kept = {name: rows[name] for name in ("y", "row", "unit", "lead") if name in rows}
    return kept | {"weight": np.where(is_refitted, 0.0, rows["weight"]), "is_refitted": is_refitted}


def as_groups(family: Family, rows: Columns) -> Columns:
    """From the pass's columns and the responses, all that estimates and probes need."""
    groups = {name: rows[name] for name in ("z", "p_ridge", *STEP_PARTS) if name in rows}
    groups |= own_responses(rows)
    if "tail" not in rows:
        return groups

    def ratio(above: Array, below: Array) -> Array:
        above, below = shared(rows, over_outputs(above)), shared(rows, over_outputs(below))
        return np.where((above > 0) & (below > 0), above / below, 0.0)

    d1, d2 = weighted_derivatives(family, rows["z"], rows["y"], groups["weight"])
    squares, step = over_outputs(d1**2), rows["tail_step"]
    tail = ratio(product(d1, step), squares)
    bent = ratio(product(d2, over_outputs(step**2)), product(d1, step))
    return groups | {
        "pull": np.sqrt(shared(rows, squares)),
        "head": ratio(product(d1, rows["head_step"]), squares),
        "tail": tail,
        "scaled": tail * ratio(squares * rows["scaled"], squares * rows["tail"]),
        "bend": np.where(tail > 0, bent / tail, 0.0),
        "p_hi": np.full(len(tail), np.inf),
    }


def with_slopes(family: Family, rows: Columns) -> Columns:
    """With d1, and the d2 that bends what is outside a sketch; classes have nothing outside."""
    d1, d2 = weighted_derivatives(family, rows["z"], rows["y"], rows["weight"])
    return rows | {"d1": d1, "d2": np.zeros(len(d1)) if family.has_classes else d2}


def k_of(family: Family, rounding: float, members: Columns) -> Array:
    """For each group, at least the factor by which the Hessian exceeds the one without it."""
    if "head_k" in members:
        k = magnification(rounding, with_slopes(family, members))[0]
    else:
        k = 1 + product(members["weight"], members["p_hi"])  # of least squares, or infinite
    return np.asarray(k[members["lead"]] if "lead" in members else k)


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

    @staticmethod
    def _family(family: Family) -> Family:
        return family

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
            if len(here):
                eta[here] = self.calibration.eta[there]
        rows = with_slopes(self.family, rows)
        ends = group_interval(self.family, self.certificate, stepper.alpha, self.rounding, rows)
        lower, upper = np.where(per_row(rows["is_refitted"], z), z, ends)
        return self._with_refits(rows, eta, lower, upper)
