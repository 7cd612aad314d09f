"""The objectives of scikit-learn's linear models, and of dacv's own estimators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import linear_model

from dacv._sklearn.estimators import LogisticRegressionLOO, PoissonRegressorLOO, RidgeLOO
from dacv._sklearn.objective import Objective, cannot, has_l1, tweedie_family

_GAUSSIAN = {"family": "gaussian"}
_SUPPORTED = (
    "a LogisticRegression(CV), Ridge(CV), LinearRegression, PoissonRegressor, GammaRegressor, "
    "TweedieRegressor or glum model, or a Pipeline or a search that ends in one"
)


def _is_l1(model: Any, ratio: Any) -> bool:
    # scikit-learn 1.8 replaced LogisticRegression's `penalty` with l1_ratio, and an infinite C.
    penalty = getattr(model, "penalty", "deprecated")
    return penalty == "l1" or (penalty not in ("l2", None) and any(np.ravel(ratio)))


def _logistic(model: Any, C: float, l1_ratio: Any, is_tuned: bool = False) -> Objective:
    scheme, classes = getattr(model, "multi_class", None), model.classes_
    is_penalised = getattr(model, "penalty", "deprecated") is not None and np.isfinite(C)
    if is_penalised and _is_l1(model, l1_ratio):
        raise has_l1(model, "Fit it with a pure L2 penalty")
    if len(classes) > 2 and (scheme == "ovr" or model.solver == "liblinear"):
        raise cannot(
            model, "it fits each class against the rest. Use the default solver and multi_class"
        )
    if len(classes) == 2 and scheme == "multinomial":
        raise cannot(model, "it is multinomial with two classes. Leave multi_class out")
    if is_penalised and model.solver == "liblinear" and model.fit_intercept:
        raise cannot(model, "liblinear penalises the intercept. Fit it with another solver")
    alpha = 1 / float(C) if is_penalised else 0.0
    return Objective(_class_family(classes), alpha, is_on_sum=True, is_tuned=is_tuned)


def _class_family(classes: Any) -> dict[str, Any]:
    if len(classes) == 2:
        return {"family": "logistic", "positive": classes[1]}
    return {"family": "multinomial"}


def _logistic_cv(model: Any) -> Objective:
    objective = _logistic(model, np.max(model.C_), model.l1_ratio_, is_tuned=True)
    if not model.refit:
        raise cannot(model, "its coefficients are a mean over folds. Fit it with refit=True")
    return objective


def _one_alpha(model: Any, alpha: Any) -> float:
    if np.ptp(alpha):
        raise cannot(
            model, "it has an alpha for each target. Use one, or RidgeLOO(per_target=True).result_"
        )
    return float(np.max(alpha))


def _least_squares(model: Any, alpha: Any, is_tuned: bool = False) -> Objective:
    if getattr(model, "positive", False):
        raise cannot(model, "its coefficients are constrained. Fit it with positive=False")
    return Objective(_GAUSSIAN, _one_alpha(model, alpha), is_on_sum=True, is_tuned=is_tuned)


def _tweedie(model: Any) -> Objective:
    link = model.link if model.link != "auto" else "log" if model.power > 0 else "identity"
    return Objective(tweedie_family(model, model.power, link), model.alpha)


def _own(model: Any) -> Objective:
    classes = getattr(model, "classes_", None)
    family = {"family": model.result_.family} if classes is None else _class_family(classes)
    if isinstance(model.lam_, dict):
        raise cannot(
            model, "it has a penalty for each term. Its result_ is that validation already"
        )
    keywords = {"standardize": model.standardize, "penalty_factor": model.penalty_factor}
    return Objective(family | keywords, _one_alpha(model, model.lam_), is_tuned=True)


#: By exact class, since a subclass may minimise anything.
_READERS: dict[type, Callable[[Any], Objective]] = {
    linear_model.LogisticRegression: lambda model: _logistic(model, model.C, model.l1_ratio),
    linear_model.LogisticRegressionCV: _logistic_cv,
    linear_model.LinearRegression: lambda model: _least_squares(model, 0.0),
    linear_model.Ridge: lambda model: _least_squares(model, model.alpha),
    linear_model.RidgeCV: lambda model: _least_squares(model, model.alpha_, is_tuned=True),
    linear_model.PoissonRegressor: lambda model: Objective({"family": "poisson"}, model.alpha),
    linear_model.GammaRegressor: lambda model: Objective({"family": "gamma"}, model.alpha),
    linear_model.TweedieRegressor: _tweedie,
    LogisticRegressionLOO: _own,
    PoissonRegressorLOO: _own,
    RidgeLOO: _own,
}


def reader_of(model: Any) -> Callable[[Any], Objective]:
    """What gives the model's objective, once it is known to be fitted."""
    if reader := _READERS.get(type(model)):
        return reader
    is_lasso = "Lasso" in type(model).__name__ or isinstance(model, linear_model.QuantileRegressor)
    if is_lasso or _is_l1(model, getattr(model, "l1_ratio", 0)):
        raise has_l1(model, f"In its place, pass {_SUPPORTED}")
    raise cannot(model, f"pass {_SUPPORTED}")
