"""For an audit: each row's true p, and its refit, as finely as their use calls for."""

from dataclasses import dataclass, field

import numpy as np

from dacv._algorithm.checkpoint import no_values
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.job import Job
from dacv._algorithm.probes.calibrate import close_enough
from dacv._algorithm.probes.rows import Solver
from dacv._algorithm.refits.solve import Batch, values_of
from dacv._algorithm.refits.rows import refit_batch
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._engine.program import Program, pick_rows
from dacv._math.types import Array, Block, Columns

_MOST_STEPS = 60


@dataclass(frozen=True)
class Findings(Refits):
    """Refits, with two values between which each row's p lies."""

    p_low: Array = field(default_factory=no_values)
    p_high: Array = field(default_factory=no_values)


def examine(
    job: Job,
    evaluation: Evaluation,
    rows: Array,
    stands_for: Array,
    allowance: float,
    exactly: bool,
) -> Program[Findings]:
    """Each of the two solvers may leave `allowance` in the risk, unless refits are to be exact."""
    hessian, stepper = evaluation.hessian, evaluation.estimator.stepper
    own, may_narrow = values_of(job, evaluation, rows, "audit"), job.route.size.is_large_and_sparse
    low, high, solutions = own["p"], own["p"], None
    if job.route.is_sketched or not exactly:
        X = yield from pick_rows("audit", rows)
    if isinstance(hessian, SketchedHessian):
        solver = Solver(hessian, evaluation.brackets.table, "audit", may_narrow)
        is_enough = close_enough(stepper, own, stands_for, allowance)
        solved = yield from solver.solve(X, own, is_enough, wants_solutions=not exactly)
        low, high, solutions = solved.low, solved.high, solved.solutions
    if exactly:
        refits = yield from refit_batch(job, evaluation, rows, "audit")
        return Findings(rows, refits.eta, refits.radius, low, high)
    eta, radius = yield from _refit_roughly(
        job, evaluation, own | {"p": low}, X, solutions, allowance / len(rows) / stands_for
    )
    return Findings(rows, eta, radius, low, high)


def _refit_roughly(
    job: Job,
    evaluation: Evaluation,
    own: Columns,
    X: Block,
    solutions: Array | None,
    allowed: Array,
) -> Program[tuple[Array, Array]]:
    """Start with the Newton step, and stop when each row's term of the risk has settled.

    With the solution of H v = x, a predictor's error is of second order in the gradient. So a few
    steps do, and the last change in it is a generous estimate of what is left.
    """
    problem, stepper = evaluation.problem, evaluation.estimator.stepper
    if evaluation.hessian.suits_float32(job.route.size.is_large_and_sparse):
        problem = problem.in_precision(np.float32)
    batch = Batch(evaluation, problem, own, X, "audit")
    solutions = batch.precondition(batch.x) if solutions is None else solutions
    eta, radius = own["z"] + own["d1"] * own["p"], np.full(len(allowed), np.inf)
    first: Array | None = own["d1"] * solutions
    settled = np.zeros(len(allowed), int)
    for _ in range(min(job.max_iter, _MOST_STEPS)):
        trial, taken, _ = yield from batch.step(first)
        first, moved = None, batch.active[taken]
        found = batch.predictors_at_optimum(solutions)[taken]
        # The first order is all there is only once the steps are short.
        change = np.abs(found - eta[moved])
        long_step = problem.family.nu * trial.move[taken] > 0.25
        eta[moved], radius[moved] = (
            found,
            np.where(long_step, np.maximum(2 * change, 0.1), 2 * change),
        )
        settled[moved] += 1
        spread = np.abs(stepper.risk_at(own, eta + radius) - stepper.risk_at(own, eta - radius)) / 2
        # Rows that settle early leave their share of the allowance to the others.
        shares = np.where(settled > 1, spread / allowed, np.inf)
        if shares.mean() <= 1:
            break
        batch.keep(~(shares[batch.active] < 0.5))
        if not len(batch.active):
            break
    return eta, radius
