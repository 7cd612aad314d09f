"""Estimators that choose their penalty by leave-one-out risk."""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from dacv._api.data import open_data
from dacv._api.tune import tune
from dacv._errors import InputError
from dacv._sklearn.inputs import Labels, in_step, row_weights, with_class_weights, without_response

_DOCUMENTATION = """

    Parameters
    ----------
    lams : array-like, optional
        The penalties to try, on the scale of :func:`dacv.loo`. By default a range is found from
        the data.{}
    folds, gap, fit_intercept, standardize, hessian, rank, refit, audit, seed, max_iter
        As for :func:`dacv.loo`.
    penalty_factor, blocks, formula
        As for :func:`dacv.loo`. With a formula X is a data frame, and y takes the place of anything
        to the left of the tilde.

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


def _is_lazy(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and type(X).__module__.startswith("dask")


class _TunedByLOO(BaseEstimator):  # type: ignore[misc]
    _family: ClassVar[str]
    # Earlier pickles lack these.
    folds: int | None = None
    gap: Any = None
    penalty_factor: Any = None
    blocks: Any = None
    formula: str | None = None

    def __init__(
        self,
        lams: Any = None,
        *,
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
    ) -> None:
        self.lams = lams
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, **rules: Any) -> tuple[Any, Any]:
        if self.formula is not None and not _is_lazy(X):  # it may hold text, which dacv checks
            validate_data(self, X, skip_check_array=True)
            return X, y
        if _is_lazy(X):  # scikit-learn's checks would load it; dacv's own run as it streams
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
            names, per_row = None, per_row | without_response(self.formula, X)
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
        if _is_lazy(X):
            self._check_columns(X, reset=False)
            return self.result_.predict(X, linear=True)
        if self.formula is not None:
            return self.result_.predict(X, linear=True).compute()
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return (
            X @ (self.coef_.T if self.result_.coef.ndim == 2 else np.ravel(self.coef_))
            + self.intercept_
        )


class _Regressor(RegressorMixin, _TunedByLOO):  # type: ignore[misc]
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        time: Any = None,
        row_id: Any = None,
    ) -> Self:
        """Choose the penalty, and fit the model with it.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        y, sample_weight : array-like of shape (n_samples,)
            For :class:`RidgeLOO`, y may also be (n_samples, n_targets).
        groups : array-like of shape (n_samples,), optional
            Labels. The penalty is chosen by leaving out whole groups.
        time : array-like of shape (n_samples,), optional
            Numbers or dates. The penalty is chosen by predicting ``folds`` blocks from their past.
        row_id : array-like of shape (n_samples,), optional
            The rows' names, which index the per-row values of ``result_``.

        Returns
        -------
        self
        """
        labels = Labels.of(X, y, row_id=row_id)
        X, y = self._checked(X, y, y_numeric=True)
        X, y, sample_weight, more = in_step(
            X, y, sample_weight, groups=groups, time=time, row_id=row_id
        )
        self._tune(X, y, sample_weight, labels, **more)
        return self

    def predict(self, X: Any) -> Any:
        """Predict the mean response.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets)
        """
        linear = self._linear(X)
        return linear if self._family == "gaussian" else np.exp(linear)


class RidgeLOO(_Regressor):
    __doc__ = "Ridge regression, tuned by leave-one-out error." + _DOCUMENTATION.format(
        "\n    per_target : bool, default False\n"
        "        Whether each of several responses gets its own penalty."
    )
    _family = "gaussian"
    per_target = False  # which earlier pickles lack

    def __init__(
        self,
        lams: Any = None,
        *,
        per_target: bool = False,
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
    ) -> None:
        super().__init__(
            lams,
            folds=folds,
            gap=gap,
            fit_intercept=fit_intercept,
            standardize=standardize,
            penalty_factor=penalty_factor,
            blocks=blocks,
            formula=formula,
            hessian=hessian,
            rank=rank,
            refit=refit,
            audit=audit,
            seed=seed,
            max_iter=max_iter,
        )
        self.per_target = per_target

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _checked(self, X: Any, y: Any, **rules: Any) -> tuple[Any, Any]:
        X, values = super()._checked(X, y, multi_output=True, **rules)
        if hasattr(y, "columns") and len(y.columns) > 1:
            return X, y  # with its names
        return X, values.toarray() if sp.issparse(values) else values

    def _tune(self, X: Any, y: Any, sample_weight: Any, labels: Labels, **more: Any) -> None:
        is_several = np.ndim(y) == 2 and y.shape[1] > 1 if hasattr(y, "shape") else np.ndim(y) == 2
        super()._tune(
            X, y, sample_weight, labels, per_target=(is_several and self.per_target) or None, **more
        )


class PoissonRegressorLOO(_Regressor):
    __doc__ = "Poisson regression, tuned by leave-one-out deviance." + _DOCUMENTATION.format("")
    _family = "poisson"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give the share of the deviance that is explained, as ``PoissonRegressor`` does.

        Parameters
        ----------
        X, y, sample_weight
            As for :meth:`fit`.

        Returns
        -------
        float
        """
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))


class LogisticRegressionLOO(ClassifierMixin, _TunedByLOO):  # type: ignore[misc]
    __doc__ = (
        "Logistic regression, multinomial for over two classes, tuned by leave-one-out log loss."
        + _DOCUMENTATION.format(
            '\n    class_weight : dict or "balanced", optional\n'
            "        Multiplies the weights, in the fit and in the risk."
        )
    )
    _family = "logistic"

    def __init__(
        self,
        lams: Any = None,
        *,
        class_weight: Any = None,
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
    ) -> None:
        super().__init__(
            lams,
            folds=folds,
            gap=gap,
            fit_intercept=fit_intercept,
            standardize=standardize,
            penalty_factor=penalty_factor,
            blocks=blocks,
            formula=formula,
            hessian=hessian,
            rank=rank,
            refit=refit,
            audit=audit,
            seed=seed,
            max_iter=max_iter,
        )
        self.class_weight = class_weight

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        time: Any = None,
        row_id: Any = None,
    ) -> Self:
        """Choose the penalty, and fit the model with it.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        y, sample_weight : array-like of shape (n_samples,)
            Labels and weights. These are loaded, even from Dask arrays.
        groups : array-like of shape (n_samples,), optional
            Labels. The penalty is chosen by leaving out whole groups.
        time : array-like of shape (n_samples,), optional
            Numbers or dates. The penalty is chosen by predicting ``folds`` blocks from their past.
        row_id : array-like of shape (n_samples,), optional
            The rows' names, which index the per-row values of ``result_``.

        Returns
        -------
        self
        """
        labels = Labels.of(X, y, row_id=row_id)
        X, y = self._checked(X, y)
        X, y, sample_weight, more = in_step(
            X, y, sample_weight, groups=groups, time=time, row_id=row_id
        )
        y = np.asarray(y).reshape(-1)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise InputError("y has 1 class, and a classifier needs at least two. Check y.")
        weight = with_class_weights(self.class_weight, self.classes_, y, sample_weight)
        if len(self.classes_) > 2:
            self._tune(X, y, weight, labels, family="multinomial", **more)
            return self
        self._tune(X, y, weight, labels, positive=self.classes_[1], **more)
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any) -> Any:
        """Give the log odds of ``classes_[1]``, or with more than two classes a score for each.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_classes)
        """
        return self._linear(X)

    def _map(self, function: Any, X: Any) -> Any:
        linear = self._linear(X)
        if not _is_lazy(linear):
            return function(linear)
        meta = function(np.zeros((1, *linear.shape[1:])))[:0]
        axes: dict[int, Any] = {
            1: {"new_axis": 1, "chunks": (*linear.chunks, 2)},
            -1: {"drop_axis": 1},
        }
        return linear.map_blocks(function, meta=meta, **axes.get(meta.ndim - linear.ndim, {}))

    def predict(self, X: Any) -> Any:
        """Predict the likeliest class.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples,)
        """
        check_is_fitted(self)
        classes = self.classes_
        return self._map(
            lambda z: classes[z.argmax(axis=1) if z.ndim == 2 else (z > 0).astype(int)], X
        )

    def predict_proba(self, X: Any) -> Any:
        """Give the probability of each of ``classes_``.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples, n_classes)
        """
        return self._map(lambda z: softmax(z, 1) if z.ndim == 2 else expit(np.c_[-z, z]), X)

    def predict_log_proba(self, X: Any) -> Any:
        """Give the logarithms of :meth:`predict_proba`.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples, n_classes)
        """
        return self._map(lambda z: log_softmax(z, 1) if z.ndim == 2 else log_expit(np.c_[-z, z]), X)
