"""From a session to a result, a tuning or refits, where the penalty has an L1 part."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.lasso.checks import Checker, refit_chosen
from dacv._algorithm.lasso.choice import Chosen, choose, verify
from dacv._algorithm.lasso.descriptions import distance, spectrum_of
from dacv._algorithm.lasso.fitter import Fitter, Training
from dacv._algorithm.lasso.net import Net, Solution, TooManyColumns
from dacv._algorithm.lasso.newton import EXACTLY
from dacv._algorithm.lasso.path import Path
from dacv._algorithm.lasso.points import Outcome, Validator, folds_of
from dacv._algorithm.solvers.fit import NEAR_OPTIMUM
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.tuning.stopping import Stop
from dacv._engine.program import Program
from dacv._errors import ConvergenceWarning, DacvWarning, InputError
from dacv._math.types import Array
from dacv._results.result import Result
from dacv._results.tuning import Tuning
from dacv._session.assemble import Fitted, result_of
from dacv._session.diagnosis import check_overflow, not_the_optimum
from dacv._session.request import GivenFit
from dacv._session.session import Session
from dacv._session.starts import EarlierFit

#: Of the standard error: an error from the columns that no step works on that draws a warning.
_NOTABLE = 0.25
_MORE_MEMORY = "Raise the memory limit, or run fewer threads on each worker."
_AGAINST_ROUNDING = (
    "Drop columns that nearly repeat others, centre any with large means, or use folds=."
)


@contextmanager
def _fitting(session: Session) -> Iterator[Fitter]:
    model, problem = session.request.model, session.workspace.unpenalised
    try:
        yield Fitter(session.job, Net.of(problem, model.l1_ratio, session.penalties.factors))
    except TooManyColumns as error:
        raise InputError(f"{_too_many(error)} Raise lam. {_MORE_MEMORY}") from None


def _too_many(error: TooManyColumns) -> str:
    return (
        f"At lam={error.lam:.3g} the model has more than {error.most:,} active columns, which is "
        "the most whose Hessian there is room for."
    )


def _theta(session: Session, solution: Solution) -> Array:
    theta = np.zeros(session.workspace.unpenalised.n_columns + 1)
    theta[solution.places] = solution.values
    return theta


def _optimum(
    session: Session, fitter: Fitter, guess: Array | None
) -> Program[tuple[Solution, bool]]:
    """With whether the guess was a better start than the null model."""
    net, lam = fitter.net.at(session.lam), session.lam
    is_usable = guess is not None and np.count_nonzero(guess) < fitter.shelf.most
    starts = yield from fitter.begin(*[guess] if guess is not None and is_usable else [])
    rate = net.problem.family.loss_to_objective
    heights = [rate * start.loss + net.value(start.places, start.values) for start in starts]
    if is_warm := heights[-1] < heights[0]:
        step = fitter.reach(replace(starts[-1], entry=0.0), lam, EXACTLY)
    else:
        step = fitter.reach(starts[0], lam, EXACTLY)
    return (yield from session.checkpoint.remember("fit", Solution, step)), is_warm


def _guess(session: Session, given: GivenFit | None) -> Array | None:
    return session.fit(given).theta if given else None


def validate(session: Session, given: GivenFit | None, earlier: EarlierFit | None) -> Result:
    guess = earlier.theta(session) if earlier else _guess(session, given)
    with _fitting(session) as fitter:
        whole, is_warm = session.run(_optimum(session, fitter, guess))
        solutions = [whole]
        if folds := folds_of(session.job):
            trainings = [Training(fold, whole) for fold in folds.singly()]
            solutions += session.run(fitter.solve(trainings, whole.lam, EXACTLY))
        outcome = session.run(Validator(fitter).outcome(solutions))
        method = session.request.method
        checker = Checker(fitter, outcome, session.checkpoint, bool(method.refit or method.audit))
        chosen = session.run(verify(checker, method.refit, method.audit))
    doubt = None
    if given and guess is not None:
        gap = session.run(distance(outcome, guess, _theta(session, whole)))
        if not gap <= NEAR_OPTIMUM:
            effect = "The estimates are those of the optimum."
            doubt = not_the_optimum(
                outcome.problem, gap, "fitted_model" in session.data.prior_use, effect
            )
    return _result(session, chosen, given, is_warm and not given, doubt)


def _result(
    session: Session,
    chosen: Chosen,
    given: GivenFit | None = None,
    is_warm: bool = False,
    unconverged: ConvergenceWarning | None = None,
) -> Result:
    outcome, audited, bias = chosen.outcome, chosen.audited, chosen.bias
    if not outcome.converged:
        unconverged = ConvergenceWarning(
            f"The fit at {outcome.problem.lam_in_words} did not converge. Raise max_iter or lam."
        )
    session.notes.add(unconverged, *_doubts(outcome))
    for refits in (outcome.refits, audited.findings if audited else None, bias and bias.refits):
        session.notes.add(check_refits(refits) if refits else None)
    coef, intercept = session.workspace.narrowed.to_user(_theta(session, outcome.solution))
    fitted = Fitted(
        *((given.coef, given.intercept) if given else (coef, intercept)),
        rank=outcome.point.width,
        spectrum=spectrum_of(outcome),
        refit_rows=outcome.refits.rows,
        converged=unconverged is None,
        is_given=given is not None,
        is_warm=is_warm,
    )
    return result_of(session, outcome, fitted, audited, (bias.value, bias.error) if bias else None)


def _doubts(outcome: Outcome) -> Iterator[DacvWarning | None]:
    risk = outcome.risk
    yield check_overflow(risk, is_refitted=bool(outcome.job.holdout.n_refits))
    if outcome.point.is_blurred:
        yield DacvWarning(
            f"At {outcome.problem.lam_in_words} rounding may make the steps far too short, and the "
            f"risk too low. Raise lam. {_AGAINST_ROUNDING}"
        )
    if outcome.sketch_error > _NOTABLE * risk.standard_error:
        remedy = "Raise rank." if outcome.job.route.most_rank else _MORE_MEMORY
        yield DacvWarning(
            f"The steps work on only {outcome.point.width:,} of the columns, and the others may "
            f"change the risk by {outcome.sketch_error:.2g}, against a standard error of "
            f"{risk.standard_error:.2g}. {remedy} Or use folds=, which is exact."
        )


def check_refits(refits: Refits) -> ConvergenceWarning | None:
    if not (failed := np.isinf(refits.radius)).any():
        return None
    return ConvergenceWarning(
        f"{failed.sum()} of {len(failed)} refits, the first without row {refits.rows[failed][0]}, "
        "did not converge. Raise max_iter or lam."
    )


def refit(session: Session, given: GivenFit | None, rows: Array) -> Refits:
    with _fitting(session) as fitter:
        whole, _ = session.run(_optimum(session, fitter, _guess(session, given)))
        refits = session.run(refit_chosen(fitter, whole, rows))
    session.notes.add(check_refits(refits))
    return refits


def tuned(session: Session, grid: list[float] | None) -> Tuning:
    method = session.request.method
    with _fitting(session) as fitter:
        path = Path(fitter, session.checkpoint)
        stop = session.run(path.over_grid(grid) if grid else path.search())
        is_exact = bool(method.refit or method.audit)
        checker = partial(Checker, fitter, checkpoint=session.checkpoint, exactly=is_exact)
        chosen, corrected = session.run(choose(path, checker, method.refit, method.audit))
    session.notes.add(*_doubts_about_choice(path, stop, chosen.outcome.solution.lam))
    best, lams = _result(session, chosen), sorted(path.entries)
    points, centre = [path.entries[lam].point for lam in lams], chosen.outcome.point
    points[lams.index(best.lam)] = replace(centre, risk=best.risk, standard_error=best.risk_se)
    to_user = session.workspace.narrowed.to_user
    coefs, intercepts = [], []
    for lam in lams:
        coef, intercept = to_user(_theta(session, path.entries[lam].solutions[0]))
        coefs.append(sp.csr_array(coef[None]))
        intercepts.append(intercept)
    return Tuning(
        lams=np.array(lams),
        risks=np.array([point.risk for point in points]),
        risk_ses=np.array([point.standard_error for point in points]),
        train_risks=np.array([point.training for point in points]),
        effective_dfs=np.array([point.degrees_of_freedom for point in points]),
        sketch_errors=np.array([point.error for point in points]),
        best=best,
        stopped=stop.reason if stop else None,
        unused_df=stop.unused_df if stop else None,
        corrected_risks=np.array([corrected.get(k, np.nan) for k in lams]) if corrected else None,
        difference_ses=np.array([point.error_of_difference(centre) for point in points]),
        coefs=session.narrowing.outward(sp.vstack(coefs, format="csr")),
        intercepts=np.array(intercepts),
    )


def _doubts_about_choice(path: Path, stop: Stop | None, best: float) -> Iterator[DacvWarning]:
    entries = path.entries
    if path.overflow:
        yield DacvWarning(
            f"{_too_many(path.overflow)} So the path ends at lam={min(entries):g}, and a smaller "
            f"penalty may be better. {_MORE_MEMORY}"
        )
    elif len(entries) > 1 and best == min(entries) and (not stop or stop.reason == "unconverged"):
        yield DacvWarning(
            f"The best lam, {best:g}, is at the edge: it is the smallest tried. Try smaller ones."
        )
    # Above the penalty at which the first column enters, every model is the same.
    has_columns = path.fitter.net.weights[entries[best].solutions[0].places].any()
    if len(entries) > 1 and best == max(entries) and has_columns:
        yield DacvWarning(
            f"The best lam, {best:g}, is at the edge: it is the largest tried. Try larger ones."
        )
    blurred = [lam for lam, entry in entries.items() if entry.point.is_blurred and lam != best]
    if blurred or (stop and stop.reason == "rounding"):
        yield DacvWarning(
            f"Rounding hides the risk below lam={min(entries.keys() - blurred):g}, so "
            f"no such penalty could be chosen, though one may be better. {_AGAINST_ROUNDING}"
        )
    if path.has_shut_out:
        yield DacvWarning(
            "Some columns would help, but are in such small units that no penalty lets them in. "
            'Use standardize="numeric".'
        )
    if failed := [lam for lam, entry in entries.items() if not entry.converged and lam != best]:
        yield ConvergenceWarning(
            f"The fits at lam={', '.join(f'{lam:g}' for lam in sorted(failed))} did not converge, "
            "so their risks are unreliable and they could not be chosen. Raise max_iter."
        )
