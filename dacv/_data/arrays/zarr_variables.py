"""A Zarr array with the attributes and dimension names that xarray gives it."""

import posixpath
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from dacv._data.arrays.irregular import with_any_chunks
from dacv._data.arrays.variables import Variable
from dacv._data.arrays.zarr_arrays import ZarrSource
from dacv._data.sources import MemorySource, Source
from dacv._errors import DacvWarning, InputError, RunError
from dacv._math.types import Array


class ZarrVariable(Variable):
    """Any warning about the array is added to the list."""

    def __init__(self, array: zarr.Array[Any], name: str, warnings: list[DacvWarning]) -> None:
        self._array, self._warnings = array, warnings
        self.name, self.dtype = array.path or name, array.dtype
        attributes: dict[str, Any] = dict(array.attrs)
        listed = attributes.get("_ARRAY_DIMENSIONS")
        names = getattr(array.metadata, "dimension_names", None) or listed
        is_named = isinstance(names, list | tuple) and len(names) == array.ndim
        self.dimensions = tuple(names or ()) if is_named else ()
        # In version 2, xarray keeps its marker as the array's own fill value.
        is_xarrays = array.metadata.zarr_format == 2 and listed is not None
        if is_xarrays and array.metadata.fill_value is not None and self.dtype.kind in "iuf":
            attributes["_FillValue"] = array.fill_value
        self.attributes = attributes

    def stored(self, is_turned: bool) -> Source:
        source = ZarrSource(self._array)
        self._warnings.extend(source.inspect())
        if isinstance(self._array.store, MemoryStore):  # it would be copied to every task
            values = np.asarray(self._array[...])
            return MemorySource(values.T if is_turned else values)
        return _TurnedSource(self._array) if is_turned else source

    def coordinate(self, dimension: str) -> Variable | None:
        array = self._array
        if not array.path:  # its group is outside the store
            return None
        try:
            place = StorePath(array.store, posixpath.join(posixpath.dirname(array.path), dimension))
            version = array.metadata.zarr_format
            found = with_any_chunks(lambda: zarr.open_array(place, mode="r", zarr_format=version))
        except (FileNotFoundError, PermissionError, ValueError):
            return None
        return ZarrVariable(found, dimension, self._warnings)


class _TurnedSource(ZarrSource):
    """A matrix whose stored columns are read as rows."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        super().__init__(array)
        self.shape = array.shape[::-1]

    def chunk_edges(self) -> Array:
        try:
            return np.append(np.arange(0, self.shape[0], self._array.chunks[1]), self.shape[0])
        except NotImplementedError:  # an irregular grid lists its sizes
            array: Any = self._array
            return np.cumsum([0, *array.read_chunk_sizes[1]])

    def read(self, start: int, stop: int) -> Any:
        try:
            return np.asarray(self._array[:, start:stop]).T
        except (InputError, RunError, MemoryError):
            raise
        except Exception as error:  # codecs share no class of error
            key = f"{self._array.path}/(columns {start} to {stop})"
            raise InputError(self._store.damaged(key, str(error))) from None
