"""What `refit` and the audit ask of whatever is left out, and the answers for single rows."""

from dataclasses import dataclass, replace

import numpy as np

from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.job import Job
from dacv._algorithm.refits.solve import values_of
from dacv._algorithm.refits.rows import refit_rows
from dacv._algorithm.refits.sampled import Findings, examine
from dacv._engine.program import Program
from dacv._math.bounds import product
from dacv._math.metrics import LOSS
from dacv._math.outputs import per_row
from dacv._math.types import Array, Columns


def exact_terms(
    evaluation: Evaluation, rows: Columns, eta: Array, radius: Array
) -> tuple[Array, Array]:
    """Refitted rows' terms of the risk, and how far below and above those the truth may be."""
    family, radius = evaluation.problem.family, per_row(radius, eta)
    share = rows["weight"] / evaluation.problem.total_weight
    exact = product(share, family.loss(eta, rows["y"]))
    ends = {"eta_lower": eta - radius, "eta_upper": eta + radius}
    least, greatest = product(share, np.array(LOSS.over_interval(family, rows | ends)))
    return exact, np.array([exact - least, greatest - exact])


@dataclass(frozen=True)
class Refitter:
    """Its methods take sorted, distinct rows."""

    job: Job

    @property
    def separates_errors(self) -> bool:
        """Whether probes have removed the sketch's bias from the step, and measured its error."""
        return self.job.approx == "ns" and not self.job.route.knows_p

    def least_spread(self, evaluation: Evaluation, count: int) -> float:
        """What is known beforehand of the standard error of an audit of so many draws."""
        return 0.0

    def refit(self, evaluation: Evaluation, rows: Array, checkpoint: Checkpoint) -> Program[Refits]:
        return refit_rows(self.job, evaluation, rows, checkpoint, "refit")

    def examine(
        self,
        evaluation: Evaluation,
        rows: Array,
        stands_for: Array,
        allowance: float,
        exactly: bool,
    ) -> Program[Findings]:
        """For an audit. Unless they are to be exact, refits may leave `allowance` in the risk."""
        return examine(self.job, evaluation, rows, stands_for, allowance, exactly)

    def reference(self, evaluation: Evaluation) -> Evaluation:
        """Refits are set against the best estimate at hand: the Newton step, with its probes."""
        job = self.job
        if self.separates_errors or (job.approx == "ns" and not job.route.is_sketched):
            return evaluation
        estimator = replace(
            evaluation.estimator,
            stepper=replace(evaluation.estimator.stepper, approx="ns"),
            calibration=replace(evaluation.calibration, overrules_route=job.route.is_sketched),
        )
        fit, hessian = evaluation.fit, evaluation.hessian
        return Evaluation.of(job, fit, hessian, evaluation.brackets, estimator)

    def errors(
        self, evaluation: Evaluation, findings: Findings, separate: Array
    ) -> tuple[Array, Array]:
        """Each draw's exact term of the risk less its estimate, and the doubt below and above."""
        rows = values_of(self.job, evaluation, findings.rows, "audit")
        exact, slack = exact_terms(evaluation, rows, findings.eta, findings.radius)
        low, high = (
            evaluation.estimator.stepper.risk(rows, np.where(separate, p, rows["p"]))
            for p in (findings.p_low, findings.p_high)
        )
        return exact - (low + high) / 2, slack + (high - low) / 2
