"""Classic NetCDF files, which are not HDF5, mapped by SciPy."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dacv._data.arrays.cf import NETCDF_FILL
from dacv._data.arrays.containers import Container
from dacv._data.arrays.groups import GroupContainer
from dacv._data.arrays.variables import Variable
from dacv._data.scratch import Scratch
from dacv._data.sources import Source
from dacv._errors import InputError
from dacv._storage.locations import Location

#: With the version, because a table's header may begin with "CDF" too.


def _mapped(path: str, description: str) -> Any:
    from scipy.io import netcdf_file

    try:
        return netcdf_file(path, mmap=True)
    except (OSError, ValueError, TypeError, LookupError) as error:
        cause = str(error)
    raise InputError(
        f"The NetCDF file {description} is truncated, damaged or out of sight ({cause}). "
        "Copy it again, to where every worker can read it."
    )


class _Netcdf3Source(Source):
    """A variable, mapped afresh for each read so that its pages do not pile up."""

    is_stored = True

    def __init__(self, variable: "_Netcdf3Variable", is_turned: bool) -> None:
        self._file, self._key, self._is_turned = variable.file, variable.key, is_turned
        self.shape = variable.shape[::-1] if is_turned else variable.shape
        self.dtype = variable.dtype

    def read(self, start: int, stop: int) -> Any:
        rows = (slice(None),) * self._is_turned + (slice(start, stop),)
        with _mapped(*self._file) as file:  # no view may outlive it
            values = np.array(file.variables[self._key].data[rows], self.dtype)
        return values.T if self._is_turned else values

    def check_access(self) -> None:
        _mapped(*self._file).close()


class _Netcdf3Variable(Variable):
    """It is also the node of its group."""

    def __init__(self, file: tuple[str, str], key: str, node: Any, group: dict[str, Any]) -> None:
        self.file, self.key, self._group = file, key, group
        self.name, self.shape = f"{_text(key)} in {file[1]}", node.shape
        self.dtype = node.data.dtype.newbyteorder("=")
        self.dimensions = tuple(map(_text, node.dimensions))
        default = {"_FillValue": NETCDF_FILL} if self.dtype.kind == "f" else {}
        self.attributes = default | node._attributes
        self.attrs: dict[str, Any] = {}  # it has none of AnnData's

    def stored(self, is_turned: bool) -> Source:
        return _Netcdf3Source(self, is_turned)

    def coordinate(self, dimension: str) -> Variable | None:
        return self._group.get(dimension)


def _text(name: str) -> str:
    """SciPy takes names for Latin-1, where the format has UTF-8."""
    try:
        return name.encode("latin-1").decode()
    except UnicodeError:
        return name


class _Netcdf3Container(GroupContainer):
    def variable(self, node: Any) -> Variable:
        found: Variable = node
        return found


@contextmanager
def open_netcdf3(location: Location) -> Iterator[Container]:
    path, scratch = location.url, None
    with location.open() as original:
        if original.read(4) == b"CDF\x05":
            raise InputError(
                f"{location} is NetCDF in the CDF-5 format, which dacv cannot read. "
                "Convert it to NetCDF-4, as `nccopy -k nc4` does, or open it with xarray."
            )
        if not location.is_local:  # only a local file can be mapped
            scratch = Scratch()
            path = f"{scratch.name}/copy.nc"
            original.seek(0)
            with Path(path).open("wb") as copy:
                shutil.copyfileobj(original, copy, 2**22)
    file = path, str(location)
    group: dict[str, Any] = {}
    with _mapped(*file) as mapped:
        for key in mapped.variables:
            group[_text(key)] = _Netcdf3Variable(file, key, mapped.variables[key], group)
    container = _Netcdf3Container(group, str(location))
    container.scratch = scratch
    yield container
