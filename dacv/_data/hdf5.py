"""HDF5 files, which is how AnnData stores `.h5ad`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from dacv._data.groups import GroupContainer
from dacv._data.sources import Source
from dacv._errors import InputError, require
from dacv._math.types import Array
from dacv._storage.locations import Location


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "anndata", "Reading .h5ad")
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

    def __init__(self, location: Location, node: Any) -> None:
        self._location, self._name, self._chunks = location, node.name, node.chunks
        self.shape, self.dtype = node.shape, node.dtype
        if node.dtype.names:
            raise InputError(
                f"{location} is in AnnData's format from before 0.7. Read it with anndata and "
                "write it again."
            )

    def read(self, start: int, stop: int) -> Any:
        with open_hdf5(self._location) as file:
            node = file[self._name]
            return (node.asstr(errors="replace") if self.dtype.kind in "OS" else node)[start:stop]

    def chunk_edges(self) -> Array | None:
        return self._chunks and np.append(
            np.arange(0, self.shape[0], self._chunks[0]), self.shape[0]
        )

    def check_access(self) -> None:
        self.read(0, 0)


class Hdf5Container(GroupContainer):
    """An open HDF5 group."""

    def __init__(self, group: Any, location: Location) -> None:
        super().__init__(group, str(location))
        self._location = location

    def array(self, node: Any) -> Source:
        return Hdf5Source(self._location, node)


@contextmanager
def open_h5ad(location: Location) -> Iterator[Hdf5Container]:
    with open_hdf5(location) as file:
        yield Hdf5Container(file, location)
