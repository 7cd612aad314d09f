"""Choosing the penalty by leave-one-out risk."""

import os
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from dacv._algorithm.tuning.choice import choose
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.search import over_grid, search
from dacv._algorithm.tuning.stopping import Stop
from dacv._algorithm.tuning.targets import choose_penalties, evaluate_targets
from dacv._api.options import check_folding, check_lam, check_method, check_model, flag
from dacv._data.dataset import Dataset
from dacv._data.options import ReadOptions
from dacv._engine.reading import open_input
from dacv._errors import InputError
from dacv._results.loading import reopened
from dacv._results.result import Result
from dacv._results.storage.writing import claim_output, write_tuning
from dacv._results.tuning import Tuning
from dacv._session.assemble import assemble
from dacv._session.doubts import doubts_about_choice, doubts_about_targets
from dacv._session.request import Method, Request
from dacv._session.session import Session, open_session


def tune(
    X: Any,
    y: Any = None,
    *,
    family: str,
    lams: Any = None,
    per_target: bool = False,
    fit_intercept: bool = True,
    standardize: bool | Literal["numeric"] = False,
    penalty_factor: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    folds: int | None = None,
    time: Any = None,
    gap: Any = 0,
    power: float | None = None,
    size: float | None = None,
    positive: Any = None,
    approx: Literal["ns", "ij"] = "ns",
    hessian: str = "auto",
    rank: int | None = None,
    refit: int | Literal["auto"] = 0,
    audit: int | Literal["auto"] = 0,
    seed: int = 0,
    max_iter: int = 500,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    row_id: Any = None,
    matrix: str | None = None,
    drop: str | Iterable[str] | None = None,
    one_hot: bool | str | Iterable[str] = False,
    missing: Literal["error", "drop", "indicator"] | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    storage_options: dict[str, Any] | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> Tuning:
    """Find the penalty with the least leave-one-out risk.

    The fits share their passes over X and start from one another. With a sketch, every penalty is
    measured roughly, and the contenders are refined until a wrong choice between them cannot cost
    more than a fifth of the risk's standard error. Where the Newton step is biased enough to change
    the choice, a sample of rows is refitted at each contender, and the corrected risks decide. The
    risk at the chosen penalty is a little optimistic, because it was chosen to be small.

    Parameters
    ----------
    X, y, family
        As for :func:`loo`.
    lams : array-like, optional
        The penalties to try. By default dacv goes down a decade at a time until the risk has
        stopped falling and the model has nothing left to gain, and then fills in around the
        minimum.
    per_target : bool, default False
        Whether each of several responses gets its own penalty. ``lam`` is then an array.
    fit_intercept, standardize, sample_weight, offset, power, size, positive, approx, hessian
        As for :func:`loo`.
    penalty_factor
        As for :func:`loo`.
    groups, folds, time, gap
        As for :func:`loo`. Every penalty is judged on the same groups or folds.
    rank, refit, audit
        As for :func:`loo`. Refits and the audit are for the best penalty.
    seed, max_iter, output, overwrite, storage_options
        As for :func:`loo`.
    row_id
        As for :func:`loo`.
    exposure, matrix, drop, one_hot, missing, scratch
        As for :func:`open_data`.
    format, encoding, delimiter, decimal, header_row, sheet
        As for :func:`open_data`.

    Returns
    -------
    Tuning

    Warns
    -----
    DacvWarning
        If the best penalty is the least or the greatest that was tried, if a fit did not converge,
        if rounding cut the search short, or if the choice could not be settled.
    """
    reading = ReadOptions.of(locals(), requires_y=True)
    model = check_model(locals())
    method = check_method(approx, hessian, rank, refit, audit, seed, max_iter)
    grid = _check_grid(lams)
    data = open_input(X, reading)
    folding = check_folding(folds, gap, model, method, data)
    per_target = _check_per_target(per_target, method, data)
    claim = claim_output(output, overwrite, storage_options)

    with open_session(data, Request(model, method, folding, {"lams": grid}), claim) as session:
        curve = Curve(session.job, session.workspace.unpenalised, session.checkpoint)
        stop = session.run(over_grid(curve, grid) if grid else search(curve, per_target))
        result, corrected = (_each_target if per_target else _winner)(session, curve, stop)
        tuning = _as_tuning(curve, stop, result, corrected)
        if claim is not None:
            write_tuning(claim, tuning)
            tuning.best = reopened(result, claim.location / "best")
        return tuning


def _winner(session: Session, curve: Curve, stop: Stop | None) -> tuple[Result, dict[float, float]]:
    """With the corrected risks of any penalties whose bias was measured."""
    choice = session.run(choose(curve, session.verify, may_add=stop is not None))
    best, corrected = choice.evaluation, choice.corrected_risks
    session.notes.add(*doubts_about_choice(session, curve, stop, choice))
    correction = None
    if corrected:
        correction = corrected[best.problem.lam] - best.risk.value, choice.correction_error
    return assemble(session, best, choice.audited, correction=correction), corrected


def _each_target(
    session: Session, curve: Curve, stop: Stop | None
) -> tuple[Result, dict[float, float]]:
    lams = choose_penalties(curve)
    best = session.run(evaluate_targets(curve, lams))
    session.notes.add(*doubts_about_targets(session, curve, stop, lams))
    return assemble(session, best, None, lams=lams), {}


def _as_tuning(
    curve: Curve, stop: Stop | None, best: Result, corrected: dict[float, float]
) -> Tuning:
    lams = sorted(curve.points)
    points = [curve.points[lam] for lam in lams]
    centre = curve.points[curve.best_lam if np.ndim(best.lam) else best.lam]
    return Tuning(
        lams=np.array(lams),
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


def _check_per_target(per_target: Any, method: Method, data: Dataset) -> bool:
    if not flag("per_target", per_target) or not data.n_targets:
        return False
    if method.refit not in (0, "auto") or method.audit not in (0, "auto"):
        raise InputError(
            "refit and audit are for one penalty, and per_target gives many. Leave them out: the "
            "exact routes need neither."
        )
    return True


def _check_grid(lams: Any) -> list[float] | None:
    if lams is None:
        return None
    grid = np.atleast_1d(np.asarray(lams, dtype=object))
    if grid.ndim != 1 or not grid.size or np.ndim(lams) == 0:
        raise InputError("lams must be a list of penalties, or None to find a range from the data.")
    return sorted({check_lam(lam) for lam in grid})
