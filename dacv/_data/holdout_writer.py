"""Storing group labels and times, whose form is known only once all have been seen."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from dacv._data import dates
from dacv._data.forms import Form, Typed, objects
from dacv._math.types import Array
from dacv._storage.arrays import Appender, create_array

#: A gap among integers. It is also NaT as a count.
_GAP = int(np.iinfo(np.int64).min)


class HoldoutWriter:
    """Keeps the batches in a file until `flush`."""

    def __init__(self, group: zarr.Group, role: str, chunk: int, folder: str) -> None:
        self._group, self._chunk, self._path = group, chunk, Path(folder) / role
        self._form, self._rows, self._has_gaps = Form(role), 0, False
        self._is_json: list[bool] = []

    def append(self, values: Array) -> None:
        typed = Typed.of(self._form.role, values, self._rows)
        self._form, self._rows = self._form + typed.form, self._rows + len(values)
        self._has_gaps |= bool(typed.gaps.any())
        values = typed.cast()
        self._is_json.append(values.dtype == object)
        with self._path.open("ab") as file:
            if self._is_json[-1]:  # NumPy would pickle objects
                values = np.frombuffer(json.dumps(values.tolist()).encode(), np.uint8)
            np.save(file, values)

    def flush(self) -> None:
        form, dtype = self._form, self._form.dtype
        stored = {"O": str, "f": np.float64}.get(dtype.kind, np.int64)
        array = create_array(self._group, form.role, (0,), stored, ["row"], (self._chunk,))
        appender = Appender(array.update_attributes(self._attributes()))
        with self._path.open("rb") as file:
            for is_json in self._is_json:
                values = np.load(file)
                values = objects(json.loads(values.tobytes())) if is_json else values
                typed = Typed.of(form.role, values)
                values = typed.cast(form)
                if values.dtype == object:
                    values = np.where(typed.gaps, "" if stored is str else _GAP, values)
                appender.append(values.view(np.int64) if dtype.kind == "M" else values)
        appender.flush()

    def _attributes(self) -> dict[str, Any]:
        """Those of CF, so that xarray reads the same values."""
        dtype = self._form.dtype
        if dtype.kind == "M":
            unit = dates.UNITS[dates.unit_of(dtype)]
            return {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        return {"_FillValue": _GAP} if dtype.kind == "i" and self._has_gaps else {}
