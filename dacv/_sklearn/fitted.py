"""Leave-one-out for a model that scikit-learn or glum has fitted."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, check_is_fitted

from dacv._api.data import open_data
from dacv._api.loo import loo as cross_validate
from dacv._data.dataset import Dataset
from dacv._data.names import listed
from dacv._data.options import READING
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._results.result import Result
from dacv._sklearn import glum_models
from dacv._sklearn.inputs import Labels, computed, in_step, loaded_weights, with_class_weights
from dacv._sklearn.leaks import innermost, leak_warnings
from dacv._sklearn.linear_models import reader_of
from dacv._sklearn.objective import Objective
from dacv._sklearn.pipelines import Unwrapped, unwrap

_FROM_THE_MODEL = {
    "family",
    "lam",
    "l1_ratio",
    "coef",
    "intercept",
    "fit_intercept",
    "standardize",
    "penalty_factor",
    "blocks",
    "formula",
    "power",
    "size",
    "positive",
}
_PER_ROW = ("groups", "time", "row_id", "offset", "exposure")


def loo(model: Any, X: Any, y: Any, *, sample_weight: Any = None, **options: Any) -> Result:
    """Cross-validate a fitted scikit-learn or glum model, with its own coefficients and penalty.

    Parameters
    ----------
    model : estimator
        Fitted to these `X` and `y`: a ``LogisticRegression``, ``Ridge``, ``Lasso``, ``ElasticNet``,
        the ``CV`` of any of those, ``LinearRegression``, ``PoissonRegressor``, ``GammaRegressor``,
        ``TweedieRegressor``, an estimator of this module, or glum's ``GeneralizedLinearRegressor``
        or its ``CV``, whose ``P2`` may be any diagonal, and ``P1`` a multiple of it. Or a
        ``Pipeline`` that ends in one, or a search over any of these.
        Class weights multiply the weights, in the risk as in the fit, and "balanced" ones are not
        recomputed for each fold.
    X, y, sample_weight : array-like
        What the model was fitted to. For a pipeline, X is what its first step was given.
    **options
        Keywords of :func:`dacv.loo` that do not describe the model, such as ``groups``,
        ``folds``, ``time``, ``row_id`` or ``audit``; and the ``offset`` that a glum model was
        fitted with. If X is a data frame, these and `y` may be the names of its columns.

    Returns
    -------
    dacv.Result
        Of a pipeline, it is that of the last step: its features, and the X of its ``predict``,
        are what the earlier steps give.

    Raises
    ------
    dacv.InputError
        If the model is of another kind, or has a penalty, a link or a constraint that dacv lacks.

    Warns
    -----
    dacv.DacvWarning
        If an earlier step of a pipeline saw y, or may have, since the risk is then too low.

    Notes
    -----
    The earlier steps of a pipeline are not refitted without each row, nor is a search repeated.
    The summary says so. A ``TargetEncoder`` gave the model encodings that it did not keep, so they
    are cross-fitted again, and the last step is refitted to them.

    Each fold keeps the whole fit's penalty on the summed loss, as ``LogisticRegression`` and
    ``Ridge`` do when they are refitted. glum and scikit-learn's other regressors penalise the mean
    loss, so their own refits use a penalty that is weaker by the share of the rows left out, and
    may fall outside the bounds. Folds also keep the scales of glum's ``scale_predictors``.
    """
    found = unwrap(model)
    last, is_glum = found.model, glum_models.is_glum(found.model)
    read_objective = glum_models.objective_of if is_glum else reader_of(last)
    if clash := (_FROM_THE_MODEL | (set() if is_glum else {"offset"})) & options.keys():
        raise InputError(f"{min(clash)} is decided by the model. Leave it out, or use dacv.loo.")
    if y is None:
        raise InputError("y is needed, even beside a formula. Pass it, or its column's name.")
    check_is_fitted(last)
    objective = read_objective(last)

    inputs = {"y": y, "sample_weight": sample_weight}
    inputs |= {name: options.pop(name) for name in _PER_ROW if name in options}
    reading = {name: options.pop(name) for name in options.keys() & set(READING)}
    data, total_weight = _rows(found, X, inputs, reading, options.get("seed", 0))
    return cross_validate(
        replace(
            data,
            warnings=[*data.warnings, *leak_warnings(found.steps)],
            prior_use=_prior_use(found, objective),
        ),
        lam=objective.lam(total_weight),
        fit_intercept=last.fit_intercept,
        storage_options=reading.get("storage_options"),
        **({} if found.encoders else _fit(last)),
        **objective.model,
        **options,
    )


def _fit(model: Any) -> dict[str, Any]:
    coef = model.coef_.toarray() if hasattr(model.coef_, "toarray") else model.coef_
    n_outputs = len(coef) if coef.ndim == 2 else 1
    return {"coef": coef, "intercept": np.broadcast_to(model.intercept_, n_outputs)}


def _prior_use(found: Unwrapped, objective: Objective) -> dict[str, Any]:
    kind = type(found.model).__name__
    use = {
        "fitted_model": kind,
        "earlier_steps": [type(step).__name__ for _, step in innermost(found.steps)],
        "tuned_by": found.search or (objective.is_tuned and kind),
    }
    return {name: value for name, value in use.items() if value}


def _rows(
    found: Unwrapped, X: Any, inputs: dict[str, Any], reading: dict[str, Any], seed: int
) -> tuple[Dataset, float]:
    """The data as the last step saw it, and the sum of its weights."""
    model, is_glum = found.model, glum_models.is_glum(found.model)
    X, inputs = _by_value(X, inputs, found.input_names)
    if found.steps or is_glum:  # they work in memory
        inputs = computed(inputs | {"X": X})
        X = inputs.pop("X")
    labels, feature_names = Labels.of(X, **inputs), None
    if found.steps:
        X, feature_names = found.transform(X, inputs["y"], seed)
    if is_glum:
        X, expanded = glum_models.design(model, X)
        feature_names = expanded or feature_names
    elif hasattr(X, "columns") and list(X.columns) != list(
        getattr(model, "feature_names_in_", X.columns)
    ):
        raise InputError("The columns of X are not those the model was fitted to, in that order.")
    if found.steps:
        X = check_array(X, accept_sparse="csr", dtype=[np.float64, np.float32])

    X, y, weight, rest = in_step(X, inputs.pop("y"), inputs.pop("sample_weight"), **inputs)
    if hasattr(model, "classes_"):
        y = np.asarray(y).reshape(-1)
        _check_labels(model.classes_, y)
        weight = with_class_weights(model.class_weight, model.classes_, y, weight)
    elif model.coef_.ndim == 1 or model.coef_.shape[0] == 1:
        y = np.asarray(y).reshape(-1)
    weight = None if weight is None else loaded_weights(weight, y)
    if np.isscalar(rest.get("offset")) and not isinstance(rest["offset"], str):
        rest["offset"] = np.full(len(y), rest["offset"])
    data = open_data(X, y=y, sample_weight=weight, **rest, **reading)
    return labels.restore(data, feature_names), float(len(y) if weight is None else weight.sum())


def _by_value(X: Any, inputs: dict[str, Any], features: list[str] | None) -> tuple[Any, Any]:
    """With columns in place of their names, and X without those that are no features."""
    columns = list(getattr(X, "columns", []))
    named = {role: v for role, v in inputs.items() if isinstance(v, str) and v in columns}
    inputs = inputs | {role: X[name] for role, name in named.items()}
    if features and (extra := set(named.values()) - set(features)):
        X = X[[name for name in columns if name not in extra]]
    for role in ("y", "sample_weight"):
        if isinstance(inputs[role], str):
            raise InputError(f"X has no column {inputs[role]!r}. Pass the values of {role}.")
    return X, inputs


def _check_labels(classes: Array, y: Array) -> None:
    if not np.isin(y, classes).all():
        raise InputError(f"y has labels other than the model's, {listed(classes.tolist(), 10)}.")
    if len(classes) > 2 and (absent := classes[~np.isin(classes, y)]).size:
        raise InputError(
            f"y lacks the model's classes {listed(absent.tolist(), 10)}. "
            "Pass the rows that it was fitted to."
        )
