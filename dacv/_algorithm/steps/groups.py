"""The step that leaves out a group: its parts from one pass, and from those the estimates."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from dacv._algorithm.hessians.base import FactoredForms, Hessian, RowHessian
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Holdout
from dacv._algorithm.probes.calibrate import Probes
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.probes.groups import GroupProbes
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.base import InSample, Steps
from dacv._algorithm.steps.brackets import Bracket, Brackets
from dacv._algorithm.steps.estimates import Estimator
from dacv._algorithm.steps.rows import RowSteps
from dacv._algorithm.steps.stepper import GroupStepper, greatest_k, with_derivatives
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import PER_ROW, Band, Program, scan
from dacv._math import blocks
from dacv._math.block_steps import GroupForms, group_interval, stacks
from dacv._math.bounds import Certificate, product
from dacv._math.families import Family
from dacv._math.outputs import over_outputs, per_row
from dacv._math.totals import Maximum
from dacv._math.types import Array, Block, Columns, Totals
from dacv._math.units import GROUPS, Draws, match

#: What the pass adds to each row's own bracket.
_STEP_PARTS = ("head_step", "tail_step", "head_diagonal", "head_k", "outside", "lost")


@dataclass(frozen=True)
class _GroupForms:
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
        columns, U = self.forms.factored(X, d2)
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


@dataclass(frozen=True)
class OwnResponses:
    """A row of a group that is refitted is among the steps only for its leverage."""

    draws: Draws
    has_folds: bool

    @classmethod
    def of(cls, holdout: Holdout) -> Self:
        return cls(holdout.draws, holdout.n_refits > 0)

    def __call__(self, rows: Columns) -> Columns:
        is_refitted = rows["fold"] >= 0 if self.has_folds else np.zeros(len(rows["row"]), bool)
        kept = {name: rows[name] for name in ("y", *self.draws.columns)}
        weight = np.where(is_refitted, 0.0, rows["weight"])
        return kept | {"weight": weight, "is_refitted": is_refitted}


def _exact_steps(names: tuple[str, ...], own: OwnResponses, rows: Columns) -> Columns:
    """From the pass's columns and the responses, all that estimates need."""
    return {name: rows[name] for name in names} | own(rows)


def _sketched_steps(
    family: Family, names: tuple[str, ...], own: OwnResponses, rows: Columns
) -> Columns:
    """With what probes need as well."""
    groups, shared = _exact_steps(names, own, rows), GROUPS.shared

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


@dataclass(frozen=True)
class GroupEstimator(Estimator):
    """Turns the groups of one part into the columns of a result, but for the leverage."""

    #: The Hessian's; None where the steps have no bounds.
    rounding: float | None = None

    def greatest_k(self, members: Columns) -> Array:
        draws = self.stepper.draws
        if self.rounding is None:
            return np.full(np.count_nonzero(draws.leads(members)), np.inf)
        return greatest_k(self.family, draws, self.rounding, members)

    def _estimate(self, rows: Columns) -> Columns:
        z, stepper = rows["z"], self.stepper
        eta = z + rows["head_step"]
        if regression := self.calibration.regression:
            p = stepper.p_at(rows, regression.gain(stepper.traits, stepper.with_slopes(rows)))
            eta = stepper.predictor(rows, p)
            there, here = match(self.calibration.members, rows["row"])
            if len(here):
                eta[here] = self.calibration.eta[there]
        rows = with_derivatives(self.family, rows)
        ends = group_interval(
            self.family, stepper.draws, self.certificate, stepper.alpha, self.rounding, rows
        )
        lower, upper = np.where(per_row(rows["is_refitted"], z), z, ends)
        return self._with_refits(rows, eta, lower, upper)


def _without_steps(columns: Columns) -> Columns:
    return {name: values for name, values in columns.items() if name not in _STEP_PARTS}


def _greatest_head_k(groups: Columns) -> Totals:
    return {"k": Maximum(groups["head_k"].max(initial=1))}


@dataclass(frozen=True)
class GroupSteps(Steps):
    """For a model in which each row has one d2. The same pass brackets each row's own p."""

    name = "groups"

    def measure(self, hessian: RowHessian, fit: Fit) -> Program[Brackets]:
        holdout, grouping = self.job.holdout, self.job.holdout.grouping
        assert grouping is not None
        kernel = Bracket.of(hessian, fit.theta, _GroupForms(hessian.factored_forms(), hessian.rank))
        totals = yield from scan("estimates", kernel, keeps_rows=True, by_group=True)
        names = ("z", *_STEP_PARTS, *["p_ridge"] * (kernel.ridge_factor is not None))
        as_steps = partial(_exact_steps, names, OwnResponses.of(holdout))
        if self.job.route.is_sketched:
            as_steps = partial(_sketched_steps, kernel.family, names, OwnResponses.of(holdout))
        steps = totals[PER_ROW].map_rows("estimates", as_steps, grouping.responses)
        # A group can have a direction to itself though none of its rows has.
        totals["magnification"] += steps.reduce("estimates", _greatest_head_k)["k"]
        rows = grouping.by_row(totals[PER_ROW].map("estimates", _without_steps))
        return Brackets.of(totals, rows, steps, steps)

    def probes(self, hessian: SketchedHessian, brackets: Brackets, fit: Fit) -> Probes:
        stepper = GroupStepper.of(hessian.problem, draws=GROUPS)
        return GroupProbes(self.job, hessian, brackets, stepper, fit.curvature)

    def estimator(
        self, hessian: Hessian, certificate: Certificate, calibration: Calibration
    ) -> Estimator:
        family, stepper = hessian.problem.family, GroupStepper.of(hessian.problem, draws=GROUPS)
        return GroupEstimator(family, stepper, certificate, calibration, rounding=hessian.rounding)

    def in_sample(
        self, hessian: Hessian, brackets: Brackets, fit: Fit, checkpoint: Checkpoint
    ) -> Program[InSample]:
        return RowSteps(self.job).in_sample(hessian, brackets, fit, checkpoint)
