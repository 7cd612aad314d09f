"""Algorithm 1: from a fit to estimates and bounds for every row."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from dacv._algorithm.steps.brackets import Brackets, bracket_rows, certify
from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature, measure_gradient
from dacv._algorithm.steps.estimates import Estimator, Refits, Risk, risk_totals
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.job import Job
from dacv._algorithm.probes import Calibration, RowProbes, calibrate
from dacv._algorithm.probes.stepper import Stepper
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.hessians.routes import Hessian, Sketch
from dacv._algorithm.hessians.base import FLOAT32_ALLOWANCE
from dacv._engine.program import Program
from dacv._engine.tables import Table
from dacv._errors import InputError


@dataclass(frozen=True)
class Probing:
    """How many rows to probe, and the error to solve them for, in standard errors."""

    count: int
    aim: float


#: For a penalty that may turn out to be of no interest.
ROUGH_PROBING = Probing(32, float("inf"))


@dataclass(frozen=True)
class Evaluation:
    """One model, cross-validated."""

    fit: Fit
    hessian: Hessian
    brackets: Brackets
    estimator: Estimator
    #: The per-row values of a result, and the responses of the same rows in the same order.
    columns: Table
    responses: Table
    risk: Risk

    @classmethod
    def of(
        cls, job: Job, fit: Fit, hessian: Hessian, brackets: Brackets, estimator: Estimator
    ) -> Self:
        columns = brackets.table.map("bounds", estimator, job.responses)
        risk = Risk.of(columns.reduce_rows("bounds", partial(risk_totals, estimator.family)))
        return cls(fit, hessian, brackets, estimator, columns, job.responses, risk)

    def by_row(self, job: Job) -> Table:
        """The values of every row, in the order of X."""
        return self.columns

    def with_refits(self, job: Job, refits: Refits) -> Self:
        """With these rows' estimates replaced, and the risk summed again."""
        estimator = replace(self.estimator, refits=refits)
        return self.of(job, self.fit, self.hessian, self.brackets, estimator)

    @property
    def problem(self) -> Problem:
        return self.hessian.problem

    @property
    def unit(self) -> float:
        """Of errors in predictors."""
        return self.problem.predictor_unit(self.hessian.curvature.loss)

    @property
    def rounding(self) -> float:
        """The most that rounding can have changed any step, as a share of it."""
        return self.hessian.rounding * self.brackets.magnification

    @property
    def least_penalised(self) -> "Evaluation":
        """Where responses have their own penalties, the whole evaluation at the least."""
        return self

    @property
    def calibration(self) -> Calibration:
        return self.estimator.calibration

    @property
    def sketch_error(self) -> float:
        return self.calibration.risk_error


@dataclass(frozen=True)
class Evaluator:
    """The steps for one fit. `effort` decides which to take after the first."""

    job: Job
    fit: Fit
    checkpoint: Checkpoint

    def evaluate(self, probing: Probing, known: Calibration | None = None) -> Program[Evaluation]:
        hessian, brackets = yield from self._bracket(self.fit.problem, "curvature", self._measure())
        known = (known or Calibration()).for_another_sketch()
        return (yield from self._estimate(hessian, brackets, probing, known))

    def with_more_probes(self, last: Evaluation, probing: Probing) -> Program[Evaluation]:
        return self._estimate(last.hessian, last.brackets, probing, last.calibration)

    def with_more_rank(self, last: Evaluation, rank: int, probing: Probing) -> Program[Evaluation]:
        route, problem, known = self.job.route, last.problem, last.calibration.for_another_sketch()
        assert isinstance(route, Sketch)
        widen = route.widen(problem, self.fit.theta, last.hessian.curvature, rank)
        del last
        hessian, brackets = yield from self._bracket(problem, f"curvature-{rank}", widen)
        return (yield from self._estimate(hessian, brackets, probing, known))

    def _measure(self) -> Program[Curvature]:
        problem, theta, earlier = self.fit.problem, self.fit.theta, self.fit.curvature
        if earlier and earlier.serves(problem):
            return measure_gradient(problem, theta, earlier)
        return self.job.route.measure(problem, theta, earlier)

    def _bracket(
        self, problem: Problem, name: str, measure: Program[Curvature]
    ) -> Program[tuple[Hessian, Brackets]]:
        """Measure and factor the Hessian, and bracket every row; in float64 if it must be."""
        theta = self.fit.theta
        curvature = yield from self.checkpoint.remember(name, Curvature, _finite(measure))
        hessian = self.job.route.factor(problem, curvature)
        if not _needs_float64(hessian, 1.0):
            brackets = yield from self._bracket_rows(hessian)
            if not _needs_float64(hessian, brackets.magnification):
                return hessian, brackets
        problem = problem.in_float64()
        again = measure_curvature(problem, theta, curvature.basis, "hessian", exact=True)
        return (yield from self._bracket(problem, f"{name}-float64", again))

    def _bracket_rows(self, hessian: Hessian) -> Program[Brackets]:
        return bracket_rows(hessian, self.fit.theta)

    def _estimate(
        self, hessian: Hessian, brackets: Brackets, probing: Probing, known: Calibration
    ) -> Program[Evaluation]:
        job, calibration = self.job, Calibration()
        if job.route.is_sketched:
            probes = RowProbes(job, hessian, brackets)
            calibration = yield from self._calibrate("calibration", probes, probing, known)
        certificate = certify(hessian, self.fit.theta, brackets)
        estimator = Estimator(
            hessian.problem.family,
            Stepper.of(hessian.problem, job.approx),
            certificate,
            calibration,
        )
        return Evaluation.of(job, self.fit, hessian, brackets, estimator)

    def _calibrate(
        self, name: str, probes: RowProbes, probing: Probing, known: Calibration
    ) -> Program[Calibration]:
        name = f"{name}-{probes.hessian.rank}-{probing.count}-{known.rounds}"
        step = calibrate(probes, probing.count, probing.aim, known)
        return self.checkpoint.remember(name, Calibration, step)


def _finite(measure: Program[Curvature]) -> Program[Curvature]:
    curvature = yield from measure
    if not curvature.is_finite:
        raise InputError(
            "The model overflows at these coefficients. Check that coef and intercept were "
            "fitted with this family, on X in these units, and with the same offset."
        )
    return curvature


def _needs_float64(hessian: Hessian, magnification: float) -> bool:
    return hessian.problem.is_float32 and hessian.rounding * magnification > FLOAT32_ALLOWANCE
