"""Refits and audits of groups, each of which goes by its first row, and of rows with outputs."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.holdouts.chosen import collect
from dacv._algorithm.probes.members import members_of
from dacv._algorithm.evaluation import GroupEvaluation
from dacv._algorithm.refits.folds import EXACTLY
from dacv._algorithm.steps.groups import k_of
from dacv._algorithm.refits.sets import Aim, refit_without
from dacv._algorithm.refits.certificate import TrainingSets
from dacv._algorithm.refits.solve import batches, name_of
from dacv._algorithm.refits.refitter import Refitter, exact_terms
from dacv._algorithm.refits.sampled import Findings
from dacv._algorithm.model.split import Split
from dacv._engine.program import Program
from dacv._math import units
from dacv._math.bounds import product
from dacv._math.types import Array


@dataclass(frozen=True)
class GroupRefitter(Refitter):
    """What it finds has all the rows of the groups. An audit sees the whole of each one's error."""

    @property
    def separates_errors(self) -> bool:
        return False

    def least_spread(self, evaluation: Evaluation, count: int) -> float:
        # The sketch errs in a few groups, which the probes seek out and an audit often misses.
        share = min(evaluation.calibration.count / count, 1.0)
        return float(evaluation.sketch_error * np.sqrt(share)) if share else 0.0

    def reference(self, evaluation: Evaluation) -> Evaluation:
        return evaluation

    def refit(self, evaluation: Evaluation, rows: Array, checkpoint: Checkpoint) -> Program[Refits]:
        return self._refit(evaluation, rows, EXACTLY, checkpoint.within(name_of(rows)), "refit")

    def examine(
        self,
        evaluation: Evaluation,
        rows: Array,
        stands_for: Array,
        allowance: float,
        exactly: bool,
    ) -> Program[Findings]:
        aim, risk = Aim(1e-4, 0.03 / np.sqrt(evaluation.problem.n_rows)), evaluation.risk
        if evaluation.problem.family.has_classes:  # their proof would take several times the passes
            share = 0.02 * risk.standard_error / max(risk.value - risk.training, 1e-300)
            aim = Aim(1e-4, np.inf, float(np.clip(share, 1e-3, 0.02)))
        aim = EXACTLY if exactly else aim
        found = yield from self._refit(evaluation, rows, aim, Checkpoint(), "audit")
        unknown = np.full(len(found.rows), np.nan)
        return Findings(found.rows, found.eta, found.radius, unknown, unknown)

    def errors(
        self, evaluation: Evaluation, findings: Findings, separate: Array
    ) -> tuple[Array, Array]:
        rows = members_of(findings.rows, "audit", evaluation.columns, evaluation.responses)
        at = findings.rows.searchsorted(rows["row"])
        exact, slack = exact_terms(evaluation, rows, findings.eta[at], findings.radius[at])
        estimate = product(rows["weight"] / evaluation.problem.total_weight, rows["loss"])
        return units.sums(rows, exact - estimate), units.sums(rows, slack)

    def _refit(
        self, evaluation: Evaluation, ids: Array, aim: Aim, checkpoint: Checkpoint, phase: str
    ) -> Program[Refits]:
        job, hessian, theta = self.job, evaluation.hessian, evaluation.fit.theta
        problem, is_grouped = hessian.problem, isinstance(evaluation, GroupEvaluation)
        members = members_of(
            ids, phase, evaluation.responses, *[evaluation.brackets.table] * (not is_grouped)
        )
        split, k = (
            Split(units.key_of(members), ids),
            k_of(problem.family, hessian.rounding, members),
        )

        def training_sets(batch: slice) -> Program[TrainingSets]:
            yield from ()
            return TrainingSets([hessian], theta, k[batch])

        runs = batches(job, problem, len(ids))
        refitted = yield from refit_without(
            job, problem, theta, split, runs, training_sets, aim, checkpoint, phase
        )
        return collect(job, refitted)
