"""Objects in memory, or standing for data elsewhere: arrays of every kind, AnnData and xarray."""

from typing import Any

import zarr

from dacv._data.containers import Container
from dacv._data.frames import is_frame, read_frame, series_source
from dacv._data.groups import ZarrContainer, zarr_source
from dacv._data.hdf5 import Hdf5Container
from dacv._data.lazy import DaskSource
from dacv._data.options import ReadOptions
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._errors import DacvWarning, InputError
from dacv._storage.locations import Location


def comes_from(value: Any, package: str) -> bool:
    """Told by the class's module, so that no optional package is imported to ask."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def array_source(values: Any, name: str, warnings: list[DacvWarning]) -> Source:
    if comes_from(values, "xarray") and hasattr(values, "data"):
        values = values.data
    if comes_from(values, "anndata") and hasattr(values, "group"):  # a backed sparse matrix
        values = values.group
    if comes_from(values, "h5py"):
        return Hdf5Container(values.file, Location.of(values.file.filename, None)).element(
            values, name
        )
    if isinstance(values, zarr.Group):
        return ZarrContainer(values, name).element(values, name)
    if isinstance(values := _stored_original(values), zarr.Array):
        return zarr_source(values, warnings)
    if is_frame(values):
        if len(values.columns) == 1:
            return series_source(values[values.columns[0]])
        return read_frame(values, ReadOptions()).X
    if hasattr(values, "isna") and getattr(values, "ndim", None) == 1:
        return series_source(values)
    if hasattr(values, "__dask_graph__") and hasattr(values, "chunks"):
        return DaskSource(values)
    try:
        # A list with a gap in its labels must not become the text "nan".
        mixed = isinstance(values, list | tuple) and any(isinstance(v, str) for v in values)
        return MemorySource(in_memory(values, object if mixed else None))
    except ValueError:
        raise InputError(
            f"The rows of {name} differ in length. Pass a rectangular array."
        ) from None


def _stored_original(values: Any) -> Any:
    """The Zarr array under an untouched `from_zarr`: read directly, it needs no rechunking."""
    layers = getattr(getattr(values, "dask", None), "layers", {})
    if len(layers) == 2 and (original := f"original-{values.name}") in layers:
        stored = layers[original].get(original)
        if isinstance(stored, zarr.Array) and stored.shape == values.shape:
            return stored
    return values


def coordinate_names(array: Any) -> list[str] | None:
    """The labels along the columns of an xarray matrix."""
    if comes_from(array, "xarray") and array.ndim == 2 and array.dims[1] in array.coords:
        return [str(label) for label in array.coords[array.dims[1]].values.tolist()]
    return None


def with_rows_first(X: Any, y: Any) -> Any:
    """An xarray matrix, transposed if y runs along its second dimension."""
    labelled = comes_from(X, "xarray") and comes_from(y, "xarray")
    return X.T if labelled and X.ndim == 2 and y.dims[:1] == X.dims[1:] else X


def check_row_labels(X: Any, name: str, values: Any) -> None:
    """Rows are matched by position, so the same labels in another order are a mistake."""

    def labels(value: Any) -> Any:
        if comes_from(value, "xarray") and getattr(value, "ndim", None):
            return value.indexes.get(value.dims[0])
        if comes_from(value, "anndata"):
            return getattr(value, "obs_names", None)
        return getattr(value, "index", None) if comes_from(value, "pandas") else None

    ours, theirs = labels(X), labels(values)
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    if ours.isin(theirs).all():
        raise InputError(
            f"{name} has the row labels of X in another order. Reindex it to X, or pass "
            f"{name}.to_numpy() to match rows by position."
        )


class AnnDataContainer(Container):
    """An AnnData object, in memory or backed."""

    def __init__(self, adata: Any) -> None:
        super().__init__("The AnnData object")
        self._adata = adata

    def names(self) -> list[str]:
        adata = self._adata
        groups = {"layers": adata.layers, "obsm": adata.obsm, "obs": adata.obs.columns}
        members = [f"{group}/{name}" for group, names in groups.items() for name in names]
        return ["X", *(["raw/X"] if adata.raw is not None else []), *members]

    def column(self, name: str) -> Source:
        group, _, member = name.partition("/")
        if member and group != "raw":
            values = getattr(self._adata, group)[member]
        elif (values := (self._adata.raw if member else self._adata).X) is None:
            raise InputError("The AnnData object has no X. Name a layer with matrix= (--matrix).")
        return array_source(values, name, self.warnings)

    def matrix(self, name: str | None) -> tuple[Source, list[str] | None]:
        name = self.resolve(name or "X", "matrix")
        owner = self._adata.raw if name == "raw/X" else self._adata
        names = None if name.startswith("obs") else list(map(str, owner.var_names))
        return self.column(name), names


class XarrayContainer(Container):
    """An xarray Dataset."""

    defaults = ("y", "sample_weight", "offset")

    def __init__(self, dataset: Any) -> None:
        super().__init__("The xarray Dataset")
        self._dataset = dataset
        self._last_column: Any = None

    def names(self) -> list[str]:
        return list(map(str, self._dataset.variables))

    def column(self, name: str) -> Source:
        self._last_column = self._dataset[name]
        return array_source(self._last_column, name, self.warnings)

    def matrix(self, name: str | None) -> tuple[Source, list[str] | None]:
        X = with_rows_first(self._dataset[self.resolve(name or "X", "matrix")], self._last_column)
        return array_source(X, "X", self.warnings), coordinate_names(X)
