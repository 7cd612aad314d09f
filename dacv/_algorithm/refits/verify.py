"""Checking an evaluation against exact refits."""

import numpy as np

from dacv._algorithm.checkpoint import no_rows
from dacv._algorithm.evaluate import Evaluation, Evaluator
from dacv._algorithm.evaluators import refitter_for
from dacv._algorithm.refits.audit import Audited, audit
from dacv._algorithm.refits.selection import least_certain_rows, rows_worth_refitting
from dacv._api.options import Method
from dacv._engine.program import Program


def verify(
    method: Method, evaluator: Evaluator, evaluation: Evaluation
) -> Program[tuple[Evaluation, Audited | None]]:
    """Refit and audit as the method asks."""
    job, rows = evaluator.job, no_rows()
    if job.holdout.is_exact:
        return evaluation, None
    refitter = refitter_for(job)
    if method.refit == "auto":
        rows = rows_worth_refitting(job, evaluation)
    elif method.refit:
        rows = least_certain_rows(evaluation, int(method.refit))
    if len(rows):
        refits = yield from refitter.refit(evaluation, rows, evaluator.checkpoint)
        evaluation = evaluation.with_refits(job, refits)

    risk, size = evaluation.risk, method.audit
    # An infinite risk has its own warning.
    if not size or not np.isfinite(risk.value) or (size == "auto" and risk.is_certified):
        return evaluation, None
    return (
        yield from audit(refitter, evaluator, evaluation, None if size == "auto" else int(size))
    )
