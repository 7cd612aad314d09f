"""Columns of Python's and NumPy's own values, which are read without Arrow or pandas."""

import numbers
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from dacv._data.forms import factorize, objects
from dacv._data.meanings import LONG, is_blank, is_missing
from dacv._data.sources import in_memory
from dacv._data.tables.cells import Cells
from dacv._data.tables.kinds import Column, Kind
from dacv._data.tables.numbers import telling_value
from dacv._math.types import Array


def typed_objects(values: list[Any]) -> tuple[Kind, Any]:
    """What a column of objects holds, with its values: floats, lists of floats, or as they were."""
    if any(isinstance(v, list | tuple | dict | set | np.ndarray | complex) for v in values):
        try:
            arrays = [
                None if np.ndim(v) == 0 and is_missing(v) else np.asarray(v, float) for v in values
            ]
        except (TypeError, ValueError):
            return Kind.NESTED, values
        if any(array is not None and array.ndim != 1 for array in arrays):
            return Kind.NESTED, values
        return Kind.VECTOR, [None if array is None else array.tolist() for array in arrays]
    absent = [is_blank(v) if isinstance(v, str) else is_missing(v) for v in values]
    present = [v for v, is_absent in zip(values, absent, strict=True) if not is_absent]
    if not all(isinstance(v, numbers.Real | Decimal | np.bool_) for v in present):
        return Kind.TEXT, values
    floats = np.full(len(values), np.nan)
    floats[~np.array(absent, bool)] = list(map(float, present))
    return Kind.NUMBER, floats


class _Field(NamedTuple):
    """What `Cells` asks of an Arrow field."""

    name: str
    type: str
    metadata: None = None


@dataclass(frozen=True)
class PlainCells(Cells):
    """Its array is NumPy's, with the values as they were given."""

    kind: Kind
    #: As `typed_objects` gives them.
    typed: Any

    @classmethod
    def of(cls, name: str, given: Any, source: str, is_encoded: bool) -> "PlainCells":
        values = objects(given) if isinstance(given, list | tuple) else in_memory(given)
        if values.ndim > 1:
            values = objects(list(values))
        elif values.dtype.kind in "mM":  # in a finer unit, NumPy would list them as bare counts
            values = values.astype(f"{values.dtype.kind}8[us]")
        own = _Field(name, str(values.dtype))
        if values.dtype.kind in "biuf":
            return cls(values, own, source, 0, Kind.NUMBER, values)
        items = [_as_python(value) for value in values.tolist()]
        # As in a frame, a level may be a tuple, and words such as "NA" are levels among words.
        is_text = is_encoded and all(isinstance(v, str | tuple) or _is_absent(v) for v in items)
        kind, typed = (Kind.TEXT, items) if is_text else typed_objects(items)
        if kind is Kind.NUMBER:
            items = [None if isinstance(v, str) else v for v in items]
        return cls(objects(items), own, source, 0, kind, typed)

    @property
    def column(self) -> Column:
        return _PlainColumn(self.field.name, self.kind, is_float32=False, values=self.array)

    def numbers(self) -> Array:
        return np.asarray(self.typed, np.float64)

    def vectors(self, width: int) -> Array:
        lengths = np.array([width if row is None else len(row) for row in self.typed])
        if (lengths != width).any():
            raise self._uneven(lengths, width)
        return np.array([[np.nan] * width if row is None else row for row in self.typed])

    def distinct(self) -> tuple[list[Any], Array]:
        values, places = factorize(self.array)
        return [self._tidy(value, self.field.type) for value in values], places

    def categories(self) -> list[Any]:
        return []

    def labels(self) -> Array:
        is_exact = self.kind is Kind.NUMBER and not (np.abs(self.numbers()) >= LONG).any()
        return self.numbers() if is_exact else np.asarray(self.array)


def _is_absent(value: Any) -> bool:
    return not isinstance(value, list | np.ndarray) and is_missing(value)


def _as_python(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    return value


@dataclass
class _PlainColumn(Column):
    values: Array = field(default_factory=lambda: np.zeros(0))

    def example(self) -> Any:
        present = [v for v in self.values[:200].tolist() if not _is_absent(v)]
        if self.kind is Kind.VECTOR:
            return list(next(v for v in self.values if not _is_absent(v)))
        return telling_value(present) if present else None
