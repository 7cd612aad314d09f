"""Warnings that name what is wrong with an evaluation."""

from collections.abc import Iterator

import numpy as np

from dacv._algorithm.evaluation import Evaluation, Validated
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.probes.effort import is_accurate
from dacv._algorithm.solvers.fit import NEAR_OPTIMUM
from dacv._algorithm.solvers.preconditioner import typical_error
from dacv._algorithm.steps.estimates import Refits, Risk
from dacv._errors import ConvergenceWarning, DacvWarning

_PROMISED_RADIUS = 1e-5
#: The share of a step by which rounding may change it without a warning.
_UNSAFE_ROUNDING = 0.1


def not_the_optimum(
    problem: Problem, error: float, is_from_estimator: bool, effect: str
) -> ConvergenceWarning:
    remedy = (
        "Pass the X, y, weights and offset that the estimator was fitted to, or fit it with a "
        "smaller tol and a greater max_iter."
        if is_from_estimator
        else "Check lam (scikit-learn's C is 1 / (lam * N)), standardize and the weights, or "
        "leave coef out."
    )
    return ConvergenceWarning(
        f"coef is not the optimum for {problem.lam_in_words}: a typical predictor is about "
        f"{error:.2g} from it. {effect} {remedy}"
    )


def check_overflow(risk: Risk, is_refitted: bool) -> DacvWarning | None:
    if np.isfinite(risk.value):
        return None
    remedy = "Raise lam." if is_refitted else "Refit those rows with refit=, or raise lam."
    return DacvWarning(
        f"The estimated loss of some rows overflows, so the risk is infinite. {remedy}"
    )


def check_convergence(
    evaluation: Evaluation, is_given: bool, is_from_estimator: bool
) -> ConvergenceWarning | None:
    problem, curvature = evaluation.problem, evaluation.hessian.curvature
    if is_given:
        unit = problem.predictor_unit(curvature.loss)
        error = np.max(evaluation.estimator.certificate.gamma) / np.sqrt(curvature.mass) / unit
        if not error <= NEAR_OPTIMUM:  # that is only a bound, and often a loose one
            error = typical_error(problem, curvature) / unit
        if error <= NEAR_OPTIMUM:
            return None
        effect = "The bounds allow for that, and the estimates do not."
        return not_the_optimum(problem, error, is_from_estimator, effect)
    if evaluation.fit.converged:
        return None
    remedy = "Raise max_iter or lam, or use standardize=True."
    if problem.lam == 0:
        remedy = "With separable classes or all-zero counts there is no optimum: use lam > 0."
    return ConvergenceWarning(f"The fit at {problem.lam_in_words} did not converge. {remedy}")


def check_against_null(evaluation: Validated, null_risk: float | None) -> DacvWarning | None:
    risk, problem = evaluation.risk.value, evaluation.problem
    # An infinite risk has its own warning. The slack is for a model that is the null, but rounded.
    if not (null_risk and (1 - 1e-6) * null_risk <= risk < np.inf):
        return None
    terms = ["the intercept"] * problem.coordinates.has_intercept
    terms += ["the offset"] * bool(problem.offset.mean or problem.offset.scatter)
    null = f"only {' and '.join(terms)}" if terms else "every coefficient zero"
    return DacvWarning(
        f"The model is no better than the null model, which has {null}: its risk is {risk:.5g} "
        f"against {null_risk:.5g}. If no other lam does better, X predicts little of y."
    )


def check_refits(refits: Refits, unit: float) -> ConvergenceWarning | None:
    if not (loose := refits.radius > _PROMISED_RADIUS * unit).any():
        return None
    return ConvergenceWarning(
        f"{loose.sum()} of {len(loose)} refits, the first without row {refits.rows[loose][0]}, are "
        f"certified only to within {refits.radius.max():.2g}. Raise max_iter or lam; "
        "without some rows a model may have no optimum."
    )


def check_folds(evaluation: Evaluation) -> ConvergenceWarning | None:
    """They are reported as exact, so they must have converged and their bounds must agree."""
    folds, risk, problem = evaluation.folds, evaluation.risk, evaluation.problem
    if folds is None or folds.radius <= _PROMISED_RADIUS:
        return None
    doubt = (folds.totals["greatest"] - folds.totals["least"]) / problem.total_weight / 2
    if folds.converged and doubt <= risk.standard_error < np.inf:
        return None
    if problem.lam == 0:
        return ConvergenceWarning(
            "Some training set does not determine the model at lam=0, so the risk may mean "
            "nothing: a column may be constant in it, or its classes separable. Use lam > 0."
        )
    return ConvergenceWarning(
        f"At {problem.lam_in_words} the refits of some training sets are not shown to have "
        "converged, so the risk may not be exact. Raise lam or max_iter, or use standardize=True."
    )


def _noun(evaluation: Evaluation) -> str:
    """For what a step leaves out."""
    return "group" if evaluation.job.holdout.grouping else "row"


def check_group_steps(evaluation: Evaluation) -> ConvergenceWarning | None:
    validation = evaluation.validation
    if validation.is_rows or not validation.is_stepped or evaluation.risk.is_certified:
        return None
    if not (k := evaluation.brackets.magnification - 1) * evaluation.fit_error > NEAR_OPTIMUM:
        return None
    noun = _noun(evaluation)
    return ConvergenceWarning(
        f"At {evaluation.problem.lam_in_words} leaving out a {noun} magnifies the fit's own "
        f"error up to {k:.2g} times, so the estimates may be far off. Drop any columns that single "
        f"out a {noun}, raise lam, leave coef out, or use folds=."
    )


def diagnose(
    evaluation: Evaluation, *, rank_is_free: bool, audited: bool, standardized: bool
) -> Iterator[DacvWarning]:
    problem, hessian, risk = evaluation.problem, evaluation.hessian, evaluation.risk
    # Refits take no step through this Hessian, and `check_folds` speaks for them.
    is_refitted = not evaluation.validation.is_stepped
    noun = _noun(evaluation)
    if evaluation.rounding > _UNSAFE_ROUNDING:
        scales, remedy = " or on very different scales", ", or use standardize=True"
        if standardized:
            scales = remedy = ""
        lone = ", or a group has a column to itself" if noun == "group" else ""
        yield DacvWarning(
            f"At {problem.lam_in_words} the Hessian is too ill-conditioned for the estimates to be "
            f"safe from rounding: columns are collinear{scales}, or a row has leverage 1{lone}. "
            f"Raise lam{remedy}."
        )
    if overflow := check_overflow(risk, is_refitted):
        yield overflow
        return

    # The error of the Nyström route is mostly a bias, which is known. Noise needs a margin.
    margin = 1 if evaluation.job.route.knows_p else 3
    too_rough = not margin * evaluation.sketch_error <= risk.standard_error
    if not is_accurate(evaluation) and (too_rough or rank_is_free):
        yield DacvWarning(
            f"At rank {hessian.rank} the risk's error from sketching, about "
            f"{evaluation.sketch_error:.2g}, is not small against its standard error of "
            f"{risk.standard_error:.2g}. Pass a higher rank, with more memory if it needs it, "
            "or use an exact route."
        )
    unproved = not (audited or is_refitted) and risk.bounds[1] > 2 * risk.value
    # Tiny proportions have a tiny loss too, but vary far less than classes of the same mean.
    y = problem.y
    is_classes = problem.family.has_classes or (
        problem.family.name == "logistic" and y.scatter > y.weight * y.mean * (1 - y.mean) / 2
    )
    if unproved and is_classes and risk.training < 2e-3:
        yield DacvWarning(
            f"The classes are separable at {problem.lam_in_words}, where one Newton step can be "
            'far from a refit. Check the risk with audit="auto", or raise lam.'
        )
    elif unproved and risk.greatest_share > 0.5 and problem.n_rows >= 50:
        yield DacvWarning(
            f"One {noun} holds {risk.greatest_share:.0%} of the risk, and the bounds do not "
            f"confirm it. Refit the worst {noun}s with refit=8, and look at them with worst_rows()."
        )
