"""Leave-one-out cross-validation at one penalty."""

import inspect
import os
from collections.abc import Iterable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, Literal

from dacv._api.options import (
    check_folding,
    check_given_fit,
    check_method,
    check_model,
    check_penalties,
    check_standard_errors,
    with_l1,
    with_terms,
)
from dacv._data.options import ReadOptions
from dacv._engine.reading import open_input
from dacv._results.loading import reopened
from dacv._results.result import Result
from dacv._results.storage.writing import claim_output, write_result
from dacv._results.values.result import ResultValues
from dacv._session import lasso, ridge
from dacv._session.preparation import open_session
from dacv._session.request import Request
from dacv._session.size import with_any_size
from dacv._session.starts import EarlierFit


def loo(
    X: Any,
    y: Any = None,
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
    size: float | Literal["auto"] | None = None,
    positive: Any = None,
    coef: Any = None,
    intercept: Any = None,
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
) -> Result:
    """Estimate and bound every row's leave-one-out prediction, from one fit.

    The model minimises the weighted mean of the family's negative log-likelihood plus
    ``lam / 2 * |coef|**2``, or with `l1_ratio` an elastic net. The work runs on the current Dask
    client if there is one, and otherwise on this process's threads.

    Parameters
    ----------
    X : array-like, path or URL
        A NumPy, SciPy sparse, Dask, Zarr or xarray array; a table or data frame; an AnnData
        object; a store, file, folder or pattern; or what :func:`open_data` returns.
    y : array-like or str, optional
        The response, or the name of its array or column in `X`. A store's own ``y`` by default.
        For the logistic family: two classes, or proportions with their trials as weights. For the
        multinomial: any labels. For the gaussian: also a matrix or a list of names, of responses
        that share X.
    family : str
        The likelihood: "gaussian", "logistic" or "multinomial"; or, with a log link, "poisson",
        "gamma", "tweedie" or "negative_binomial".
    lam : float or dict
        The penalty. With W the sum of the weights, scikit-learn's ``C`` is ``1 / (lam * W)``,
        ``Ridge``'s ``alpha`` is ``lam * W``, and ``PoissonRegressor``'s is ``lam``. With `blocks`
        or a formula, a dict gives each penalty by its name, as :func:`tune` does, and one number
        serves them all. Only a formula without penalties needs none.
    l1_ratio : float, default 0
        The penalty is ``lam * (l1_ratio * sum(|coef|) + (1 - l1_ratio) / 2 * sum(coef**2))``: 0 is
        ridge, and 1 the lasso. Above 0, rows get no bounds, `rank` limits the columns that a step
        works on, and more than 64 `groups` need `folds`.
    fit_intercept : bool, default True
        Whether the model has an intercept. It is not penalised.
    standardize : bool or "numeric", default False
        Whether to penalise the coefficients of columns scaled to unit weighted variance. With
        "numeric", columns of zeros and ones keep their scale, so that rare levels are shrunk most.
    penalty_factor : array-like or dict, optional
        What each column's penalty is multiplied by: 0 leaves it unpenalised, and infinity leaves it
        out. A dict gives factors by name or position, and the other columns have 1. The factors are
        never rescaled. If no level of an encoded column has a penalty, the first is the base.
    blocks : array-like or dict, optional
        A label for each column, or a dict from labels to columns, by name or position. Each block
        has a penalty of its own, and any columns that a dict does not list form the block "rest".
    formula : str, optional
        For a table, such as ``"claims ~ s(age) + fuel + (1|postcode)"``. Plain terms have no
        penalty. Smooths ``s``, ``te`` and ``ti``, random effects ``(1|g)`` and ``(0 + x|g)``, and
        ``ridge(a, b)`` have their own. `standardize` applies only within ``ridge``.
    sample_weight, offset : array-like or str, optional
        Each row's weight, and a term added to its linear predictor. A store's arrays of these
        names by default.
    groups : array-like or str, optional
        Each row's label, of any type, or the name of its array or column. Each group is left out
        whole, and is one draw for the standard error. Few or large groups are refitted exactly.
    folds : int, optional
        For exact K-fold validation: of rows, stratified for classes, or of whole `groups`.
    time : array-like or str, optional
        Numbers or dates, in any order. They are cut into ``folds + 1`` blocks of about equal rows,
        and each but the first is predicted by a fit to earlier rows only.
    gap : float, str or timedelta, default 0
        A block trains only on rows that are more than this before its start. In the unit of the
        times, or a duration such as "7D".
    power : float, optional
        The tweedie family's power, between 1 and 2.
    size : float or "auto", optional
        The negative binomial's size: its variance is ``mean + mean**2 / size``. "auto" finds the
        size that makes y likeliest under the left-out predictions, which takes about three fits.
    positive : label, optional
        The class that a logistic model counts as 1, against all the others. By default the
        greater of two.
    coef : array-like, optional
        Coefficients fitted elsewhere, on the scale of `X`. They are used as they are. With classes
        or responses, a row for each.
    intercept : float or array-like, optional
        The intercept that goes with `coef`.
    standard_errors : bool or list, optional
        Whether :meth:`Result.coefficients` and :meth:`Result.effect` have standard errors, or the
        columns or terms that have. By default a formula's do, apart from any term that is too
        large. They follow what is left out, and allow for overdispersion and for the penalty. On
        a sketch each column takes a solve, so list them. There are none with `l1_ratio`.
    approx : {"ns", "ij"}, default "ns"
        The Newton step, or the cruder infinitesimal jackknife.
    hessian : {"auto", "sketch", "nystrom", "full", "gram"}, default "auto"
        The route to the Hessian. "auto" takes the cheapest that fits in memory.
    rank : int, optional
        The rank of a sketch. Probes are added until the risk's error from sketching is under a
        fifth of its standard error. By default the rank grows too, where that is cheaper.
    refit : int or "auto", default 0
        How many of the rows that widen the risk's bounds most to replace by exact refits. "auto"
        refits the fewest that certify the risk, if that costs about a fit, and any row whose own
        unproved step is most of the risk. With `groups`, this and `audit` count groups.
    audit : int or "auto", default 0
        How many random rows to refit for a confidence interval on the exact risk. "auto" audits
        unless the bounds certify the risk, and adds rows until its verdict is settled.
    seed : int, default 0
        Seeds the sketch, the probes, the audit and the folds.
    max_iter : int, default 500
        The most steps, of one pass each, that a fit may take.
    output : str or path-like, optional
        A Zarr path or URL for the result. Work is checkpointed beside it, and the same call
        continues from there after a kill.
    overwrite : bool, default False
        Whether to replace a result that is already at `output`.
    storage_options : dict, optional
        Passed to fsspec for every URL.
    row_id : array-like, str or False, optional
        Names for the rows, or the name of their column, which is then no feature. They index
        every per-row output. By default any names that `X` has are kept as a column; False keeps
        none.
    exposure, matrix, drop, one_hot, missing, scratch
        As for :func:`open_data`.
    format, encoding, delimiter, decimal, header_row, sheet
        As for :func:`open_data`.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the data or the settings cannot be used, or the job cannot fit in memory.
    RunError
        If the cluster or the storage fails.

    Examples
    --------
    >>> result = dacv.loo("data.zarr", family="logistic", lam=1e-3)  # doctest: +SKIP
    >>> result.risk, result.risk_bounds  # doctest: +SKIP
    """
    return _loo(SimpleNamespace(**locals()), None)


def loo_from(earlier: ResultValues, X: Any, y: Any = None, **options: Any) -> Result:
    """`loo`, with its fit started from the coefficients of an earlier result if they suit."""
    arguments = inspect.signature(loo).bind(X, y, **options)
    arguments.apply_defaults()
    return _loo(SimpleNamespace(**arguments.arguments), EarlierFit(earlier))


def _loo(call: SimpleNamespace, earlier: EarlierFit | None) -> Result:
    reading = ReadOptions.of(vars(call), requires_y=True)
    model = check_model(
        call.family, call.power, call.size, call.fit_intercept, call.standardize, call.positive
    )
    method = check_method(
        call.approx, call.hessian, call.rank, call.refit, call.audit, call.seed, call.max_iter
    )
    if not isinstance(call.lam, Mapping | None):
        check_penalties(call.lam, model)  # before a large table is read
    data = open_input(call.X, reading)
    model = with_terms(model, call.penalty_factor, call.blocks, data)
    model = with_l1(model, call.l1_ratio, method, data)
    lam = check_penalties(call.lam, model)
    folding = check_folding(call.folds, call.gap, model, method, data)
    given = None if earlier else check_given_fit(call.coef, call.intercept, model, data)
    errors = check_standard_errors(call.standard_errors, model)
    request = Request.at(model, method, folding, lam, given, errors)
    claim = claim_output(call.output, call.overwrite, call.storage_options)

    with open_session(data, request, claim) as session:
        validate = (lasso if model.l1_ratio else ridge).validate
        result: Result = with_any_size(session, partial(validate, given=given, earlier=earlier))
        if claim is None:
            return result
        write_result(claim, result)
        return reopened(result, claim.location)
