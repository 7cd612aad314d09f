"""A result's values as a data frame or a labelled dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dacv._errors import require
from dacv._results.record import PER_OUTPUT

if TYPE_CHECKING:
    from dacv._results.result import Result


def as_frame(result: "Result") -> Any:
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


def as_dataset(result: "Result") -> Any:
    xarray = require("xarray", "tables", "to_xarray")
    across, scalars = result._predicted.across, result.to_dict()
    per_row = {name: getattr(result, name) for name in (*result._per_row, "prediction_loo")}
    arrays = {name: (("row", *across)[: values.ndim], values) for name, values in per_row.items()}
    arrays["coef"] = ((*across, "feature"), result.coef)
    for field, name in PER_OUTPUT.items():
        if isinstance(values := getattr(result._record, field), list):
            arrays[name] = (across, np.array(values))
            del scalars[field]
    names = {"feature": result.feature_names} if result.feature_names else None
    return xarray.Dataset(arrays, names, scalars)
