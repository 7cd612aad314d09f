"""What `refit=` and an audit ask of an evaluation: for single rows, and for everything else."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from dacv._algorithm.evaluate import evaluate
from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._algorithm.job import Job
from dacv._algorithm.model.split import Split
from dacv._algorithm.probes.calibrate import ROUGH_PROBING, Solved, close_enough
from dacv._algorithm.probes.members import members_of
from dacv._algorithm.probes.rows import RowSolver
from dacv._algorithm.refits.certificate import TrainingSets
from dacv._algorithm.refits.folds import refit_split
from dacv._algorithm.refits.rows import refit_exactly, refit_roughly, values_of
from dacv._algorithm.refits.sets import EXACTLY, Aim, refit_without
from dacv._algorithm.refits.solve import batches, name_of
from dacv._algorithm.solvers.convergence import CONVERGED
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.estimates import Refits
from dacv._engine.checkpoint import Checkpoint, no_values
from dacv._engine.program import Program, pick_rows
from dacv._math.bounds import product
from dacv._math.linalg import TINY
from dacv._math.metrics import LOSS
from dacv._math.outputs import per_row
from dacv._math.types import Array, Columns
from dacv._math.units import ROWS

#: An audit of groups proves each predictor to this over the root of the number of rows.
_AUDIT_PROOF = 0.03
#: Refits of classes stop at a share of their move. It leaves this share of a standard error in
#: the risk, but stays between these ends.
_CLASS_ERROR, _CLASS_SHARES = 0.02, (1e-3, 0.02)


@dataclass(frozen=True)
class Findings(Refits):
    """Refits, with two values between which each row's p lies."""

    p_low: Array = field(default_factory=no_values)
    p_high: Array = field(default_factory=no_values)


def _exact_terms(evaluation: Evaluation, rows: Columns, findings: Findings) -> tuple[Array, Array]:
    """Refitted rows' terms of the risk, and how far below and above those the truth may be."""
    at = findings.rows.searchsorted(rows["row"])
    family, eta = evaluation.problem.family, findings.eta[at]
    radius, share = (
        per_row(findings.radius[at], eta),
        rows["weight"] / evaluation.problem.total_weight,
    )
    exact = product(share, family.loss(eta, rows["y"]))
    ends = {"eta_lower": eta - radius, "eta_upper": eta + radius}
    least, greatest = product(share, np.array(LOSS.over_interval(family, rows | ends)))
    return exact, np.array([exact - least, greatest - exact])


@dataclass(frozen=True)
class RowRefitter:
    """For single rows with one predictor. Its methods take sorted, distinct rows."""

    evaluation: Evaluation

    @property
    def separates_errors(self) -> bool:
        """Whether probes have removed the sketch's bias from the step, and measured its error."""
        job = self.evaluation.job
        return job.approx == "ns" and not job.route.knows_p

    def least_spread(self, count: int) -> float:
        """What is known beforehand of the standard error of an audit of so many draws."""
        return 0.0

    @cached_property
    def reference(self) -> Evaluation:
        """Refits are set against the best estimate at hand: the Newton step, with its probes."""
        evaluation, estimator = self.evaluation, self.evaluation.estimator
        stepper = replace(
            estimator.stepper, approx="ns", knows_p=not evaluation.job.route.is_sketched
        )
        if stepper == estimator.stepper:
            return evaluation
        return replace(evaluation, estimator=replace(estimator, stepper=stepper))

    def refit(self, rows: Array) -> Program[Refits]:
        evaluation, done = self.evaluation, Refits()
        for batch in batches(evaluation.job, evaluation.problem, len(rows)):
            name, step = name_of(rows[batch]), refit_exactly(evaluation, rows[batch], "refit")
            done += yield from evaluation.checkpoint.remember(f"refit-{name}", Refits, step)
        return done

    def examine(
        self, rows: Array, stands_for: Array, allowance: float, exactly: bool
    ) -> Program[Findings]:
        """For an audit. Each solver may leave `allowance` in the risk, unless refits are exact."""
        evaluation, job = self.evaluation, self.evaluation.job
        own = values_of(evaluation, rows, "audit")
        solved = Solved(own["p"], own["p"], 0)
        if job.route.is_sketched or not exactly:
            X = yield from pick_rows("audit", rows)
        if job.route.is_sketched:
            hessian = cast(SketchedHessian, evaluation.hessian)
            is_enough = close_enough(evaluation.estimator.stepper, own, stands_for, allowance)
            solver = RowSolver(job, hessian, evaluation.brackets.rows, "audit")
            solved = yield from solver.solve(X, own, is_enough, wants_solutions=not exactly)
        if exactly:
            found = yield from refit_exactly(evaluation, rows, "audit")
        else:
            own, allowed = own | {"p": solved.low}, allowance / len(rows) / stands_for
            found = yield from refit_roughly(evaluation, own, X, solved.solutions, allowed)
        return Findings(rows, found.eta, found.radius, solved.low, solved.high)

    def errors(self, findings: Findings, separate: Array) -> tuple[Array, Array]:
        """Each draw's exact term of the risk less its estimate, and the doubt below and above.

        The draws that are `separate` are set against the step with their true p.
        """
        rows = values_of(self.reference, findings.rows, "audit")
        exact, slack = _exact_terms(self.reference, rows, findings)
        low, high = (
            self.reference.estimator.stepper.risk(rows, np.where(separate, p, rows["p"]))
            for p in (findings.p_low, findings.p_high)
        )
        return exact - (low + high) / 2, slack + (high - low) / 2


@dataclass(frozen=True)
class SetRefitter:
    """The same for groups, each of which goes by its first row, and for rows with many outputs.

    What it finds has all the rows of the groups. An audit sees the whole of each one's error.
    """

    evaluation: Evaluation
    separates_errors = False

    def least_spread(self, count: int) -> float:
        # The sketch errs in a few groups, which the probes seek out and an audit often misses.
        share = min(self.evaluation.calibration.count / count, 1.0)
        return float(self.evaluation.sketch_error * np.sqrt(share)) if share else 0.0

    @property
    def reference(self) -> Evaluation:
        return self.evaluation

    def refit(self, rows: Array) -> Program[Refits]:
        return self._refit(rows, EXACTLY, self.evaluation.checkpoint.within(name_of(rows)), "refit")

    def examine(
        self, rows: Array, stands_for: Array, allowance: float, exactly: bool
    ) -> Program[Findings]:
        problem, risk = self.evaluation.problem, self.evaluation.risk
        aim = Aim(CONVERGED, _AUDIT_PROOF / np.sqrt(problem.n_rows))
        if problem.family.has_classes:  # their proof would take several times the passes
            share = _CLASS_ERROR * risk.standard_error / max(risk.value - risk.training, TINY)
            aim = Aim(CONVERGED, np.inf, float(np.clip(share, *_CLASS_SHARES)))
        found = yield from self._refit(rows, EXACTLY if exactly else aim, Checkpoint(), "audit")
        unknown = np.full(len(found.rows), np.nan)
        return Findings(found.rows, found.eta, found.radius, unknown, unknown)

    def errors(self, findings: Findings, separate: Array) -> tuple[Array, Array]:
        evaluation, draws = self.evaluation, self.evaluation.job.holdout.draws
        rows = members_of(draws, findings.rows, "audit", evaluation.columns, evaluation.responses)
        exact, slack = _exact_terms(evaluation, rows, findings)
        estimate = product(rows["weight"] / evaluation.problem.total_weight, rows["loss"])
        return draws.sums(rows, exact - estimate), draws.sums(rows, slack)

    def _refit(self, ids: Array, aim: Aim, checkpoint: Checkpoint, phase: str) -> Program[Refits]:
        evaluation, job = self.evaluation, self.evaluation.job
        hessian, theta, draws = evaluation.hessian, evaluation.fit.theta, job.holdout.draws
        members = members_of(draws, ids, phase, evaluation.brackets.steps, evaluation.responses)
        k = evaluation.estimator.greatest_k(members)

        def training_sets(batch: slice) -> Program[TrainingSets]:
            yield from ()
            return TrainingSets([hessian], theta, k[batch])

        fit, runs = (
            replace(evaluation.fit, problem=hessian.problem),
            batches(job, hessian.problem, len(ids)),
        )
        refitted = yield from refit_without(
            job, fit, Split(draws.key, ids), runs, training_sets, aim, checkpoint, phase
        )
        return refitted.collect(job)


Refitter = RowRefitter | SetRefitter


def refitter_for(evaluation: Evaluation) -> Refitter:
    is_single = evaluation.job.holdout.is_rows and not evaluation.problem.family.outputs
    return RowRefitter(evaluation) if is_single else SetRefitter(evaluation)


def refit_chosen(
    job: Job, fit: Fit, rows: Array, checkpoint: Checkpoint
) -> Program[tuple[Refits, float]]:
    """Exactly, and each with all that is left out with it. Also gives the unit of the errors.

    A row that is only trained on gets NaN.
    """
    holdout, outputs = job.holdout, fit.problem.family.outputs
    if holdout.key == "row" and not outputs:
        evaluation = yield from evaluate(job, fit, checkpoint, ROUGH_PROBING)
        return (yield from RowRefitter(evaluation).refit(rows)), evaluation.unit
    found = members_of(ROWS, rows, "refit", job.responses)[holdout.key]
    if not len(ids := np.unique(found[found >= 0])):
        return Refits(rows, np.full((len(rows), *outputs), np.nan), np.zeros(len(rows))), 1.0
    split = Split(holdout.key, ids, holdout.is_forward)
    refitted = yield from refit_split(job, fit, split, EXACTLY, checkpoint, "refit")
    return refitted.collect(job, rows), refitted.unit
