"""Give each of several responses its own penalty."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from dacv._algorithm.evaluation import Evaluation, Validation
from dacv._algorithm.hessians.curvature import measure_gradient
from dacv._algorithm.hessians.full import EigenHessians
from dacv._algorithm.job import Job
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.probes.effort import Effort
from dacv._algorithm.refits.folds import totals_by_row
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.brackets import certify
from dacv._algorithm.steps.estimates import Risk
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.ridge import RidgePath
from dacv._engine.checkpoint import Checkpoint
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
    more = (lams - problem.lam) * problem.total_weight
    curvature.gradient[:] += more * problem.penalty.penalised(theta)
    hessian = EigenHessians(problem, curvature, lams * problem.total_weight)
    validation, fit = Validation.of(job), Fit(problem, theta, curvature)
    brackets = yield from validation.steps.measure(hessian, fit)
    estimator = validation.steps.estimator(
        hessian, certify(hessian, theta, brackets), Calibration()
    )
    return Evaluation(validation, fit, Checkpoint(), hessian, brackets, estimator)


def _mix(family: Family, own: Array, done: Array, mixed: Columns, columns: Columns) -> Columns:
    mixed = mixed | {name: np.where(own, columns[name], mixed[name]) for name in _BY_TARGET}
    share = own.sum() / done.sum()
    leverage = (1 - share) * mixed["leverage"] + share * columns["leverage"]
    return mixed | {"leverage": leverage, "loss": family.loss(mixed["eta_loo"], mixed["y"])}


@dataclass(frozen=True, kw_only=True)
class _Mixed(Evaluation):
    """Each response's estimates are those of its own penalty, and are in the order of X."""

    mixed: Table
    error: float
    least: Evaluation

    @cached_property
    def risk(self) -> Risk:
        family = self.problem.family
        return Risk.of(family, totals_by_row(self.job, family, self.mixed, self.mixed))

    def by_row(self) -> Table:
        return self.mixed

    @property
    def least_penalised(self) -> Evaluation:
        return self.least

    @property
    def sketch_error(self) -> float:
        return self.error


def _in_turn(curve: Curve, lams: Array) -> Program[Evaluation]:
    family = curve.problem.family
    theta, error, converged = np.empty(curve.start.theta.shape), 0.0, True
    table: Table | None = None
    for lam in np.unique(lams)[::-1].tolist():
        found = yield from Effort().refine((yield from curve.whole(lam)))
        columns, own = found.by_row(), lams == lam
        table = (table or columns).map("bounds", partial(_mix, family, own, lams >= lam), columns)
        theta[:, own], converged = found.fit.theta[:, own], converged and found.fit.converged
        assert found.risk.targets is not None
        error += found.sketch_error * found.risk.targets[own].sum() / found.risk.targets.sum()
    assert table is not None
    shared = {entry.name: getattr(found, entry.name) for entry in fields(found)}
    shared["fit"] = replace(found.fit, theta=theta, converged=converged)
    return _Mixed(**shared, mixed=table, error=error, least=found)
