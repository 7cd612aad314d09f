"""Checking an evaluation against exact refits."""

import numpy as np

from dacv._algorithm.audit import corrected_risk, draw_sample
from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.estimates import Refits
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.refits import batch_size, least_certain_rows, refit_rows, with_refits
from dacv._api.session import Session
from dacv._errors import ConvergenceWarning
from dacv._math.types import Array
from dacv._results.audit import Audit
from dacv._results.summary import bounds_are_tight

_DEFAULT_AUDIT = 32
_PROMISED_RADIUS = 1e-5


def refit(
    session: Session, evaluation: Evaluation, rows: Array, checkpoint: Checkpoint, phase: str
) -> Refits:
    engine, problem = session.engine, evaluation.problem
    program = refit_rows(
        evaluation,
        engine.responses,
        rows,
        batch=batch_size(engine.plan, problem.n_columns),
        max_iter=session.method.max_iter,
        checkpoint=checkpoint,
        phase=phase,
    )
    refits = engine.run(program)
    unit = problem.predictor_unit(evaluation.hessian.curvature.loss)
    if (loose := refits.radius > _PROMISED_RADIUS * unit).any():
        session.note(
            ConvergenceWarning(
                f"{loose.sum()} of {len(rows)} refits, the first without row {rows[loose][0]}, are "
                f"certified only to within {refits.radius.max():.2g}. Raise max_iter or lam; "
                "without some rows a model may have no optimum."
            )
        )
    return refits


def verify(
    session: Session, evaluation: Evaluation, checkpoint: Checkpoint
) -> tuple[Evaluation, Audit | None]:
    """Refit and audit as the method asks."""
    method, responses = session.method, session.engine.responses
    if method.refit:
        rows = least_certain_rows(evaluation, responses, method.refit)
        evaluation = with_refits(
            evaluation, refit(session, evaluation, rows, checkpoint, "refit"), responses
        )

    risk, size = evaluation.risk, method.audit
    if not isinstance(size, int):
        tight = bounds_are_tight(risk.value, risk.standard_error, risk.bounds)
        size = 0 if tight else _DEFAULT_AUDIT
    if not size or not np.isfinite(risk.value):  # an infinite risk has its own warning
        return evaluation, None
    sample = draw_sample(evaluation, responses, size, method.seed)
    refits = refit(session, evaluation, sample.rows, checkpoint, "audit")
    return evaluation, Audit(*corrected_risk(evaluation, sample, refits), refits.rows, refits.eta)
