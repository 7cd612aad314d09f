"""Choosing the penalty by leave-one-out risk."""

import os
from typing import Any, Literal

import numpy as np

from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.fit import WarmStart
from dacv._algorithm.sweep import Sweep
from dacv._api.assemble import assemble
from dacv._api.options import Method, Model, check_lam
from dacv._api.session import Session, open_session
from dacv._api.verify import verify
from dacv._data.opening import open_dataset
from dacv._data.options import options_for_fit
from dacv._engine.program import Program
from dacv._errors import ConvergenceWarning, DacvWarning, InputError
from dacv._results.reading import reopened
from dacv._results.tuning import Tuning
from dacv._results.writing import claim_output, write_tuning


def tune(
    X: Any,
    y: Any = None,
    *,
    family: str,
    lams: Any = None,
    fit_intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    power: float | None = None,
    size: float | None = None,
    positive: Any = None,
    approx: Literal["ns", "ij"] = "ns",
    hessian: str = "auto",
    rank: int | None = None,
    refit: int = 0,
    audit: int | Literal["auto"] = 0,
    seed: int = 0,
    max_iter: int = 500,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Tuning:
    """Find the penalty with the least leave-one-out risk.

    The fits share their passes over X and start from one another. The risk at the chosen penalty
    is a little optimistic, because the penalty was chosen to make it small.

    Parameters
    ----------
    X, y, family
        As for :func:`loo`.
    lams : array-like, optional
        The penalties to try. By default a range is found from the data, a decade at a time, and
        refined around the minimum.
    fit_intercept, standardize, sample_weight, offset, power, size, positive, approx, hessian
        As for :func:`loo`.
    rank, refit, audit
        As for :func:`loo`. Refits, the audit and any growth of the rank are for the best penalty.
    seed, max_iter, output, overwrite, storage_options
        As for :func:`loo`.

    Returns
    -------
    Tuning

    Warns
    -----
    DacvWarning
        If the best penalty is the least or the greatest that was tried.
    """
    model = Model.check(family, power, size, fit_intercept, standardize, positive)
    method = Method.check(approx, hessian, rank, refit, audit, seed, max_iter)
    grid = _check_grid(lams)
    data = open_dataset(X, options_for_fit(y, sample_weight, offset, storage_options))
    claim = claim_output(output, overwrite, storage_options)

    with open_session(data, model, method, min(grid) if grid else None, claim) as session:
        run, checkpoint = session.engine.run, session.checkpoint(lams=grid)

        def evaluate(lam: float, start: WarmStart | None) -> Program[Evaluation]:
            own = checkpoint.within(f"lam={lam!r}")
            fit = yield from session.fit(lam, own, start)
            return (yield from session.evaluate(lam, fit, own, grow=False))

        sweep = Sweep(evaluate, session.models_at_once())
        run(sweep.over_grid(grid) if grid else sweep.search(session.problem(0.0)))
        best, checkpoint = sweep.best, checkpoint.within("best")
        assert best is not None
        lam = best.problem.lam
        if method.rank is None and not best.has_enough_rank:
            best = run(session.evaluate(lam, best.fit, checkpoint))
        _warn_about_curve(session, sweep, lam)
        result = assemble(session, *verify(session, best, checkpoint))

        tried = sorted(sweep.points)
        risks = [sweep.points[value].risk for value in tried]
        tuning = Tuning(
            lams=np.array(tried),
            risks=np.array([risk.value for risk in risks]),
            risk_ses=np.array([risk.standard_error for risk in risks]),
            train_risks=np.array([risk.training for risk in risks]),
            effective_dfs=np.array([risk.degrees_of_freedom for risk in risks]),
            best=result,
        )
        if claim is not None:
            with claim.new_group() as group:
                write_tuning(group, tuning)
            tuning.best = reopened(result, claim.location / "best")
        return tuning


def _check_grid(lams: Any) -> list[float] | None:
    if lams is None:
        return None
    grid = np.atleast_1d(np.asarray(lams, dtype=object))
    if grid.ndim != 1 or not grid.size or np.ndim(lams) == 0:
        raise InputError("lams must be a list of penalties, or None to find a range from the data.")
    return sorted({check_lam(lam) for lam in grid})


def _warn_about_curve(session: Session, sweep: Sweep, best: float) -> None:
    points = sweep.points
    if stopped := [
        f"{lam:g}" for lam in sorted(points) if lam != best and not points[lam].converged
    ]:
        session.note(
            ConvergenceWarning(
                f"The fits at lam={', '.join(stopped)} did not converge, so their risks are "
                "unreliable. Raise max_iter, or use standardize=True."
            )
        )
    if len(points) > 1 and best > 0 and best in (min(points), max(points)):
        side, advice = "smallest", "Try smaller ones"
        if best == max(points):
            side, advice = (
                "largest",
                "Try larger ones; if they do no better, X predicts little of y",
            )
        session.note(
            DacvWarning(
                f"The best lam, {best:g}, is at the edge: it is the {side} tried. {advice}."
            )
        )
