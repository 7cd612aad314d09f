"""A result's values as a data frame or a labelled dataset."""

from typing import Any

import numpy as np

from dacv._errors import require
from dacv._results.values.record import PER_OUTPUT
from dacv._results.values.result import ResultValues


def as_frame(result: ResultValues) -> Any:
    pandas = require("pandas", "tables", "to_pandas")
    loaded, names = result._rows.loaded(), result._per_row
    loaded["prediction_loo"] = result._family.mean(loaded["eta_loo"])
    names.insert(2, "prediction_loo")
    blocks = [
        pandas.DataFrame(loaded[name], columns=result._predicted.headings(name))
        if loaded[name].ndim == 2
        else pandas.DataFrame({name: loaded[name]})
        for name in names
    ]
    return pandas.concat(blocks, axis=1).rename_axis("row")


def as_dataset(result: ResultValues, scalars: dict[str, Any]) -> Any:
    xarray = require("xarray", "tables", "to_xarray")
    across = result._predicted.across
    per_row = {name: getattr(result, name) for name in (*result._per_row, "prediction_loo")}
    arrays = {name: (("row", *across)[: values.ndim], values) for name, values in per_row.items()}
    arrays["coef"] = ((*across, "feature"), result.coef)
    for field, name in PER_OUTPUT.items():
        if isinstance(values := getattr(result._record, field), list):
            arrays[name] = (across, np.array(values))
            del scalars[field]
    names = {"feature": result.feature_names} if result.feature_names else None
    return xarray.Dataset(arrays, names, scalars)
