"""How group labels, times and row names are stored, which is known only once all have been seen."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dacv._data import dates
from dacv._data.forms import Form, Typed
from dacv._data.options import ROW_ID
from dacv._data.row_ids import as_ids, as_text
from dacv._data.storing.chunks import StoredArray
from dacv._math.types import Array
from dacv._storage.arrays import CHUNK_ROWS

#: A missing value among integers. It is also NaT as a count.
_MISSING = int(np.iinfo(np.int64).min)


@dataclass(frozen=True)
class StoredForm:
    """It is the sum of its batches' forms."""

    form: Form
    has_missing: bool = False

    def __add__(self, other: Self) -> Self:
        return type(self)(self.form + other.form, self.has_missing or other.has_missing)

    @classmethod
    def of(cls, role: str, values: Array, first_row: int) -> tuple[Self, Array]:
        """That of one batch, and the batch in it."""
        if role == ROW_ID:
            ids = as_ids(values)
            return cls(Form(role, frozenset(["text" if ids.dtype == object else "int"]))), ids
        typed = Typed.of(role, values, first_row)
        return cls(typed.form, bool(typed.absent.any())), typed.cast()

    def array(self) -> StoredArray:
        dtype = self.form.dtype
        stored = np.dtype(np.int64) if dtype.kind == "M" else dtype
        return StoredArray(
            self.form.role, stored, (CHUNK_ROWS,), ("row",), self._attributes(), self._encode
        )

    def _encode(self, values: Array) -> Array:
        form, dtype = self.form, self.form.dtype
        if form.role == ROW_ID:
            return as_text(values) if dtype.kind == "O" else values
        typed = Typed.of(form.role, values)
        values = typed.cast(form)
        if values.dtype == object:
            values = np.where(typed.absent, "" if dtype.kind == "O" else _MISSING, values)
        return values.view(np.int64) if dtype.kind == "M" else values

    def _attributes(self) -> dict[str, Any]:
        """Those of CF, so that xarray reads the same values."""
        dtype = self.form.dtype
        if dtype.kind == "M":
            unit = dates.UNITS[dates.unit_of(dtype)]
            return {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        return {"_FillValue": _MISSING} if dtype.kind == "i" and self.has_missing else {}
