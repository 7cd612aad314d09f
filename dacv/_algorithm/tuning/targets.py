"""Give each of several responses its own penalty."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dacv._algorithm.steps.brackets import bracket_rows, certify
from dacv._algorithm.hessians.curvature import measure_gradient
from dacv._algorithm.effort import Effort
from dacv._algorithm.steps.estimates import Estimator, Risk
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.refits.folds import totals_by_row
from dacv._algorithm.job import Job
from dacv._algorithm.probes import Calibration
from dacv._algorithm.probes.stepper import Stepper
from dacv._algorithm.hessians.full import EigenHessians
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.ridge import RidgePath
from dacv._engine.program import Program
from dacv._engine.tables import Table
from dacv._math.families import Family
from dacv._math.types import Array, Columns

_BY_TARGET = ("eta", "eta_loo", "eta_lower", "eta_upper")


def choose_penalties(curve: Curve) -> Array:
    """Ties go to the greater. A risk that cannot be relied on is not chosen over one that can."""
    lams = sorted(curve.points, reverse=True)
    is_sound = np.array([curve.points[lam].is_sound for lam in lams])
    risks = np.nan_to_num(curve.target_risks()[::-1], nan=np.inf)
    risks[~is_sound & is_sound.any()] = np.inf
    return np.asarray(np.array(lams)[risks.argmin(axis=0)])


def evaluate_targets(curve: Curve, lams: Array) -> Program[Evaluation]:
    """Its problem, Hessian and brackets are those of the least penalty."""
    if curve.ridge and curve.job.holdout.is_rows and curve.ridge.resolves(lams.min()):
        return _at_once(curve.job, curve.ridge, lams)
    return _in_turn(curve, lams)


def _at_once(job: Job, ridge: RidgePath, lams: Array) -> Program[Evaluation]:
    theta, problem = ridge.theta(lams), replace(ridge.start.problem, lam=float(lams.min()))
    curvature = yield from measure_gradient(problem, theta, ridge.start.curvature)
    curvature.gradient[1:] += (lams - problem.lam) * problem.total_weight * theta[1:]
    hessian = EigenHessians(problem, curvature, lams * problem.total_weight)
    brackets = yield from bracket_rows(hessian, theta)
    stepper, certificate = Stepper.of(problem, job.approx), certify(hessian, theta, brackets)
    estimator = Estimator(problem.family, stepper, certificate, Calibration())
    return Evaluation.of(job, Fit(problem, theta, curvature), hessian, brackets, estimator)


def _mix(family: Family, own: Array, done: Array, mixed: Columns, columns: Columns) -> Columns:
    mixed = mixed | {name: np.where(own, columns[name], mixed[name]) for name in _BY_TARGET}
    share = own.sum() / done.sum()
    leverage = (1 - share) * mixed["leverage"] + share * columns["leverage"]
    return mixed | {"leverage": leverage, "loss": family.loss(mixed["eta_loo"], mixed["y"])}


@dataclass(frozen=True)
class _Mixed(Evaluation):
    """`columns` is in the order of X, whatever was left out."""

    error: float
    least: Evaluation

    @property
    def least_penalised(self) -> Evaluation:
        return self.least

    @property
    def rounding(self) -> float:
        return self.least.rounding

    @property
    def sketch_error(self) -> float:
        return self.error


def _in_turn(curve: Curve, lams: Array) -> Program[Evaluation]:
    job, family = curve.job, curve.problem.family
    theta, error, converged = np.empty(curve.start.theta.shape), 0.0, True
    table: Table | None = None
    for lam in np.unique(lams)[::-1].tolist():
        evaluator, found = yield from curve.whole(lam)
        found, own = (yield from Effort(evaluator).evaluate(found)), lams == lam
        columns = found.by_row(job)
        table = (table or columns).map("bounds", partial(_mix, family, own, lams >= lam), columns)
        theta[:, own], converged = found.fit.theta[:, own], converged and found.fit.converged
        assert found.risk.targets is not None
        error += found.sketch_error * found.risk.targets[own].sum() / found.risk.targets.sum()
    assert table is not None
    fit, risk = (
        replace(found.fit, theta=theta, converged=converged),
        Risk.of(totals_by_row(job, family, table, table)),
    )
    return _Mixed(
        fit,
        found.hessian,
        found.brackets,
        found.estimator,
        table,
        job.responses,
        risk,
        error,
        found,
    )
