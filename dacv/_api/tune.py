"""Choosing the penalty by leave-one-out risk."""

import os
from collections.abc import Iterable
from functools import partial
from typing import Any, Literal

import numpy as np

from dacv._api.options import (
    check_folding,
    check_l1_penalties,
    check_lam,
    check_method,
    check_model,
    check_standard_errors,
    flag,
    with_l1,
    with_terms,
)
from dacv._data.dataset import Dataset
from dacv._data.options import ReadOptions
from dacv._engine.reading import open_input
from dacv._errors import InputError
from dacv._results.loading import reopened
from dacv._results.storage.writing import claim_output, write_tuning
from dacv._results.tuning import Tuning
from dacv._session import lasso
from dacv._session.preparation import open_session
from dacv._session.request import Request
from dacv._session.size import with_any_size
from dacv._session.tuning import tuned


def tune(
    X: Any,
    y: Any = None,
    *,
    family: str,
    lams: Any = None,
    per_target: bool = False,
    l1_ratio: float = 0.0,
    fit_intercept: bool = True,
    standardize: bool | Literal["numeric"] = False,
    penalty_factor: Any = None,
    blocks: Any = None,
    formula: str | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    folds: int | None = None,
    time: Any = None,
    gap: Any = 0,
    power: float | None = None,
    size: float | Literal["auto"] | None = None,
    positive: Any = None,
    standard_errors: Any = None,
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
    l1_ratio
        As for :func:`loo`. Above 0, the search starts where the first column enters, takes six
        penalties to a decade, and keeps the coefficients of each.
    fit_intercept, standardize, sample_weight, offset, power, size, positive, approx, hessian
        As for :func:`loo`.
    penalty_factor, standard_errors
        As for :func:`loo`.
    blocks, formula
        As for :func:`loo`. All their penalties are tuned together, by the gradient of the risk.
        `lams` are then the common multiples of those at which the curve is measured.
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
    model = check_model(family, power, size, fit_intercept, standardize, positive)
    method = check_method(approx, hessian, rank, refit, audit, seed, max_iter)
    grid = check_grid(lams)
    data = open_input(X, reading)
    model = with_l1(with_terms(model, penalty_factor, blocks, data), l1_ratio, method, data)
    check_l1_penalties(grid or [], model)
    folding = check_folding(folds, gap, model, method, data)
    request = Request(
        model, method, folding, {"lams": grid}, check_standard_errors(standard_errors, model)
    )
    per_target = _check_per_target(per_target, request, data)
    claim = claim_output(output, overwrite, storage_options)

    with open_session(data, request, claim) as session:
        search = lasso.tuned if model.l1_ratio else partial(tuned, per_target=per_target)
        tuning = with_any_size(session, partial(search, grid=grid))
        if claim is not None:
            write_tuning(claim, tuning)
            tuning.best = reopened(tuning.best, claim.location / "best")
        return tuning


def _check_per_target(per_target: Any, request: Request, data: Dataset) -> bool:
    model, method = request.model, request.method
    if not flag("per_target", per_target) or not data.n_targets:
        return False
    if model.has_terms:
        raise InputError(
            "per_target cannot go with blocks or a formula. Fit one response at a time."
        )
    if request.standard_errors:
        raise InputError(
            "standard_errors are for one penalty, and per_target gives many. Fit one response at "
            "a time, or leave per_target out."
        )
    if method.refit not in (0, "auto") or method.audit not in (0, "auto"):
        raise InputError(
            "refit and audit are for one penalty, and per_target gives many. Leave them out: the "
            "exact routes need neither."
        )
    return True


def check_grid(lams: Any) -> list[float] | None:
    if lams is None:
        return None
    grid = np.atleast_1d(np.asarray(lams, dtype=object))
    if grid.ndim != 1 or not grid.size or np.ndim(lams) == 0:
        raise InputError("lams must be a list of penalties, or None to find a range from the data.")
    return sorted({check_lam(lam) for lam in grid})
