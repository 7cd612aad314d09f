"""HDF5 files, which is how AnnData stores `.h5ad`, and what NetCDF-4 is."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from dacv._data.arrays.cf import ATTRIBUTES, NETCDF_FILL
from dacv._data.arrays.groups import GroupContainer
from dacv._data.arrays.variables import Variable
from dacv._data.sources import Source
from dacv._errors import InputError, require
from dacv._math.types import Array
from dacv._storage.locations import Location


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "anndata", "Reading .h5ad or NetCDF-4")
    with ExitStack() as stack:
        try:
            if location.is_local:
                yield stack.enter_context(h5py.File(location.url, "r"))
            else:
                yield stack.enter_context(h5py.File(stack.enter_context(location.open()), "r"))
        except OSError as error:
            raise InputError(
                f"Cannot read {location} ({location.explain(error)}). It is damaged, open for "
                "writing, or not visible from here."
            ) from None


class Hdf5Source(Source):
    """A data set, opened for each read because a file handle cannot be sent to a worker."""

    is_stored = True

    def __init__(self, location: Location, node: Any, is_turned: bool) -> None:
        self._location, self._name, self._is_turned = location, node.name, is_turned
        self._height = node.chunks[is_turned] if node.chunks else None
        self.shape, self.dtype = node.shape[::-1] if is_turned else node.shape, node.dtype
        if node.dtype.names:
            raise InputError(
                f"{location} is in AnnData's format from before 0.7. Read it with anndata and "
                "write it again."
            )

    def read(self, start: int, stop: int) -> Any:
        # A single byte may be part of a letter.
        is_text = self.dtype.kind in "OS" and (self.dtype != "S1" or len(self.shape) == 1)
        with open_hdf5(self._location) as file:
            node = file[self._name].asstr(errors="replace") if is_text else file[self._name]
            return node[:, start:stop].T if self._is_turned else node[start:stop]

    def chunk_edges(self) -> Array | None:
        if self._height is None:
            return None
        return np.append(np.arange(0, self.shape[0], self._height), self.shape[0])

    def check_access(self) -> None:
        self.read(0, 0)


class Hdf5Variable(Variable):
    """A data set, whose dimensions are named by their scales or else by their labels."""

    def __init__(self, location: Location, node: Any) -> None:
        self._location, self._node = location, node
        self.name, self.dtype = f"{node.name.lstrip('/')} in {location}", node.dtype
        self.attributes = ({"_FillValue": NETCDF_FILL} if _has_netcdf_fill(node) else {}) | {
            key: node.attrs[key] for key in ATTRIBUTES if key in node.attrs
        }
        self._scales = [_scale(node, axis) for axis in range(node.ndim)]
        names = tuple(
            (axis.label or None) if scale is None else posixpath.basename(scale.name)
            for scale, axis in zip(self._scales, node.dims, strict=True)
        )
        self.dimensions = names if any(names) else ()

    def stored(self, is_turned: bool) -> Source:
        return Hdf5Source(self._location, self._node, is_turned)

    def coordinate(self, dimension: str) -> Variable | None:
        scale = self._scales[self.dimensions.index(dimension)]
        if scale is None or _is_placeholder(scale):
            return None
        return Hdf5Variable(self._location, scale)


def _has_netcdf_fill(node: Any) -> bool:
    try:
        return bool(node.dtype.kind == "f" and float(node.fillvalue) == NETCDF_FILL)
    except (RuntimeError, ValueError):  # a writer may leave the fill value undefined
        return False


def _scale(node: Any, axis: int) -> Any:
    if axis == 0 and node.is_scale:
        return node
    try:
        return next((scale for scale in node.dims[axis].values() if scale.name), None)
    except (RuntimeError, KeyError):  # copying a data set to another file breaks the links
        return None


def _is_placeholder(node: Any) -> bool:
    """NetCDF keeps a dimension that has no labels as a data set that holds nothing."""
    return "a netCDF dimension but not a netCDF variable" in str(node.attrs.get("NAME"))


class Hdf5Container(GroupContainer):
    """An open HDF5 group."""

    def __init__(self, group: Any, location: Location) -> None:
        super().__init__(group, str(location))
        self._location = location

    def variable(self, node: Any) -> Variable:
        return Hdf5Variable(self._location, node)

    def names(self) -> list[str]:
        return list(filter(self.has, super().names()))

    def has(self, name: str) -> bool:
        return super().has(name) and not _is_placeholder(self._group[name])


@contextmanager
def open_h5ad(location: Location) -> Iterator[Hdf5Container]:
    with open_hdf5(location) as file:
        yield Hdf5Container(file, location)
