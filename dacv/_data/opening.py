"""The door: whatever the user passed becomes a `Dataset`."""

from typing import Any

import zarr

from dacv._data.containers import Container
from dacv._data.dataset import Dataset
from dacv._data.groups import ZarrContainer, open_zarr, zarr_source
from dacv._data.lazy import DaskSource
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._errors import DacvWarning, InputError
from dacv._locations import Location, is_path


def open_dataset(
    X: Any, per_row: dict[str, Any], storage_options: dict[str, Any] | None = None
) -> Dataset:
    origin = None
    if is_path(X):
        location = Location.of(X, storage_options)
        X, origin = open_zarr(location), str(location)
    container: Container | None = None
    if isinstance(X, zarr.Group):
        container = ZarrContainer(X, origin or "The group")
    warnings = container.warnings if container else []
    columns = {}
    for name, value in per_row.items():
        if container and (
            isinstance(value, str)
            or (value is None and name in container.defaults and container.has(name))
        ):
            columns[name] = container.column(container.resolve(value or name, name))
        elif is_path(value):
            columns[name] = array_source(
                open_zarr(Location.of(value, storage_options)), name, warnings
            )
        elif value is not None:
            columns[name] = array_source(value, name, warnings)
    matrix, names = container.matrix(None) if container else (array_source(X, "X", warnings), None)
    if "y" in per_row and "y" not in columns:
        raise InputError("y is needed.")
    return Dataset(matrix, columns, names, origin, warnings)


def array_source(values: Any, name: str, warnings: list[DacvWarning]) -> Source:
    if isinstance(values, zarr.Array):
        return zarr_source(values, warnings)
    if hasattr(values, "__dask_graph__"):
        return DaskSource(values)
    return MemorySource(in_memory(values))
