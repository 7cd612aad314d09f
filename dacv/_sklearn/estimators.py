"""Estimators that choose their penalty by leave-one-out risk."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from dacv._errors import InputError
from dacv._sklearn.inputs import Labels, in_step, with_class_weights
from dacv._sklearn.tuned import DOCUMENTATION, L1_RATIO, TERMS, TunedByLOO, is_lazy


class _Regressor(RegressorMixin, TunedByLOO):  # type: ignore[misc]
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
    __doc__ = "Ridge regression, tuned by leave-one-out error." + DOCUMENTATION.format(
        "\n    per_target : bool, default False\n"
        "        Whether each of several responses gets its own penalty." + TERMS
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
        standard_errors: Any = None,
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
            standard_errors=standard_errors,
        )
        self.per_target = per_target
        del self.l1_ratio  # it is no parameter of a ridge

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


class ElasticNetLOO(_Regressor):
    __doc__ = "The lasso or an elastic net, tuned by leave-one-out error." + DOCUMENTATION.format(
        L1_RATIO.format(0.5)
    )
    _family = "gaussian"

    def __init__(
        self,
        lams: Any = None,
        *,
        l1_ratio: float = 0.5,
        folds: int | None = None,
        gap: Any = None,
        fit_intercept: bool = True,
        standardize: bool | str = False,
        penalty_factor: Any = None,
        hessian: str = "auto",
        rank: int | None = None,
        refit: int | str = 0,
        audit: int | str = 0,
        seed: int = 0,
        max_iter: int = 500,
        standard_errors: Any = None,
    ) -> None:
        super().__init__(
            lams,
            l1_ratio=l1_ratio,
            folds=folds,
            gap=gap,
            fit_intercept=fit_intercept,
            standardize=standardize,
            penalty_factor=penalty_factor,
            hessian=hessian,
            rank=rank,
            refit=refit,
            audit=audit,
            seed=seed,
            max_iter=max_iter,
            standard_errors=standard_errors,
        )
        del self.blocks, self.formula  # they cannot go with an L1 part


class PoissonRegressorLOO(_Regressor):
    __doc__ = "Poisson regression, tuned by leave-one-out deviance." + DOCUMENTATION.format(
        L1_RATIO.format(0) + TERMS
    )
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


class LogisticRegressionLOO(ClassifierMixin, TunedByLOO):  # type: ignore[misc]
    __doc__ = (
        "Logistic regression, multinomial for over two classes, tuned by leave-one-out log loss."
        + DOCUMENTATION.format(
            '\n    class_weight : dict or "balanced", optional\n'
            "        Multiplies the weights, in the fit and in the risk."
            + L1_RATIO.format(0)
            + TERMS
        )
    )
    _family = "logistic"

    def __init__(
        self,
        lams: Any = None,
        *,
        class_weight: Any = None,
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
        super().__init__(
            lams,
            l1_ratio=l1_ratio,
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
            standard_errors=standard_errors,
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
        if not is_lazy(linear):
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
