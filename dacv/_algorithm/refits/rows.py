"""Refits without single rows, which are fetched so that the driver can follow their predictors."""

from functools import partial
from typing import cast

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._algorithm.refits.certificate import KnownRows, TrainingSets, row_norms
from dacv._algorithm.refits.solve import TOLERANCE, Refitting
from dacv._algorithm.solvers.lbfgs import QUADRATIC, Descent
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.steps.rows import RowEstimator
from dacv._engine.program import Band, Program, locate, scan
from dacv._engine.tasks import concatenate, cut
from dacv._math import blocks
from dacv._math.bounds import product
from dacv._math.linalg import column_dots
from dacv._math.totals import Maximum
from dacv._math.types import Array, Block, Columns, Totals

_MOST_ROUGH_STEPS = 60
#: A predictor's error is not taken to be under this while the steps are still long.
_LEAST_ERROR_AFTER_LONG_STEP = 0.1
#: Steps under this share of the tolerance have died away.
_NEGLIGIBLE_STEP = 1e-5
#: The preconditioner may magnify a row this many times more than the part of p that is known does.
_MOST_MAGNIFICATION = 10


def _pick(estimator: RowEstimator, wanted: Array, rows: Columns) -> Totals:
    at = locate(wanted, rows["row"])[1]
    return {"picked": [cut(estimator.with_p(rows), at)] if len(at) else []}


def values_of(evaluation: Evaluation, rows: Array, phase: str) -> Columns:
    """The brackets, responses, slopes and estimates of p of these sorted rows."""
    pick = partial(_pick, cast(RowEstimator, evaluation.estimator), rows)
    found = evaluation.brackets.rows.reduce_rows(phase, pick, evaluation.responses)
    return concatenate(found["picked"])


def _fetch(coordinates: Coordinates, rows: Array, band: Band) -> Totals:
    at = locate(rows, band.row)[1]
    widest = row_norms(coordinates, band.X).max(initial=0, where=band.weight > 0)
    return {"X": [band.X[at]] if len(at) else [], "widest": Maximum(widest)}


def _begin(
    evaluation: Evaluation, problem: Problem, rows: Columns, x: Array, phase: str
) -> Refitting:
    """At the fit. `x` has the rows as working columns."""
    hessian, theta, d2 = evaluation.hessian, evaluation.fit.theta, rows["d2"]
    known = KnownRows(rows["p_hi"], evaluation.brackets.q_max)
    sets = TrainingSets([hessian], theta, 1 + product(d2, rows["p_hi"]), known=known)
    # An approximate inverse can put a leverage above 1, so the estimated leverage is the limit.
    most = np.minimum(1 + d2 * rows["p"], _MOST_MAGNIFICATION * (1 + d2 * rows[hessian.known_part]))
    sets.take_out(x, d2, most)
    gradient = hessian.curvature.gradient[:, None] - rows["d1"] * x
    descent = Descent.at(np.tile(theta[:, None], len(d2)), gradient)
    split = Split("row", rows["row"])
    return Refitting(problem, theta, split, sets, phase, np.arange(len(d2)), descent)


def refit_exactly(evaluation: Evaluation, rows: Array, phase: str) -> Program[Refits]:
    """Without each of one batch of sorted rows in turn, until its predictor is certified."""
    problem = evaluation.problem.in_float64()  # the certificate needs every digit of the gradient
    own = values_of(evaluation, rows, phase)
    fetched = yield from scan(phase, partial(_fetch, problem.coordinates, rows))
    x = problem.coordinates.rows_as_columns(blocks.stack(fetched["X"]))
    refits, norms = _begin(evaluation, problem, own, x, phase), np.linalg.norm(x[1:], axis=0)
    tolerance = TOLERANCE * evaluation.unit
    eta, radius = own["z"].copy(), np.full(len(rows), np.inf)
    for _ in range(evaluation.job.max_iter):
        active, before = refits.active, refits.descent.theta
        trial, taken = yield from refits.step()
        reached = column_dots(x[:, active], before + trial.step) + own["offset"][active]
        proved = refits.radius(trial.gradient, trial, float(fetched["widest"].value))
        found = proved.of(np.arange(len(active)), norms[active])
        better = (found < radius[active]) | (taken & np.isinf(radius[active]))
        eta[active[better]], radius[active[better]] = reached[better], found[better]
        # Where rounding keeps the certificate from closing, the steps die away instead.
        is_moving = trial.move > _NEGLIGIBLE_STEP * tolerance
        if not refits.keep((radius[active] > tolerance) & is_moving):
            break
    return Refits(rows, eta, radius)


def refit_roughly(
    evaluation: Evaluation, own: Columns, X: Block, solutions: Array | None, allowed: Array
) -> Program[Refits]:
    """Start with the Newton step, and stop when each row's term of the risk has settled.

    With the solution of H v = x, a predictor's error is of second order in the gradient. So a few
    steps do, and the last change in it is a generous estimate of what is left.
    """
    job, problem, stepper = evaluation.job, evaluation.problem, evaluation.estimator.stepper
    if evaluation.hessian.suits_float32(job.route.size.is_large_and_sparse):
        problem = problem.in_precision(np.float32)
    x = problem.coordinates.rows_as_columns(X)
    refits = _begin(evaluation, problem, own, x, "audit")
    solutions = refits.sets.precondition(refits.active, x) if solutions is None else solutions
    eta, radius = own["z"] + own["d1"] * own["p"], np.full(len(allowed), np.inf)
    settled = np.zeros(len(allowed), int)
    for number in range(min(job.max_iter, _MOST_ROUGH_STEPS)):
        trial, taken = yield from refits.step(None if number else own["d1"] * solutions)
        descent, moved = refits.descent, refits.active[taken]
        found = column_dots(x[:, moved], descent.theta[:, taken]) + own["offset"][moved]
        found -= column_dots(solutions[:, moved], descent.gradient[:, taken])
        # The first order is all there is only once the steps are short.
        least = _LEAST_ERROR_AFTER_LONG_STEP * (problem.family.nu * trial.move[taken] > QUADRATIC)
        eta[moved], radius[moved] = found, np.maximum(2 * np.abs(found - eta[moved]), least)
        settled[moved] += 1
        spread = np.abs(stepper.risk_at(own, eta + radius) - stepper.risk_at(own, eta - radius)) / 2
        # Rows that settle early leave their share of the allowance to the others.
        shares = np.where(settled > 1, spread / allowed, np.inf)
        if shares.mean() <= 1 or not refits.keep(~(shares[refits.active] < 0.5)):
            break
    return Refits(own["row"], eta, radius)
