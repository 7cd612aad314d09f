"""From a session to a result or to refits, at one ridge penalty."""

from dacv._algorithm.evaluate import evaluate
from dacv._algorithm.probes.effort import Effort
from dacv._algorithm.refits.refitter import refit_chosen
from dacv._algorithm.steps.estimates import Refits
from dacv._math.types import Array
from dacv._results.result import Result
from dacv._session.assemble import assemble
from dacv._session.diagnosis import check_refits
from dacv._session.request import GivenFit
from dacv._session.session import Session
from dacv._session.starts import EarlierFit


def validate(session: Session, given: GivenFit | None, earlier: EarlierFit | None) -> Result:
    fit, is_warm = earlier.fit(session) if earlier else (session.fit(given), False)
    evaluation = session.run(evaluate(session.job, fit, session.checkpoint))
    evaluation = session.run(Effort().refine(evaluation))
    return assemble(session, *session.run(session.verify(evaluation)), given, is_warm=is_warm)


def refit(session: Session, given: GivenFit | None, rows: Array) -> Refits:
    fit = session.fit(given)
    refits, unit = session.run(refit_chosen(session.job, fit, rows, session.checkpoint))
    session.notes.add(check_refits(refits, unit))
    return refits
