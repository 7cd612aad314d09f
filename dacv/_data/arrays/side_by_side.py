"""Columns that are held apart, read as one matrix of responses."""

from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.arrays.cf import refuse_times
from dacv._data.arrays.lazy import Deferred
from dacv._data.sources import Source, as_numbers, in_memory
from dacv._errors import InputError
from dacv._math.types import Array


class SideBySide(Source):
    """Its columns may differ in type and in chunks, and be lazy or not."""

    def __init__(self, names: list[str], *columns: Source) -> None:
        self._names, self._columns, self.dtype = names, columns, np.dtype(np.float64)

    @classmethod
    def of(cls, names: list[str], columns: list[Source]) -> Self:
        rows = columns[0].shape[:1]
        for name, column in zip(names, columns, strict=True):
            refuse_times(column)
            if not rows or column.shape not in (rows, (*rows, 1)):
                raise InputError(
                    f"The response {name!r} has shape {column.shape}. Name columns that all have "
                    "one value per row, or name one array of them."
                )
        source = cls(names, *columns)
        source.shape, source.column_names = (*rows, len(columns)), names
        source.is_stored = any(column.is_stored for column in columns)
        source.dimensions = (columns[0].dimensions[0], None) if columns[0].dimensions else ()
        return source

    def read(self, start: int, stop: int) -> Array:
        matrix = np.empty((stop - start, len(self._columns)))
        for index, (name, column) in enumerate(zip(self._names, self._columns, strict=True)):
            values = in_memory(column.read(start, stop))
            values = values.toarray() if sp.issparse(values) else values
            matrix[:, index] = as_numbers(values.reshape(-1), f"The response {name!r}", start)
        return matrix

    def cut(self, start: int, stop: int) -> Any:
        cuts = [column.cut(start, stop) for column in self._columns]
        return Deferred.call(partial(SideBySide, self._names), cuts)

    def check_access(self) -> None:
        for column in self._columns:
            column.check_access()
