"""Leave-one-out for a model that scikit-learn or glum has fitted."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dacv._api.data import open_data
from dacv._api.loo import loo as cross_validate
from dacv._data.dataset import Dataset
from dacv._data.names import listed
from dacv._data.options import READING
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._model.preparation import Preparation
from dacv._results.result import Result
from dacv._sklearn import glum_models
from dacv._sklearn.columns import column_names, names_in, selected, values_of
from dacv._sklearn.inputs import Labels, computed, in_step, loaded_weights, with_class_weights
from dacv._sklearn.leaks import innermost, leak_warnings
from dacv._sklearn.linear_models import reader_of
from dacv._sklearn.objective import Objective
from dacv._sklearn.pipelines import Names, Unwrapped, unwrap
from dacv._sklearn.raw_rows import Layout, RawRows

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


def loo(model: Any, X: Any, y: Any = None, *, sample_weight: Any = None, **options: Any) -> Result:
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
        Leave y out if it is the left side of a glum formula.
    **options
        Keywords of :func:`dacv.loo` that do not describe the model, such as ``groups``,
        ``folds``, ``time``, ``row_id`` or ``audit``; and the ``offset`` that a glum model was
        fitted with. If X is a data frame, these, `y` and `sample_weight` may be the names of its
        columns, and only the columns that the model was fitted to are features.
        For a model of scikit-learn's, ``exposure`` says that y holds totals, and that the model was
        fitted to ``y / exposure`` with its weights multiplied by ``exposure ** (2 - power)``: for
        ``PoissonRegressor``, by the exposure itself.

    Returns
    -------
    dacv.Result
        Its features are the columns that a pipeline's earlier steps, or glum, made. It predicts and
        scores raw rows that are in memory, until it is saved or pickled. Rows that might be either
        raw or transformed, going by their columns, are refused.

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
    if clash := _FROM_THE_MODEL & options.keys():
        raise InputError(f"{min(clash)} is decided by the model. Leave it out, or use dacv.loo.")
    check_is_fitted(last)
    objective = read_objective(last)
    if y is None and not glum_models.has_response(last):
        raise InputError("y is needed. Pass it, or its column's name.")

    inputs = {"y": y, "sample_weight": sample_weight}
    inputs |= {name: value for name in _PER_ROW if (value := options.pop(name, None)) is not None}
    if not is_glum:
        _check_offsets(last, objective, inputs)
    reading = {name: options.pop(name) for name in options.keys() & set(READING)}
    X, inputs, labels, raw_rows = _columns(found, X, inputs, options.get("seed", 0))
    if is_glum:
        objective = glum_models.with_own_scales(last, objective, X)
    data, weight = _rows(last, X, inputs, reading)
    data = labels.restore(data, raw_rows.made.names or None if raw_rows else None)
    lam = objective.lam(float(data.X.shape[0] if weight is None else weight.sum()))
    if "exposure" in inputs and not is_glum:
        lam *= _weight_of_rates(objective, data, weight)
    preparation = raw_rows.preparation if raw_rows else None
    result = cross_validate(
        replace(
            data,
            warnings=[*data.warnings, *leak_warnings(found.steps)],
            prior_use=_prior_use(found, objective, preparation),
        ),
        lam=lam,
        fit_intercept=last.fit_intercept,
        storage_options=reading.get("storage_options"),
        **({} if found.encoders else _fit(last)),
        **objective.model,
        **options,
    )
    if raw_rows and preparation:
        result._preparer = raw_rows.detached()
    return result


def _check_offsets(model: Any, objective: Objective, inputs: dict[str, Any]) -> None:
    kind = type(model).__name__
    if "offset" in inputs:
        raise InputError(
            f"offset is decided by the model, and a {kind} has none. Leave it out, or use "
            "dacv.loo. For a model of rates, pass exposure."
        )
    if "exposure" in inputs and objective.power is None:
        raise InputError(f"This {kind} has no log link, and so takes no exposure. Leave it out.")


def _weight_of_rates(objective: Objective, data: Dataset, weight: Array | None) -> float:
    """The weight of a fit to rates, over that of the same fit to totals with an exposure."""
    assert objective.power is not None
    exposure = np.ravel(data.per_row["exposure"].read(0, data.X.shape[0])).astype(np.float64)
    # An exposure that is not positive is refused later, or has no weight.
    factors = np.where(exposure > 0, exposure, 0.0) ** (2 - objective.power)
    return float(np.average(factors, weights=weight if weight is None or weight.any() else None))


def _fit(model: Any) -> dict[str, Any]:
    coef = model.coef_.toarray() if hasattr(model.coef_, "toarray") else model.coef_
    n_outputs = len(coef) if coef.ndim == 2 else 1
    return {"coef": coef, "intercept": np.broadcast_to(model.intercept_, n_outputs)}


def _prior_use(
    found: Unwrapped, objective: Objective, preparation: Preparation | None
) -> dict[str, Any]:
    kind = type(found.model).__name__
    use = {
        "fitted_model": kind,
        "earlier_steps": [type(step).__name__ for _, step in innermost(found.steps)],
        "preparation": preparation and preparation.to_json(),
        "tuned_by": found.search or (objective.is_tuned and kind),
    }
    return {name: value for name, value in use.items() if value}


def _columns(
    found: Unwrapped, X: Any, inputs: dict[str, Any], seed: int
) -> tuple[Any, dict[str, Any], Labels, RawRows | None]:
    """X as the last step saw it, the values of the per-row inputs, and the way from raw rows."""
    model = found.model
    if transforms := bool(found.steps) or glum_models.is_glum(model):  # they work in memory
        inputs = computed(inputs | {"X": X})
        X = inputs.pop("X")
    named = {role: names_in(X, value) for role, value in inputs.items()}
    if glum_models.has_response(model):
        inputs["y"] = glum_models.response(model, X, inputs["y"])
    inputs = {role: values_of(X, value) for role, value in inputs.items()}
    for role, value in inputs.items():
        if isinstance(value, str) and (transforms or role in ("y", "sample_weight")):
            raise InputError(f"X has no column {value!r}. Pass the values of {role}.")
    labels = Labels.of(X, **inputs)
    if glum_models.has_response(model):
        labels.roles["target"] = glum_models.response_name(model)
    raw, X, names = _features(found.as_fitted(inputs["y"], seed), X, named, found.input_names)
    if not transforms:
        return X, inputs, labels, None
    made = Layout(names.features or [], X.shape[1] if hasattr(X, "shape") else len(X[0]))
    return X, inputs, labels, RawRows(found, raw, made, names.are_in_frame)


def _features(
    found: Unwrapped, X: Any, named: dict[str, list[str]], fitted: list[str] | None
) -> tuple[Layout, Any, Names]:
    """The raw columns of X that are features, and what the model is given for them."""
    present = column_names(X)
    if not present:
        return Layout.of(X) if found.steps else Layout([], None), *found.columns(X)
    if fitted is not None:
        choices = [[name for name in present if str(name) in fitted] or present]
    else:  # a column that labels the groups, say, may have been a feature too
        inputs, y = {name for names in named.values() for name in names}, named["y"]
        choices = [[name for name in present if name not in gone] for gone in (inputs, y)]
    for chosen in choices[:-1]:
        with suppress(InputError):
            made, names = found.columns(selected(X, chosen))
            if Layout.of(made).width == found.model.coef_.shape[-1]:
                return Layout(chosen, len(chosen)), made, names
    return Layout(choices[-1], len(choices[-1])), *found.columns(selected(X, choices[-1]))


def _rows(
    model: Any, X: Any, inputs: dict[str, Any], reading: dict[str, Any]
) -> tuple[Dataset, Array | None]:
    """The data as the last step saw it, and its weights."""
    inputs = dict(inputs)
    X, y, weight, rest = in_step(X, inputs.pop("y"), inputs.pop("sample_weight"), **inputs)
    if hasattr(model, "classes_"):
        y = np.asarray(y).reshape(-1)
        _check_labels(model.classes_, y)
        weight = with_class_weights(model.class_weight, model.classes_, y, weight)
    elif model.coef_.ndim == 1 or model.coef_.shape[0] == 1:
        y = np.asarray(y).reshape(-1)
    weight = None if weight is None else loaded_weights(weight, y)
    for role in ("offset", "exposure"):
        if np.isscalar(rest.get(role)) and not isinstance(rest[role], str):
            rest[role] = np.full(len(y), rest[role])
    return open_data(X, y=y, sample_weight=weight, **rest, **reading), weight


def _check_labels(classes: Array, y: Array) -> None:
    if not np.isin(y, classes).all():
        raise InputError(f"y has labels other than the model's, {listed(classes.tolist(), 10)}.")
    if len(classes) > 2 and (absent := classes[~np.isin(classes, y)]).size:
        raise InputError(
            f"y lacks the model's classes {listed(absent.tolist(), 10)}. "
            "Pass the rows that it was fitted to."
        )
