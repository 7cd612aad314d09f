"""Exact leave-one-out predictors for chosen rows."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from dacv._api.options import (
    check_folding,
    check_given_fit,
    check_method,
    check_model,
    check_penalties,
    with_l1,
    with_terms,
)
from dacv._data.options import ReadOptions
from dacv._engine.reading import open_input
from dacv._errors import InputError
from dacv._math.outputs import per_row
from dacv._math.types import Array
from dacv._session import lasso, ridge
from dacv._session.preparation import open_session
from dacv._session.request import Request


def exact_loo(
    X: Any,
    y: Any = None,
    rows: Any = None,
    *,
    family: str,
    lam: float | Mapping[Any, float] | None = None,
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
    size: float | None = None,
    positive: Any = None,
    coef: Any = None,
    intercept: Any = None,
    hessian: str = "auto",
    rank: int | None = None,
    seed: int = 0,
    max_iter: int = 500,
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
) -> Array:
    """Refit the model without each of some rows, and predict that row.

    The refits share their passes over X, so dozens cost few more passes than one. Each runs until
    its predictor is certified to 2e-7 (for the gaussian family, of the typical residual), and a
    :class:`ConvergenceWarning` tells of any that could not be certified to 1e-5. With
    `l1_ratio` nothing is certified, and each runs until it is optimal over all the columns.

    Parameters
    ----------
    X, y
        As for :func:`loo`.
    rows : array-like of int or bool
        The rows to leave out, one at a time: their numbers, or a mask.
    family, lam, fit_intercept, standardize, sample_weight, offset, power, size, positive
        As for :func:`loo`.
    l1_ratio, penalty_factor, blocks, formula
        As for :func:`loo`.
    groups, folds, time, gap
        As for :func:`loo`. Each row is then left out with its group, fold or block.
    coef, intercept : optional
        A fit to start from. The answer does not depend on it.
    hessian, rank, seed, max_iter, storage_options
        As for :func:`loo`. The route affects only the cost.
    row_id
        As for :func:`loo`. Its column is no feature, and `rows` are still positions.
    exposure, matrix, drop, one_hot, missing, scratch
        As for :func:`open_data`.
    format, encoding, delimiter, decimal, header_row, sheet
        As for :func:`open_data`.

    Returns
    -------
    numpy.ndarray
        The linear predictors, offsets included, in the order of `rows`. With classes or
        responses, a column for each.
    """
    reading = ReadOptions.of(locals(), requires_y=True)
    model = check_model(family, power, size, fit_intercept, standardize, positive)
    if model.estimates_size:
        raise InputError(
            'exact_loo needs the size as a number. dacv.loo estimates it with size="auto", and '
            'gives it as result.settings["size"].'
        )
    method = check_method("ns", hessian, rank, 0, 0, seed, max_iter)
    data = open_input(X, reading)
    model = with_l1(with_terms(model, penalty_factor, blocks, data), l1_ratio, method, data)
    penalties = check_penalties(lam, model)
    folding = check_folding(folds, gap, model, method, data)
    given = check_given_fit(coef, intercept, model, data)
    distinct, order = np.unique(_check_rows(rows, data.X.shape[0]), return_inverse=True)

    request = Request.at(model, method, folding, penalties, given)
    with open_session(data, request, None, needs_steps=False) as session:
        if not len(distinct):
            return np.zeros((0, *session.responses.family.outputs))
        refits = (lasso if model.l1_ratio else ridge).refit(session, given, distinct)
        is_dropped = session.missing.are_dropped(distinct, session.responses.table)
        return np.asarray(np.where(per_row(is_dropped, refits.eta), np.nan, refits.eta)[order])


def _check_rows(rows: Any, n_rows: int) -> Array:
    numbers = np.atleast_1d(np.asarray(rows))
    if numbers.dtype == bool and numbers.shape == (n_rows,):
        return np.flatnonzero(numbers)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError("rows must be a list of row numbers, or a mask with one value per row.")
    numbers = numbers.astype(np.int64)
    if (outside := (numbers < -n_rows) | (numbers >= n_rows)).any():
        raise InputError(f"X has {n_rows:,} rows, so there is no row {numbers[outside][0]}.")
    return np.asarray(numbers % n_rows)
