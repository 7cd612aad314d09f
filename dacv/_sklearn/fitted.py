"""Leave-one-out for a model that scikit-learn has fitted."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.validation import check_is_fitted

from dacv._api.data import open_data
from dacv._api.loo import loo as cross_validate
from dacv._data.names import listed
from dacv._data.tables.dask_frames import is_dask_frame, is_repeatable
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._results.result import Result

_FROM_THE_MODEL = {
    "family",
    "lam",
    "coef",
    "intercept",
    "fit_intercept",
    "standardize",
    "offset",
    "power",
    "size",
    "positive",
}


def row_weights(sample_weight: Any, y: Any) -> Any:
    """scikit-learn also takes one number for all the rows."""
    return np.full(len(y), sample_weight) if isinstance(sample_weight, Real) else sample_weight


def _loaded_weights(sample_weight: Any, y: Any) -> Array:
    weight = np.asarray(row_weights(1.0 if sample_weight is None else sample_weight, y), np.float64)
    if weight.shape not in ((len(y),), (len(y), 1)):
        raise InputError(
            f"sample_weight has shape {weight.shape}, and y has {len(y):,} rows. "
            "Pass one weight for each row."
        )
    return weight.reshape(-1)


def with_class_weights(class_weight: Any, classes: Any, y: Any, sample_weight: Any) -> Any:
    if class_weight is None:
        return sample_weight
    weight = _loaded_weights(sample_weight, y)
    by_class = compute_class_weight(class_weight, classes=classes, y=y, sample_weight=weight)
    return weight * by_class[np.searchsorted(classes, y)]


def in_step(
    X: Any, y: Any, sample_weight: Any, **more: Any
) -> tuple[Any, Any, Any, dict[str, Any]]:
    """From one evaluation, if X is a Dask frame whose rows may come in another order next time.

    Of the `more` per-row inputs, those that now travel with X are not given back.
    """
    if not (is_dask_frame(X) and is_dask_frame(y)) or is_repeatable(X):
        return X, y, sample_weight, more
    given = {"sample_weight": sample_weight} | more
    data = open_data(X, y=y, **{name: v for name, v in given.items() if is_dask_frame(v)})
    kept = {name: source for name, source in data.per_row.items() if name in more}
    loaded = {
        name: data.per_row[name].read(0, data.X.shape[0]) for name in data.per_row.keys() - kept
    }
    kinds = np.ravel(y.dtypes if y.ndim == 2 else [y.dtype])
    kind = kinds[0] if len(kinds) == 1 else np.dtype(np.float64)
    labels = loaded["y"].astype(kind if isinstance(kind, np.dtype) else object)
    rest = {name: values for name, values in more.items() if name not in kept}
    return replace(data, per_row=kept), labels, loaded.get("sample_weight", sample_weight), rest


def _cannot(model: Any, reason: str) -> InputError:
    return InputError(f"dacv cannot represent this {type(model).__name__}: {reason}.")


def _logistic_alpha(model: Any) -> float:
    scheme = getattr(model, "multi_class", None)
    if len(model.classes_) > 2 and (scheme == "ovr" or model.solver == "liblinear"):
        raise _cannot(
            model, "it fits each class against the rest. Use the default solver and multi_class"
        )
    if len(model.classes_) == 2 and scheme == "multinomial":
        raise _cannot(model, "it is multinomial with two classes. Leave multi_class out")
    # scikit-learn 1.8 replaced `penalty` with l1_ratio, and with an infinite C.
    penalty = getattr(model, "penalty", "deprecated")
    if penalty is None or np.isinf(model.C):
        return 0.0
    if penalty == "l1" or (penalty != "l2" and model.l1_ratio):
        raise _cannot(model, "it has an L1 penalty. Fit it with a pure L2 penalty")
    if model.solver == "liblinear" and model.fit_intercept:
        raise _cannot(model, "liblinear penalises the intercept. Fit it with another solver")
    return 1 / float(model.C)


def _class_family(model: Any, y: Array) -> dict[str, Any]:
    classes = model.classes_
    if not np.isin(y, classes).all():
        raise InputError(f"y has labels other than the model's, {listed(classes.tolist(), 10)}.")
    if len(classes) == 2:
        return {"family": "logistic", "positive": classes[1]}
    if (absent := classes[~np.isin(classes, y)]).size:
        raise InputError(
            f"y lacks the model's classes {listed(absent.tolist(), 10)}. "
            "Pass the rows that it was fitted to."
        )
    return {"family": "multinomial"}


def _ridge_alpha(model: Any) -> float:
    if model.positive:
        raise _cannot(model, "its coefficients are constrained. Fit it with positive=False")
    if np.ptp(model.alpha):
        raise _cannot(
            model, "it has an alpha for each target. Use one, or RidgeLOO(per_target=True)"
        )
    return float(np.max(model.alpha))


def _tweedie_family(model: Any) -> dict[str, Any]:
    power, is_log = model.power, model.link == "log" or (model.link == "auto" and model.power > 0)
    if power == 0 and not is_log:
        return {"family": "gaussian"}
    if not (is_log and 1 <= power <= 2):
        raise _cannot(model, "use power 0 with the identity link, or 1 to 2 with the log link")
    named = {1: "poisson", 2: "gamma"}.get(power)
    return {"family": named} if named else {"family": "tweedie", "power": power}


def loo(model: Any, X: Any, y: Any, *, sample_weight: Any = None, **options: Any) -> Result:
    """Cross-validate a fitted scikit-learn model, with its own coefficients and penalty.

    Parameters
    ----------
    model : LogisticRegression, Ridge, PoissonRegressor, GammaRegressor or TweedieRegressor
        Fitted to these `X` and `y`. The first may have many classes, and the second many targets.
        Class weights multiply the weights, in the risk as in the fit, and "balanced" ones are not
        recomputed for each fold.
    X, y, sample_weight : array-like
        What the model was fitted to.
    **options
        Keywords of :func:`dacv.loo` that do not describe the model, such as ``groups``,
        ``folds``, ``time`` or ``audit``.

    Returns
    -------
    dacv.Result

    Raises
    ------
    dacv.InputError
        If the model is of another kind, or has a penalty or a constraint that dacv lacks.

    Notes
    -----
    Each fold keeps the whole fit's penalty on the summed loss, as ``LogisticRegression`` and
    ``Ridge`` do when they are refitted. The other three penalise the mean loss, so their own
    refits use a penalty that is weaker by the share of the rows left out, and may fall outside
    the bounds.
    """
    kind = type(model)
    regressors = (
        linear_model.PoissonRegressor,
        linear_model.GammaRegressor,
        linear_model.TweedieRegressor,
    )
    if kind not in (linear_model.LogisticRegression, linear_model.Ridge, *regressors):
        raise _cannot(
            model,
            "pass a LogisticRegression, Ridge, PoissonRegressor, GammaRegressor or "
            "TweedieRegressor. For a Pipeline, pass its last step and the transformed X",
        )
    if clash := _FROM_THE_MODEL & options.keys():
        raise InputError(f"{min(clash)} is decided by the model. Leave it out, or use dacv.loo.")
    check_is_fitted(model)
    if hasattr(X, "columns") and list(X.columns) != list(
        getattr(model, "feature_names_in_", X.columns)
    ):
        raise InputError("The columns of X are not those the model was fitted to, in that order.")

    labels = {name: options.pop(name) for name in options.keys() & {"groups", "time"}}
    X, y, sample_weight, labels = in_step(X, y, sample_weight, **labels)
    coef = model.coef_.toarray() if hasattr(model.coef_, "toarray") else model.coef_
    n_outputs = coef.size // model.n_features_in_
    if kind is not linear_model.Ridge or n_outputs == 1:
        y = np.asarray(y).reshape(-1)
    if kind is linear_model.LogisticRegression:
        alpha, family = _logistic_alpha(model), _class_family(model, y)
        sample_weight = with_class_weights(model.class_weight, model.classes_, y, sample_weight)
    elif kind is linear_model.Ridge:
        alpha, family = _ridge_alpha(model), {"family": "gaussian"}
    elif kind is linear_model.TweedieRegressor:
        family = _tweedie_family(model)
    else:
        family = {"family": "poisson" if kind is linear_model.PoissonRegressor else "gamma"}

    # The regressors penalise the mean loss, as dacv does. The others penalise the sum.
    sample_weight = _loaded_weights(sample_weight, y)
    total = float(sample_weight.sum()) or 1.0  # weights that are all zero are refused below
    intercept: Any = np.broadcast_to(model.intercept_, n_outputs)
    return cross_validate(
        X,
        y,
        lam=model.alpha if kind in regressors else alpha / total,
        sample_weight=sample_weight,
        fit_intercept=model.fit_intercept,
        coef=coef,
        intercept=intercept,
        **family,
        **labels,
        **options,
    )
