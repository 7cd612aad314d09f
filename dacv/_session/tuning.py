"""From a session to a `Tuning`: measure the curve, choose a point, and assemble its result."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dacv._algorithm.tuning.choice import Choice, choose
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.search import over_grid, search
from dacv._algorithm.tuning.stopping import Stop
from dacv._algorithm.tuning.targets import choose_penalties, evaluate_targets
from dacv._errors import DacvWarning
from dacv._results.result import Result
from dacv._results.tuning import Tuning
from dacv._session.assemble import assemble
from dacv._session.doubts import doubts_about_choice, doubts_about_multiples, doubts_about_targets
from dacv._session.session import Session
from dacv._session.terms import tune_terms


def tuned(session: Session, grid: list[float] | None, per_target: bool) -> Tuning:
    if session.penalties.terms:
        found = tune_terms(session, grid)
        return _winner(
            found.session, found.curve, found.stop, partial(doubts_about_multiples, found)
        )
    curve = Curve(session.job, session.workspace.unpenalised, session.checkpoint)
    stop = session.run(over_grid(curve, grid) if grid else search(curve, per_target))
    if not per_target:
        return _winner(session, curve, stop, partial(doubts_about_choice, session, curve, stop))
    lams = choose_penalties(curve)
    best = session.run(evaluate_targets(curve, lams))
    session.notes.add(*doubts_about_targets(session, curve, stop, lams))
    return _as_tuning(curve, stop, assemble(session, best, None, lams=lams), curve.best_lam, {})


def _winner(
    session: Session,
    curve: Curve,
    stop: Stop | None,
    doubts: Callable[[Choice], Iterator[DacvWarning]],
) -> Tuning:
    choice = session.run(choose(curve, session.verify, may_add=stop is not None))
    best, corrected = choice.evaluation, choice.corrected_risks
    session.notes.add(*doubts(choice))
    correction = None
    if corrected:
        correction = corrected[best.problem.lam] - best.risk.value, choice.correction_error
    result = assemble(session, best, choice.audited, correction=correction)
    return _as_tuning(curve, stop, result, best.problem.lam, corrected)


def _as_tuning(
    curve: Curve, stop: Stop | None, best: Result, chosen: float, corrected: dict[float, float]
) -> Tuning:
    lams = sorted(curve.points)
    points = [curve.points[lam] for lam in lams]
    centre = curve.points[chosen]
    return Tuning(
        lams=np.array(lams) / (chosen if best._terms else 1),
        risks=np.array([point.risk.value for point in points]),
        risk_ses=np.array([point.risk.standard_error for point in points]),
        train_risks=np.array([point.risk.training for point in points]),
        effective_dfs=np.array([point.risk.degrees_of_freedom for point in points]),
        sketch_errors=np.array([point.error for point in points]),
        best=best,
        stopped=stop.reason if stop else None,
        unused_df=stop.unused_df if stop else None,
        target_risks=curve.target_risks() if centre.risk.targets is not None else None,
        corrected_risks=np.array([corrected.get(lam, np.nan) for lam in lams])
        if corrected
        else None,
        difference_ses=np.array(
            [point.losses.error_of_difference(centre.losses) for point in points]
        ),
    )
