"""A model's coefficients as a table."""

from typing import Any

import numpy as np

from dacv._engine.tasks import cut
from dacv._errors import require
from dacv._math.types import Columns
from dacv._results.values.result import ResultValues


def coefficient_columns(result: ResultValues) -> Columns:
    """A row for each feature, or for each of its classes or responses."""
    coef, predicted, names = np.atleast_2d(result.coef).T, result._predicted, result.feature_names
    features = np.array(names, object) if names else np.arange(len(coef))
    columns = {"feature": np.repeat(features, coef.shape[1])}
    for name in predicted.across:
        columns[name] = np.tile(np.array(predicted.labels, object), len(coef))
    scales = np.nan if result._feature_scales is None else result._feature_scales[:, None]
    columns |= {"coef": coef.flatten(), "standardized": (coef * scales).ravel()}
    if result.family != "gaussian":
        with np.errstate(over="ignore"):
            columns["ratio"] = np.exp(columns["coef"])
    return cut(columns, np.flatnonzero(result.coef)) if result.l1_ratio else columns


def coefficient_frame(result: ResultValues) -> Any:
    frame = require("pandas", "tables", "coefficients").DataFrame(coefficient_columns(result))
    return frame.infer_objects().set_index(["feature", *result._predicted.across])
