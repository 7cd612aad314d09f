"""Algorithm 1 for groups and folds. The rows' own brackets still give their leverages."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from dacv._algorithm.steps.brackets import Brackets, bracket_rows, certify
from dacv._algorithm.steps.estimates import Estimator, Refits, Risk, risk_totals
from dacv._algorithm.evaluate import ROUGH_PROBING, Evaluation, Evaluator, Probing
from dacv._algorithm.solvers.fit import Fit, fit_model, start_at
from dacv._algorithm.refits.folds import Scored, refit_folds
from dacv._algorithm.probes.groups import GroupProbes
from dacv._algorithm.steps.groups import (
    STEP_PARTS,
    GroupEstimator,
    GroupStepper,
    GroupSteps,
    as_groups,
)
from dacv._algorithm.refits.sets import Refitted
from dacv._algorithm.job import Job
from dacv._algorithm.solvers.preconditioner import typical_error
from dacv._algorithm.probes import Calibration
from dacv._algorithm.probes.stepper import Stepper
from dacv._algorithm.hessians.routes import Hessian
from dacv._algorithm.hessians.base import RowHessian
from dacv._engine.program import Program, together
from dacv._engine.tables import Table
from dacv._math.outputs import per_row
from dacv._math.totals import Maximum, add_up
from dacv._math.types import Columns, Totals

_ESTIMATES = ("eta_loo", "eta_lower", "eta_upper", "loss")
_FIT_TOLERANCE = 1e-4


def _with_estimates(rows: Columns, estimates: Columns) -> Columns:
    return rows | {name: estimates[name] for name in _ESTIMATES}


def _with_refitted(rows: Columns, refitted: Columns) -> Columns:
    lacks = np.isnan(refitted["loss"])
    return rows | {k: np.where(per_row(lacks, rows[k]), rows[k], refitted[k]) for k in _ESTIMATES}


def _numbered(columns: Columns, responses: Columns) -> Columns:
    return _with_estimates({"row": responses["row"]}, columns)


def _without_steps(columns: Columns) -> Columns:
    return {name: values for name, values in columns.items() if name not in STEP_PARTS}


def _greatest_k(groups: Columns) -> Totals:
    return {"k": Maximum(groups["head_k"].max(initial=1))}


@dataclass(frozen=True)
class Settled:
    """What no more probes and no more rank would change."""

    #: The columns of a result for single rows, of which the in-sample ones are kept.
    in_sample: Table
    freedom: float
    refitted: Scored | None = None
    has_groups: bool = False

    def risk(self, *totals: Totals) -> Risk:
        summed = add_up([*totals, self.refitted.totals] if self.refitted else totals)
        return replace(Risk.of(summed), degrees_of_freedom=self.freedom)

    def with_folds(self, job: Job, fit: Fit, refitted: Refitted) -> Self:
        return replace(self, refitted=Scored.of(job, fit.problem.family, refitted, self.in_sample))


def _as_converged(fit: Fit, settled: Settled) -> Fit:
    """A model is only as converged as its refits."""
    return replace(
        fit, converged=fit.converged and (not settled.refitted or settled.refitted.converged)
    )


def fit_error(evaluation: Evaluation) -> float:
    """Of a typical predictor. A group's step takes the gradient for zero, and so magnifies this."""
    return typical_error(evaluation.problem, evaluation.hessian.curvature) / evaluation.unit


def refitted_folds(evaluation: Evaluation) -> Scored | None:
    if isinstance(evaluation, FoldEvaluation | GroupEvaluation):
        return evaluation.settled.refitted
    return None


@dataclass(frozen=True)
class FoldEvaluation(Evaluation):
    """Every estimate is a refit's."""

    settled: Settled

    @property
    def rounding(self) -> float:
        """Refits take no step through the Hessian."""
        return 0.0

    def by_row(self, job: Job) -> Table:
        return self.settled.in_sample.map("collect", _with_estimates, self.columns)


@dataclass(frozen=True)
class HoldoutEvaluator(Evaluator):
    """Whatever is left out, a result has each row's own predictor and leverage."""

    def leverages(self, hessian: Hessian, brackets: Brackets) -> Program[Settled]:
        rows = yield from Evaluator._estimate(self, hessian, brackets, ROUGH_PROBING, Calibration())
        return Settled(rows.columns, rows.risk.degrees_of_freedom)


@dataclass(frozen=True)
class FoldEvaluator(HoldoutEvaluator):
    """The refits share their passes with the steps that measure the leverages."""

    def evaluate(self, probing: Probing, known: Calibration | None = None) -> Program[Evaluation]:
        job, fit = self.job, self.fit
        folds = refit_folds(job, fit, self.checkpoint)
        refitted, (hessian, brackets, settled) = yield from together([folds, self._in_sample()])
        settled, problem = settled.with_folds(job, fit, refitted), hessian.problem
        certificate = certify(hessian, fit.theta, brackets)
        return FoldEvaluation(
            _as_converged(fit, settled),
            hessian,
            brackets,
            Estimator(problem.family, Stepper.of(problem, "ns"), certificate, Calibration()),
            settled.refitted.columns,
            job.responses,
            settled.risk(),
            settled,
        )

    def _in_sample(self) -> Program[tuple[Hessian, Brackets, Settled]]:
        hessian, brackets = yield from self._bracket(self.fit.problem, "curvature", self._measure())
        return hessian, brackets, (yield from self.leverages(hessian, brackets))


@dataclass(frozen=True)
class GroupBrackets(Brackets):
    """With the parts of each group's step, and its responses, in the order of the groups."""

    groups: Table


@dataclass(frozen=True)
class GroupEvaluation(Evaluation):
    """`columns` and `responses` are in the order of the groups; refitted ones weigh nothing."""

    settled: Settled

    @classmethod
    def of_groups(
        cls, fit: Fit, hessian: Hessian, brackets: Brackets, estimator: Estimator, settled: Settled
    ) -> Self:
        assert isinstance(brackets, GroupBrackets)
        groups = brackets.groups
        columns = groups.map("bounds", estimator, groups)
        totals = columns.reduce_rows("bounds", partial(risk_totals, estimator.family), groups)
        fit, risk = _as_converged(fit, settled), settled.risk(totals)
        return cls(fit, hessian, brackets, estimator, columns, groups, risk, settled)

    def with_refits(self, job: Job, refits: Refits) -> Self:
        estimator = replace(self.estimator, refits=refits)
        return self.of_groups(self.fit, self.hessian, self.brackets, estimator, self.settled)

    def by_row(self, job: Job) -> Table:
        grouping, refitted = job.holdout.grouping, self.settled.refitted
        steps = self.columns
        if grouping:
            steps = grouping.by_row(steps.map("collect", _numbered, self.responses))
        table = self.settled.in_sample.map("collect", _with_estimates, steps)
        return table.map("collect", _with_refitted, refitted.columns) if refitted else table


@dataclass(frozen=True)
class GroupEvaluator(HoldoutEvaluator):
    """A Newton step for each group, but for those that are refitted."""

    #: From the first estimate on.
    _settled: list[Settled] = field(default_factory=list)

    def evaluate(self, probing: Probing, known: Calibration | None = None) -> Program[Evaluation]:
        """From a float64 fit, if groups would magnify the error that float32 left in this one."""
        job, fit, found = self.job, self.fit, (yield from super().evaluate(probing, known))
        error = fit_error(found)
        # A rougher fit was stopped early or given, and is not ours to replace.
        is_noisy = error <= _FIT_TOLERANCE < error * found.brackets.magnification / 10
        if job.route.is_sketched or not (fit.problem.is_float32 and is_noisy):
            return found
        del found
        problem, checkpoint = fit.problem.in_float64(), self.checkpoint.within("float64")
        start = yield from start_at(job.route, problem, fit.theta)
        finer = yield from fit_model(job, problem, start, checkpoint)
        return (yield from type(self)(job, finer, checkpoint).evaluate(probing, known))

    def _bracket_rows(self, hessian: Hessian) -> Program[Brackets]:
        grouping, family = self.job.holdout.grouping, hessian.problem.family
        assert grouping is not None
        assert isinstance(hessian, RowHessian)
        steps = GroupSteps(hessian.factored_forms(), hessian.rank)
        found = yield from bracket_rows(hessian, self.fit.theta, steps)
        groups = found.table.map_rows("estimates", partial(as_groups, family), grouping.responses)
        rows = grouping.by_row(found.table.map("estimates", _without_steps))
        # A group can have a direction to itself though none of its rows has.
        k = float(groups.reduce("estimates", _greatest_k)["k"].value)
        magnification = max(found.magnification, k)
        return GroupBrackets(rows, found.q_max, magnification, found.inside_freedom, groups)

    def _estimate(
        self, hessian: Hessian, brackets: Brackets, probing: Probing, known: Calibration
    ) -> Program[Evaluation]:
        assert isinstance(brackets, GroupBrackets)
        calibration, _ = yield from together(
            [self._probe(hessian, brackets, probing, known), self._settle(hessian, brackets)]
        )
        estimator = GroupEstimator(
            hessian.problem.family,
            GroupStepper.of(hessian.problem, "ns"),
            certify(hessian, self.fit.theta, brackets),
            calibration,
            rounding=hessian.rounding,
        )
        return GroupEvaluation.of_groups(self.fit, hessian, brackets, estimator, *self._settled)

    def _probes(self, hessian: Hessian, brackets: GroupBrackets) -> GroupProbes:
        return GroupProbes(self.job, hessian, brackets, brackets.groups, self.fit.curvature)

    def _probe(
        self, hessian: Hessian, brackets: GroupBrackets, probing: Probing, known: Calibration
    ) -> Program[Calibration]:
        if not self.job.route.is_sketched:
            return Calibration()
        probes = self._probes(hessian, brackets)
        return (yield from self._calibrate("groups", probes, probing, known))

    def _settle(self, hessian: Hessian, brackets: Brackets) -> Program[None]:
        if self._settled:
            return
        job, fit = self.job, self.fit
        folds = [refit_folds(job, fit, self.checkpoint)] if job.holdout.n_refits else []
        settled, *refitted = yield from together([self.leverages(hessian, brackets), *folds])
        settled = replace(settled, has_groups=not job.holdout.is_rows)
        self._settled.append(settled.with_folds(job, fit, *refitted) if refitted else settled)
