"""Choosing the penalty by leave-one-out risk."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Literal

import numpy as np

from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.race import Race
from dacv._algorithm.tuning.search import over_grid, search
from dacv._algorithm.tuning.targets import choose_penalties, evaluate_targets
from dacv._api.assemble import assemble
from dacv._api.options import Method, Model, Request, Validation, check_lam, flag
from dacv._api.session import Session, open_session
from dacv._api.verify import verify
from dacv._data.dataset import Dataset
from dacv._data.options import ReadOptions
from dacv._engine.reading import open_input
from dacv._errors import ConvergenceWarning, DacvWarning, InputError
from dacv._results.loading import reopened
from dacv._results.result import Result
from dacv._results.storage.writing import claim_output, write_tuning
from dacv._results.tuning import Tuning


def tune(
    X: Any,
    y: Any = None,
    *,
    family: str,
    lams: Any = None,
    per_target: bool = False,
    fit_intercept: bool = True,
    standardize: bool = False,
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
    more than a fifth of the risk's standard error. The risk at the chosen penalty is a little
    optimistic, because the penalty was chosen to make it small.

    Parameters
    ----------
    X, y, family
        As for :func:`loo`.
    lams : array-like, optional
        The penalties to try. By default dacv goes down a decade at a time until the risk has
        risen or gone flat, or fits stop converging, and then fills in around the minimum.
    per_target : bool, default False
        Whether each of several responses gets its own penalty. ``lam`` is then an array.
    fit_intercept, standardize, sample_weight, offset, power, size, positive, approx, hessian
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
        or if the choice could not be settled.
    """
    reading = ReadOptions.of(locals(), requires_y=True)
    model = Model.check(family, power, size, fit_intercept, standardize, positive)
    method = Method.check(approx, hessian, rank, refit, audit, seed, max_iter)
    grid = _check_grid(lams)
    data = open_input(X, reading)
    validation = Validation.check(folds, gap, model, method, data)
    per_target = _check_per_target(per_target, method, data)
    claim = claim_output(output, overwrite, storage_options)

    with open_session(data, Request(model, method, validation, {"lams": grid}), claim) as session:
        curve = Curve(session.job, session.workspace.unpenalised, session.checkpoint)
        stopped = session.run(over_grid(curve, grid) if grid else search(curve, per_target))
        result = _each_target(session, curve) if per_target else _winner(session, curve, stopped)

        tried = sorted(curve.points)
        risks = [curve.points[lam].risk for lam in tried]
        tuning = Tuning(
            lams=np.array(tried),
            risks=np.array([risk.value for risk in risks]),
            risk_ses=np.array([risk.standard_error for risk in risks]),
            train_risks=np.array([risk.training for risk in risks]),
            effective_dfs=np.array([risk.degrees_of_freedom for risk in risks]),
            sketch_errors=np.array([curve.points[lam].error for lam in tried]),
            best=result,
            stopped=stopped,
            target_risks=curve.target_risks() if data.n_targets else None,
        )
        if claim is not None:
            write_tuning(claim, tuning)
            tuning.best = reopened(result, claim.location / "best")
        return tuning


def _winner(session: Session, curve: Curve, stopped: str | None) -> Result:
    race = Race(curve, finish=partial(verify, session.request.method))
    best, audited = session.run(race.run())
    session.notes.add(*_troubles(curve, race, stopped))
    return assemble(session, best, audited)


def _each_target(session: Session, curve: Curve) -> Result:
    lams = choose_penalties(curve)
    best = session.run(evaluate_targets(curve, lams))
    session.notes.add(*_unconverged(curve, set(lams.tolist())))
    # Among many responses, some are rightly best served by the greatest penalty there is.
    if (
        len(curve.points) > 1
        and session.request.penalties["lams"]
        and (count := (lams == (min(curve.points) or -1)).sum())
    ):
        session.notes.add(
            DacvWarning(
                f"For {count:,} of {len(lams):,} responses the best lam, {lams.min():g}, is at the "
                "edge: it is the smallest tried. Try smaller ones."
            )
        )
    return assemble(session, best, None, lams=lams)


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


def _listed(lams: list[float]) -> str:
    return ", ".join(f"{lam:g}" for lam in sorted(lams))


def _unconverged(curve: Curve, chosen: set[float]) -> Iterator[DacvWarning]:
    points = curve.points
    if unconverged := [lam for lam in points.keys() - chosen if not points[lam].fit.converged]:
        yield ConvergenceWarning(
            f"The fits at lam={_listed(unconverged)} did not converge, so their risks are "
            "unreliable and they could not be chosen. Raise max_iter, or use standardize=True."
        )


def _troubles(curve: Curve, race: Race[Any], stopped: str | None) -> Iterator[DacvWarning]:
    points, best = curve.points, curve.best_lam
    yield from _unconverged(curve, {best})
    if unsettled := race.unsettled():
        yield DacvWarning(
            f"The error from sketching is too large to rule out lam={_listed(unsettled)} against "
            f"the choice of {best:g}. Pass a higher rank, or use an exact route."
        )
    # Where the curve has gone flat, a smaller penalty changes nothing.
    at_edge = best == max(points) or (best == min(points) and stopped != "flat")
    if len(points) > 1 and best > 0 and at_edge:
        side, advice = "smallest", "Try smaller ones"
        if best == max(points):
            side, advice = (
                "largest",
                "Try larger ones; if they do no better, X predicts little of y",
            )
        yield DacvWarning(
            f"The best lam, {best:g}, is at the edge: it is the {side} tried. {advice}."
        )
