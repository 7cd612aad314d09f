"""One model, cross-validated: what is stepped and what is refitted, and the risk of both."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.refits.folds import Scored
from dacv._algorithm.refits.sets import Refitted
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.solvers.preconditioner import typical_error
from dacv._algorithm.steps.base import InSample, Steps
from dacv._algorithm.steps.brackets import Brackets
from dacv._algorithm.steps.classes import JointClassSteps, SeparateClassSteps
from dacv._algorithm.steps.estimates import Estimator, Refits, Risk
from dacv._algorithm.steps.groups import GroupSteps
from dacv._algorithm.steps.rows import RowSteps
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.tables import Table
from dacv._math.outputs import per_row
from dacv._math.totals import add_up
from dacv._math.types import Columns

_ESTIMATES = ("eta_loo", "eta_lower", "eta_upper", "loss")


class Validated(Protocol):
    """What a result needs of a model that has been cross-validated, under any penalty."""

    @property
    def problem(self) -> Problem: ...

    @property
    def risk(self) -> Risk: ...

    @property
    def sketch_error(self) -> float: ...

    def by_row(self) -> Table: ...


@dataclass(frozen=True)
class Validation:
    """What is left out and what is predicted decide the steps. Folds are refitted instead."""

    steps: Steps
    #: If not, the steps give only the leverages.
    is_stepped: bool
    refitted: Split | None

    @classmethod
    def of(cls, job: Job) -> Self:
        holdout = job.holdout
        kind: type[Steps] = GroupSteps if holdout.grouping else RowSteps
        if job.route.has_classes:
            kind = SeparateClassSteps if job.route.is_sketched else JointClassSteps
        folds = Split("fold", np.arange(holdout.n_refits), holdout.is_forward)
        return cls(kind(job), not holdout.is_exact, folds if holdout.n_refits else None)

    @property
    def is_rows(self) -> bool:
        """Whether each row's estimate comes from its own p, which also gives its leverage."""
        job = self.steps.job
        return job.holdout.is_rows and not job.route.has_classes


@dataclass(frozen=True)
class Evaluation:
    """The estimates and the risk are worked out when they are first used, with no pass over X."""

    validation: Validation
    fit: Fit
    checkpoint: Checkpoint
    hessian: Hessian
    brackets: Brackets
    estimator: Estimator
    #: None where the estimates bring the leverages with them.
    in_sample: InSample | None = None
    folds: Scored | None = None

    @cached_property
    def columns(self) -> Table:
        """The steps' estimates, in the order of `responses`, where refitted groups weigh 0."""
        return self.brackets.steps.map("bounds", self.estimator, self.responses)

    @cached_property
    def risk(self) -> Risk:
        parts = [self.folds.totals] if self.folds else []
        if self.validation.is_stepped:
            parts.append(self.columns.reduce_rows("bounds", self.estimator.totals, self.responses))
        freedom = {"leverage": self.in_sample.freedom} if self.in_sample else {}
        return Risk.of(self.problem.family, add_up(parts) | freedom)

    def by_row(self) -> Table:
        """The columns of a result, in the order of X."""
        if self.in_sample is None:
            return self.columns
        table, grouping = self.in_sample.columns, self.job.holdout.grouping
        if self.folds and not self.validation.is_stepped:
            return table.map("collect", _with_estimates, self.folds.columns)
        steps = self.columns
        if grouping:
            steps = grouping.by_row(steps.map("collect", _numbered, self.responses))
        table = table.map("collect", _with_estimates, steps)
        return table.map("collect", _with_refitted, self.folds.columns) if self.folds else table

    def with_folds(self, refitted: Refitted) -> Self:
        """A model is only as converged as its refits."""
        assert self.in_sample is not None
        folds = Scored.of(self.job, self.problem.family, refitted, self.in_sample.columns)
        fit = replace(self.fit, converged=self.fit.converged and folds.converged)
        return replace(self, fit=fit, folds=folds)

    def with_refits(self, refits: Refits) -> Self:
        """With these rows' estimates replaced."""
        return replace(self, estimator=replace(self.estimator, refits=refits))

    @property
    def job(self) -> Job:
        return self.validation.steps.job

    @property
    def problem(self) -> Problem:
        return self.hessian.problem

    @property
    def responses(self) -> Table:
        return self.brackets.responses

    @property
    def calibration(self) -> Calibration:
        return self.estimator.calibration

    @property
    def sketch_error(self) -> float:
        return self.calibration.risk_error

    @property
    def unit(self) -> float:
        """The size in which errors in predictors are stated."""
        return self.problem.predictor_unit(self.hessian.curvature.loss)

    @property
    def fit_error(self) -> float:
        """How far a typical predictor is from the optimum, in that unit."""
        return typical_error(self.problem, self.hessian.curvature) / self.unit

    @property
    def rounding(self) -> float:
        """The most that rounding can have changed any step, as a share of it."""
        is_stepped = self.validation.is_stepped
        return self.hessian.rounding * self.brackets.magnification if is_stepped else 0.0

    @property
    def least_penalised(self) -> "Evaluation":
        """Where responses have their own penalties, the whole evaluation at the least."""
        return self


def _with_estimates(rows: Columns, estimates: Columns) -> Columns:
    return rows | {name: estimates[name] for name in _ESTIMATES}


def _with_refitted(rows: Columns, refitted: Columns) -> Columns:
    lacks = np.isnan(refitted["loss"])
    return rows | {k: np.where(per_row(lacks, rows[k]), rows[k], refitted[k]) for k in _ESTIMATES}


def _numbered(columns: Columns, responses: Columns) -> Columns:
    return _with_estimates({"row": responses["row"]}, columns)
