"""The objectives of scikit-learn's linear models, and of dacv's own estimators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import linear_model

from dacv._sklearn.estimators import (
    ElasticNetLOO,
    LogisticRegressionLOO,
    PoissonRegressorLOO,
    RidgeLOO,
)
from dacv._sklearn.objective import Objective, cannot, tweedie_family, with_l1

_GAUSSIAN = {"family": "gaussian"}
_SUPPORTED = (
    "a LogisticRegression(CV), Ridge(CV), Lasso(CV), ElasticNet(CV), LinearRegression, "
    "PoissonRegressor, GammaRegressor, TweedieRegressor or glum model, or a Pipeline or a search "
    "that ends in one"
)


def _l1_ratio(model: Any, ratio: Any) -> float:
    # scikit-learn 1.8 replaced LogisticRegression's `penalty` with l1_ratio, and an infinite C.
    penalty = getattr(model, "penalty", "deprecated")
    return {"l1": 1.0, "l2": 0.0, None: 0.0}.get(penalty, float(np.ravel(ratio)[0] or 0))


def _logistic_alpha(model: Any) -> float:
    """scikit-learn 1.10 has `alpha`, which is 1 / C, and which a C that is given overrules."""
    C = getattr(model, "C", "deprecated")
    return float(model.alpha if isinstance(C, str) else 1 / C)


def _logistic(model: Any, alpha: float, l1_ratio: Any, is_tuned: bool = False) -> Objective:
    scheme, classes = getattr(model, "multi_class", None), model.classes_
    is_penalised = getattr(model, "penalty", "deprecated") is not None and alpha > 0
    if (ratio := _l1_ratio(model, l1_ratio) * is_penalised) and len(classes) > 2:
        raise cannot(model, "it has an L1 penalty and many classes. Fit one class against the rest")
    if len(classes) > 2 and (scheme == "ovr" or model.solver == "liblinear"):
        raise cannot(
            model, "it fits each class against the rest. Use the default solver and multi_class"
        )
    if len(classes) == 2 and scheme == "multinomial":
        raise cannot(model, "it is multinomial with two classes. Leave multi_class out")
    if is_penalised and model.solver == "liblinear" and model.fit_intercept:
        raise cannot(model, "liblinear penalises the intercept. Fit it with another solver")
    alpha = alpha if is_penalised else 0.0
    return Objective(
        with_l1(_class_family(classes), alpha, ratio), alpha, is_on_sum=True, is_tuned=is_tuned
    )


def _class_family(classes: Any) -> dict[str, Any]:
    if len(classes) == 2:
        return {"family": "logistic", "positive": classes[1]}
    return {"family": "multinomial"}


def _logistic_cv(model: Any) -> Objective:
    # Where there is an `alpha_`, reading `C_` draws a warning.
    alpha = np.min(model.alpha_) if hasattr(model, "alpha_") else 1 / np.max(model.C_)
    objective = _logistic(model, float(alpha), model.l1_ratio_, is_tuned=True)
    if not model.refit:
        raise cannot(model, "its coefficients are a mean over folds. Fit it with refit=True")
    return objective


def _one_alpha(model: Any, alpha: Any) -> float:
    if np.ptp(alpha):
        raise cannot(
            model, "it has an alpha for each target. Use one, or RidgeLOO(per_target=True).result_"
        )
    return float(np.max(alpha))


def _check_unconstrained(model: Any) -> None:
    if getattr(model, "positive", False):
        raise cannot(model, "its coefficients are constrained. Fit it with positive=False")


def _on_the_mean(model: Any, family: dict[str, Any], default_ratio: float = 0.0) -> Objective:
    """Any of these may have an L1 part: scikit-learn 1.10 gave its GLMs an `l1_ratio`."""
    _check_unconstrained(model)
    if np.ndim(model.coef_) > 1 and len(model.coef_) > 1:
        raise cannot(model, "it has an L1 penalty and several targets. Fit one at a time")
    is_tuned, given = hasattr(model, "alpha_"), getattr(model, "l1_ratio", default_ratio)
    alpha, ratio = (
        float(model.alpha_ if is_tuned else model.alpha),
        getattr(model, "l1_ratio_", given),
    )
    return Objective(with_l1(family, alpha, ratio), alpha, is_tuned=is_tuned)


def _elastic_net(model: Any) -> Objective:
    return _on_the_mean(model, _GAUSSIAN, 1.0)


def _least_squares(model: Any, alpha: Any, is_tuned: bool = False) -> Objective:
    _check_unconstrained(model)
    return Objective(_GAUSSIAN, _one_alpha(model, alpha), is_on_sum=True, is_tuned=is_tuned)


def _tweedie(model: Any) -> Objective:
    link = model.link if model.link != "auto" else "log" if model.power > 0 else "identity"
    return _on_the_mean(model, tweedie_family(model, model.power, link))


def _own(model: Any) -> Objective:
    classes = getattr(model, "classes_", None)
    family = {"family": model.result_.family} if classes is None else _class_family(classes)
    if isinstance(model.lam_, dict):
        raise cannot(
            model, "it has a penalty for each term. Its result_ is that validation already"
        )
    keywords = {"standardize": model.standardize, "penalty_factor": model.penalty_factor}
    keywords["l1_ratio"] = model.result_.l1_ratio
    return Objective(family | keywords, _one_alpha(model, model.lam_), is_tuned=True)


#: By exact class, since a subclass may minimise anything.
_READERS: dict[type, Callable[[Any], Objective]] = {
    linear_model.LogisticRegression: lambda model: _logistic(
        model, _logistic_alpha(model), model.l1_ratio
    ),
    linear_model.LogisticRegressionCV: _logistic_cv,
    linear_model.LinearRegression: lambda model: _least_squares(model, 0.0),
    linear_model.Ridge: lambda model: _least_squares(model, model.alpha),
    linear_model.RidgeCV: lambda model: _least_squares(model, model.alpha_, is_tuned=True),
    linear_model.PoissonRegressor: lambda model: _on_the_mean(model, {"family": "poisson"}),
    linear_model.GammaRegressor: lambda model: _on_the_mean(model, {"family": "gamma"}),
    linear_model.TweedieRegressor: _tweedie,
    linear_model.Lasso: _elastic_net,
    linear_model.LassoCV: _elastic_net,
    linear_model.ElasticNet: _elastic_net,
    linear_model.ElasticNetCV: _elastic_net,
    ElasticNetLOO: _own,
    LogisticRegressionLOO: _own,
    PoissonRegressorLOO: _own,
    RidgeLOO: _own,
}


def reader_of(model: Any) -> Callable[[Any], Objective]:
    """What gives the model's objective, once it is known to be fitted."""
    if reader := _READERS.get(type(model)):
        return reader
    raise cannot(model, f"pass {_SUPPORTED}")
