"""Objects in memory, or standing for data elsewhere: arrays of every kind, AnnData and xarray."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from dacv._data.arrays.cf import Encoding
from dacv._data.arrays.containers import OBS_NAMES, Container
from dacv._data.arrays.dimensions import Dimensions, dimensions_of, needs_turning
from dacv._data.arrays.graphs import check_row_order, untouched_original, wrapped_arrays
from dacv._data.arrays.groups import ZarrContainer, is_plain_array, is_plain_group
from dacv._data.arrays.hdf5 import Hdf5Container, Hdf5Variable
from dacv._data.arrays.lazy import DaskSource
from dacv._data.arrays.variables import Variable
from dacv._data.arrays.zarr_variables import ZarrVariable
from dacv._data.dataset import Dataset
from dacv._data.forms import objects
from dacv._data.libraries import comes_from, is_data_array
from dacv._data.options import LABEL_INPUTS, ReadOptions
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._data.tables.frames import column_source, holdout_column, is_series, is_table, read_frame
from dacv._data.tables.pandas_labels import index_labels
from dacv._errors import DacvWarning, InputError
from dacv._storage.locations import Location


def array_source(values: Any, name: str, warnings: list[DacvWarning]) -> Source:
    if is_data_array(values):
        _warn_if_encoded(values, name, warnings)
        source = array_source(values.data, name, warnings)
        source.dimensions = _dimensions(values)
        return source
    if comes_from(values, "anndata") and hasattr(values, "group"):  # a backed sparse matrix
        values = values.group
    if variable := _variable(values, name, warnings):
        return variable.source()
    if comes_from(values, "h5py"):
        return Hdf5Container(values.file, _location(values)).element(values, name)
    if isinstance(values, zarr.Group):
        return ZarrContainer(values, name).element(values, name)
    if is_series(values):
        return column_source(values, name)
    if is_table(values):  # in AnnData's obsm
        opened = read_frame(values, ReadOptions(row_id=False))
        assert isinstance(opened, Dataset)
        return opened.X.named(opened.feature_names)
    if hasattr(values, "__dask_graph__") and hasattr(values, "chunks"):
        check_row_order(values, name)
        for _, stored in wrapped_arrays(values):
            if isinstance(stored, zarr.Array) or comes_from(stored, "h5py"):
                _warn_if_encoded(stored, name, warnings)
        return DaskSource(values)
    try:
        # A list with a missing label must not become the text "nan".
        mixed = isinstance(values, list | tuple) and any(isinstance(v, str) for v in values)
        return MemorySource(in_memory(values, object if mixed else None))
    except ValueError:
        raise InputError(
            f"The rows of {name} differ in length. Pass a rectangular array."
        ) from None


def holdout_source(values: Any, role: str, warnings: list[DacvWarning]) -> Source:
    """Like `array_source`, for values that may be dates or tuples, and must not be rounded."""
    if is_data_array(values) and is_series(values.data):
        values = values.data
    if is_series(values) or is_table(values):
        return holdout_column(values, role)
    if isinstance(values, list | tuple):
        rows = [
            v[0] if isinstance(v, list | np.ndarray) and np.shape(v) == (1,) else v for v in values
        ]
        return MemorySource(objects(rows))
    if isinstance(values, np.ma.MaskedArray):
        return MemorySource(values)
    return array_source(values, role, warnings)


def matrix_source(
    values: Any, y: Source | None, warnings: list[DacvWarning], *others: Dimensions
) -> tuple[Source, list[str] | None]:
    """X, with its rows along the dimension of y, and the labels along its columns."""
    return _labelled(values, "X", warnings, dimensions_of(y), *others)


def response_source(
    values: Any, name: str, warnings: list[DacvWarning], rows: Dimensions = ()
) -> Source:
    """One response, or several with their names, turned to run along `rows`."""
    if is_series(values) or is_table(values):
        return column_source(values, "y")
    y, names = _labelled(values, name, warnings, rows)
    return y.named(names)


def _labelled(
    values: Any, name: str, warnings: list[DacvWarning], *responses: Dimensions
) -> tuple[Source, list[str] | None]:
    if variable := _variable(values, name, warnings):
        matrix = variable.source(*responses)
        return matrix, variable.column_labels(matrix)
    names = None
    if is_data_array(values) and values.ndim == 2:
        values = values.T if needs_turning(_dimensions(values), *responses) else values
        if values.dims[1] in getattr(values, "coords", ()):
            names = [str(label) for label in values.coords[values.dims[1]].values.tolist()]
    return array_source(values, name, warnings), names


def labels_along(values: Any, X: Source) -> tuple[Source, str | None] | None:
    """The coordinate of an xarray object along which the rows of X run, with its name."""
    if not (comes_from(values, "xarray") and X.dimensions and hasattr(values, "indexes")):
        return None
    index = values.indexes.get(X.dimensions[0])
    return None if index is None else index_labels(index)


def as_container(source: Any) -> Container | None:
    """For an object that holds named arrays, other than a Zarr group."""
    if comes_from(source, "anndata") and hasattr(source, "obs"):
        return AnnDataContainer(source)
    if comes_from(source, "xarray") and hasattr(source, "data_vars"):
        return XarrayContainer(source)
    if comes_from(source, "h5py") and is_plain_group(source):
        return Hdf5Container(source, _location(source))
    return None


def _dimensions(array: Any) -> Dimensions:
    return tuple(map(str, array.dims))


def _location(node: Any) -> Location:
    return Location.of(node.file.filename, None)


def _variable(values: Any, name: str, warnings: list[DacvWarning]) -> Variable | None:
    """A Zarr or HDF5 array, even under Dask: read directly, it is decoded and not rechunked."""
    original = untouched_original(values)
    stored = values if original is None else original
    if isinstance(stored, zarr.Array):
        return ZarrVariable(stored, name, warnings)
    if not (comes_from(stored, "h5py") and is_plain_array(stored)):
        return None
    variable = Hdf5Variable(_location(stored), stored)
    if original is None:
        return variable
    # Dask can read a file that cannot be opened again, such as one in memory.
    has_meaning = variable.dimensions or variable.encoding.changes()
    return variable if has_meaning and Path(stored.file.filename).is_file() else None


def _warn_if_encoded(array: Any, name: str, warnings: list[DacvWarning]) -> None:
    """Whether the user's own steps have decoded it cannot be told, so it is read as it is."""
    is_zarr = isinstance(array, zarr.Array)
    attributes = ZarrVariable(array, name, []).attributes if is_zarr else array.attrs
    if not isinstance(array.dtype, np.dtype):  # one of pandas's, which is never encoded
        return
    if changes := Encoding.of(name, attributes, array.dtype).changes():
        warnings.append(
            DacvWarning(
                f"{name} comes from an array whose attributes declare {' and '.join(changes)}, "
                "and is read without applying that. Unless you have applied it, pass the stored "
                "array itself, or let xarray decode it first."
            )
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

    def resolve(self, name: str, option: str) -> str:
        obs = self._adata.obs
        is_index = name in (OBS_NAMES, obs.index.name) and name not in obs.columns
        return OBS_NAMES if is_index and option in LABEL_INPUTS else super().resolve(name, option)

    def spelling(self, name: str, role: str) -> str | None:
        return name if (found := super().spelling(name, role)) == OBS_NAMES else found

    def row_labels(self, matrix: str | None, X: Source) -> tuple[Source, str | None] | None:
        return index_labels(self._adata.obs_names)

    def holdout(self, name: str, role: str) -> Source:
        if name == OBS_NAMES:
            return holdout_source(self._adata.obs_names, role, self.warnings)
        if not name.startswith("obs/"):
            return self.column(name)
        return holdout_source(self._adata.obs[name.removeprefix("obs/")], role, self.warnings)

    def matrix(self, name: str | None, y: Source | None = None) -> tuple[Source, list[str] | None]:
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

    def names(self) -> list[str]:
        return list(map(str, self._dataset.variables))

    def column(self, name: str) -> Source:
        return array_source(self._dataset[name], name, self.warnings)

    def responses(self, name: str, rows: Dimensions = ()) -> Source:
        return response_source(self._dataset[name], name, self.warnings, rows)

    def holdout(self, name: str, role: str) -> Source:
        return holdout_source(self._dataset[name], role, self.warnings)

    def row_labels(self, matrix: str | None, X: Source) -> tuple[Source, str | None] | None:
        return labels_along(self._dataset, X)

    def matrix(self, name: str | None, y: Source | None = None) -> tuple[Source, list[str] | None]:
        dataset = self._dataset
        # Its own y shows which way X lies even when it is not read, as in a prediction.
        own = _dimensions(dataset["y"]) if "y" in dataset.data_vars else ()
        return matrix_source(dataset[self.resolve(name or "X", "matrix")], y, self.warnings, own)
