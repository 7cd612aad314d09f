"""Algorithm 1: from a fit to an estimate and an interval for everything that is left out."""

from dataclasses import replace

from dacv._algorithm.evaluation import Evaluation, Validation
from dacv._algorithm.hessians.base import FLOAT32_ALLOWANCE, Hessian
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature, measure_gradient
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.probes.calibrate import FIRST_PROBING, Probing
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.refits.folds import refit_folds
from dacv._algorithm.solvers.convergence import CONVERGED
from dacv._algorithm.solvers.fit import Fit, fit_model, start_at
from dacv._algorithm.steps.base import Steps
from dacv._algorithm.steps.brackets import Brackets, certify
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import Program, nothing, together
from dacv._errors import InputError

#: A typical group magnifies the fit's error about this many times less than the worst does.
_WORST_OVER_TYPICAL = 10


def evaluate(
    job: Job,
    fit: Fit,
    checkpoint: Checkpoint,
    probing: Probing = FIRST_PROBING,
    known: Calibration | None = None,
) -> Program[Evaluation]:
    """The steps and any exact folds share their passes. `effort` decides what follows."""
    validation, known = Validation.of(job), (known or Calibration()).for_another_sketch()
    stepped, refitted = yield from together(
        [
            _take_steps(validation, fit, checkpoint, probing, known),
            refit_folds(job, fit, validation.refitted, checkpoint),
        ]
    )
    evaluation: Evaluation = stepped.with_folds(refitted) if refitted else stepped
    if not _fit_is_too_rough(evaluation):
        return evaluation
    del evaluation, stepped, refitted  # their tables need not last through the next fit
    problem, within = fit.problem.in_float64(), checkpoint.within("float64")
    start = yield from start_at(job.route, problem, fit.theta)
    finer = yield from fit_model(job, problem, start, within)
    again = yield from evaluate(job, finer, within, probing, known)
    return replace(again, checkpoint=checkpoint)


def _take_steps(
    validation: Validation, fit: Fit, checkpoint: Checkpoint, probing: Probing, known: Calibration
) -> Program[Evaluation]:
    steps, problem = validation.steps, fit.problem
    # Measure the Hessian and factor it, and with that bracket every step.
    if fit.curvature and fit.curvature.serves(problem):
        measure = measure_gradient(problem, fit.theta, fit.curvature)
    else:
        measure = steps.job.route.measure(problem, fit.theta, fit.curvature)
    hessian, brackets = yield from _bracket(steps, fit, problem, measure, checkpoint, "curvature")

    # Probe a sample of the steps, to place the others within their brackets.
    estimator, in_sample = yield from together(
        [
            steps.calibrated(hessian, brackets, fit, checkpoint, probing, known)
            if validation.is_stepped
            else nothing(),
            nothing()
            if validation.is_rows
            else steps.in_sample(hessian, brackets, fit, checkpoint),
        ]
    )
    if estimator is None:
        estimator = steps.estimator(hessian, certify(hessian, fit.theta, brackets), Calibration())
    return Evaluation(validation, fit, checkpoint, hessian, brackets, estimator, in_sample)


def with_more_probes(last: Evaluation, probing: Probing) -> Program[Evaluation]:
    estimator = yield from last.validation.steps.calibrated(
        last.hessian, last.brackets, last.fit, last.checkpoint, probing, last.calibration
    )
    return replace(last, estimator=estimator)


def with_more_rank(last: Evaluation, rank: int, probing: Probing) -> Program[Evaluation]:
    steps, fit, checkpoint = last.validation.steps, last.fit, last.checkpoint
    widen = last.job.route.widen(last.problem, fit.theta, last.hessian.curvature, rank)
    hessian, brackets = yield from _bracket(
        steps, fit, last.problem, widen, checkpoint, f"curvature-{rank}"
    )
    known = last.calibration.for_another_sketch()
    estimator = yield from steps.calibrated(hessian, brackets, fit, checkpoint, probing, known)
    return replace(last, hessian=hessian, brackets=brackets, estimator=estimator)


def _bracket(
    steps: Steps,
    fit: Fit,
    problem: Problem,
    measure: Program[Curvature],
    checkpoint: Checkpoint,
    name: str,
) -> Program[tuple[Hessian, Brackets]]:
    """In the problem's precision, and again in float64 if that leaves too much rounding."""
    curvature = yield from checkpoint.remember(name, Curvature, _finite(measure))
    hessian = steps.job.route.factor(problem, curvature)
    if not _needs_float64(hessian, 1.0):
        brackets = yield from steps.measure(hessian, fit)
        if not _needs_float64(hessian, brackets.magnification):
            return hessian, brackets
    problem = problem.in_float64()
    again = measure_curvature(problem, fit.theta, curvature.basis, "hessian", exact=True)
    return (yield from _bracket(steps, fit, problem, again, checkpoint, f"{name}-float64"))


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


def _fit_is_too_rough(evaluation: Evaluation) -> bool:
    """Whether the steps of groups would magnify the error that float32 left in the fit."""
    job = evaluation.job
    if job.route.is_sketched or not (job.holdout.grouping and evaluation.fit.problem.is_float32):
        return False
    error = evaluation.fit_error
    # A fit that has not converged was stopped early or given, and is not ours to replace.
    return error <= CONVERGED < error * evaluation.brackets.magnification / _WORST_OVER_TYPICAL
