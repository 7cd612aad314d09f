"""Check an evaluation against exact refits."""

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.refits.audit import Audited, audit
from dacv._algorithm.refits.refitter import refitter_for
from dacv._algorithm.refits.selection import least_certain_rows, rows_worth_refitting
from dacv._engine.checkpoint import no_rows
from dacv._engine.program import Program


def verify(
    evaluation: Evaluation, *, refit: int | str, audit_size: int | str
) -> Program[tuple[Evaluation, Audited | None]]:
    """Refit and audit so many draws, or for "auto" as many as are worth it."""
    if not evaluation.validation.is_stepped:
        return evaluation, None
    rows = no_rows()
    if refit == "auto":
        rows = rows_worth_refitting(evaluation)
    elif refit:
        rows = least_certain_rows(evaluation, int(refit))
    if len(rows):
        evaluation = evaluation.with_refits((yield from refitter_for(evaluation).refit(rows)))

    risk, is_auto = evaluation.risk, audit_size == "auto"
    # An infinite risk has its own warning.
    if not audit_size or not np.isfinite(risk.value) or (is_auto and risk.is_certified):
        return evaluation, None
    return (yield from audit(evaluation, None if is_auto else int(audit_size)))
