"""What all the estimators share: their parameters, and the way from X and y to a tuning."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from dacv._api.data import open_data
from dacv._api.tune import tune
from dacv._errors import InputError
from dacv._sklearn.inputs import Labels, formulas_response, row_weights, without_response

DOCUMENTATION = """

    Parameters
    ----------
    lams : array-like, optional
        The penalties to try, on the scale of :func:`dacv.loo`. By default a range is found from
        the data.{}
    folds, gap, fit_intercept, standardize, hessian, rank, refit, audit, seed, max_iter
        As for :func:`dacv.loo`.
    penalty_factor, standard_errors
        As for :func:`dacv.loo`.

    Attributes
    ----------
    coef_, intercept_
        The model at the best penalty, shaped as scikit-learn's own would be.
    lam_ : float
        The best penalty; with ``per_target``, an array; with blocks or a formula, a dict.
    result_ : dacv.Result
        Its cross-validated estimates and bounds.
    tuning_ : dacv.Tuning
        The whole curve.
    n_iter_ : int
        The passes over X that the fit took.

    Notes
    -----
    X may be dense, sparse or a Dask array. A Dask array is streamed, and gives Dask predictions.
    """
L1_RATIO = """
    l1_ratio : float, default {}
        The L1 share of the penalty: 0 for ridge, and 1 for the lasso."""
TERMS = """
    blocks, formula
        As for :func:`dacv.loo`. With a formula X is a data frame, and y takes the place of anything
        to the left of the tilde. If X has that column, and y differs from it, dacv warns."""


def is_lazy(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and type(X).__module__.startswith("dask")


class TunedByLOO(BaseEstimator):  # type: ignore[misc]
    _family: ClassVar[str]
    # Earlier pickles lack these.
    folds: int | None = None
    gap: Any = None
    penalty_factor: Any = None
    blocks: Any = None
    formula: str | None = None
    l1_ratio = 0.0
    standard_errors: Any = None

    def __init__(
        self,
        lams: Any = None,
        *,
        l1_ratio: float = 0.0,
        folds: int | None = None,
        gap: Any = None,
        fit_intercept: bool = True,
        standardize: bool | str = False,
        penalty_factor: Any = None,
        blocks: Any = None,
        formula: str | None = None,
        hessian: str = "auto",
        rank: int | None = None,
        refit: int | str = 0,
        audit: int | str = 0,
        seed: int = 0,
        max_iter: int = 500,
        standard_errors: Any = None,
    ) -> None:
        self.lams = lams
        self.l1_ratio = l1_ratio
        self.folds = folds
        self.gap = gap
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.penalty_factor = penalty_factor
        self.blocks = blocks
        self.formula = formula
        self.hessian = hessian
        self.rank = rank
        self.refit = refit
        self.audit = audit
        self.seed = seed
        self.max_iter = max_iter
        self.standard_errors = standard_errors

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, **rules: Any) -> tuple[Any, Any]:
        if self.formula is not None and y is None:
            y = formulas_response(self.formula, X)
        if self.formula is not None and not is_lazy(X):  # it may hold text, which dacv checks
            validate_data(self, X, skip_check_array=True)
            return X, y
        if is_lazy(X):  # scikit-learn's checks would load it; dacv's own run as it streams
            self._check_columns(X, reset=True)
            return X, y
        kinds = [np.float64, np.float32]
        checked = validate_data(
            self, X, y, accept_sparse="csr", dtype=kinds, ensure_min_samples=2, **rules
        )
        return checked[0], checked[1]

    def _check_columns(self, lazy: Any, reset: bool) -> None:
        stand_in = (
            lazy._meta_nonempty if hasattr(lazy, "columns") else np.empty((1, lazy.shape[-1]))
        )
        validate_data(self, stand_in, skip_check_array=True, reset=reset)

    def _tune(self, X: Any, y: Any, sample_weight: Any, labels: Labels, **more: Any) -> None:
        for name in ("groups", "time", "row_id"):
            if isinstance(more.get(name), str):
                raise InputError(
                    f"An estimator takes every column of X as a feature, so {name} cannot be the "
                    "name of one. Pass the values."
                )
        names = getattr(self, "feature_names_in_", None)
        per_row = {name: more.pop(name, None) for name in ("groups", "time", "row_id")}
        if self.formula is not None:
            names, per_row = None, per_row | without_response(self.formula, X, y, labels)
        data = open_data(X, y=y, sample_weight=row_weights(sample_weight, y), **per_row)
        data = labels.restore(data, None if names is None else names.tolist())
        options = {name: v for name, v in (self.get_params() | more).items() if v is not None}
        options.pop("class_weight", None)
        options.pop("formula", None)
        options.setdefault("family", self._family)
        self.tuning_ = path = tune(data, **options)
        self.result_, self.lam_, self.n_iter_ = path.best, path.lam, path.passes
        self.coef_: Any = self.result_.coef
        self.intercept_: Any = self.result_.intercept

    def _linear(self, X: Any) -> Any:
        check_is_fitted(self)
        if is_lazy(X):
            self._check_columns(X, reset=False)
            return self.result_.predict(X, linear=True)
        if self.formula is not None:
            return self.result_.predict(X, linear=True).compute()
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return (
            X @ (self.coef_.T if self.result_.coef.ndim == 2 else np.ravel(self.coef_))
            + self.intercept_
        )
