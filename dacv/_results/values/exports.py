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
    labels, after = result._predicted.labelled(loaded["y"], loaded["eta_loo"]), names.index("y") + 1
    loaded |= labels
    names[after:after] = labels
    if result._is_indexed:
        names.remove("row_id")
    blocks = [
        pandas.DataFrame(loaded[name], columns=result._predicted.headings(name))
        if loaded[name].ndim == 2
        else pandas.DataFrame({name: loaded[name]})
        for name in names
    ]
    frame = pandas.concat(blocks, axis=1).rename_axis("row")
    if result._is_indexed:
        frame.index = pandas.Index(loaded["row_id"], name=result._row_id_heading)
    return frame


def as_dataset(result: ResultValues, scalars: dict[str, Any]) -> Any:
    xarray = require("xarray", "tables", "to_xarray")
    across = result._predicted.across
    per_row = {name: result._rows.dask(name) for name in result._per_row}
    per_row["prediction_loo"] = result.prediction_loo
    arrays = {name: (("row", *across)[: values.ndim], values) for name, values in per_row.items()}
    arrays["coef"] = ((*across, "feature"), result.coef)
    for field, name in PER_OUTPUT.items():
        if isinstance(values := getattr(result._record, field), list):
            arrays[name] = (across, np.array(values))
            del scalars[field]
    names: dict[str, Any] = {"feature": result.feature_names} if result.feature_names else {}
    if result._is_indexed:  # xarray holds an index in memory
        names["row"] = np.concatenate([part["row_id"] for part in result._rows.parts("row_id")])
        names["row_id"] = arrays.pop("row_id")
    return xarray.Dataset(arrays, names, scalars)
