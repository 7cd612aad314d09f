"""`.npy` and `.npz`, mapped and never unpickled."""

import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.arrays.containers import Container
from dacv._data.arrays.dimensions import Dimensions
from dacv._data.arrays.encodings import CscSource, CsrSource
from dacv._data.limits import check_shape
from dacv._data.scratch import SHARE_IT, Scratch, is_temporary
from dacv._data.sources import MemorySource, Source
from dacv._errors import InputError
from dacv._storage.locations import Location


class NpySource(Source):
    """A local `.npy` file, mapped afresh for each read so that its pages do not pile up."""

    is_stored = True
    _offset: int | None = None

    def __init__(self, path: str, description: str) -> None:
        self._path, self._description = path, description
        mapped = self.mapped()
        self.shape, self.dtype = mapped.shape, mapped.dtype
        self._offset, self._is_fortran = mapped.offset, np.isfortran(mapped)

    def mapped(self) -> Any:
        try:
            if self._offset is None:
                return np.load(self._path, mmap_mode="r", allow_pickle=False)
            # The header is parsed by `ast`, which in Python 3.11 can fail in two threads at once.
            order: Any = "F" if self._is_fortran else "C"
            return np.memmap(self._path, self.dtype, "r", self._offset, self.shape, order)
        except (OSError, ValueError, EOFError, OverflowError) as error:
            if isinstance(error, FileNotFoundError) and is_temporary(self._path):
                raise InputError(
                    f"The temporary copy of {self._description} cannot be seen. {SHARE_IT}"
                ) from None
            if "object" in str(error) or "pickle" in str(error):
                raise InputError(
                    f"{self._description} holds Python objects, which dacv never unpickles. "
                    "Save numbers, or labels with .astype(str)."
                ) from None
            raise InputError(
                f"{self._description} is truncated, damaged or out of sight ({error})."
            ) from None

    def read(self, start: int, stop: int) -> Any:
        return np.array(self.mapped()[start:stop], order="C")

    def check_access(self) -> None:
        self.mapped()


class _Unpacked(Container):
    """Arrays that are copied to a scratch folder when they are asked for."""

    defaults = ("y", "sample_weight", "offset")

    def __init__(self, location: Location, members: dict[str, Any]) -> None:
        super().__init__(str(location))
        self._members = members
        self.scratch = Scratch()

    def names(self) -> list[str]:
        return list(self._members)

    def column(self, name: str) -> NpySource:
        size, opener = self._members[name]
        # Named by position: a member's own name could point outside the folder.
        path = Path(self.scratch.name) / f"{self.names().index(name)}.npy"
        if size > shutil.disk_usage(path.parent).free:
            raise InputError(
                f"{name} in {self.description} unpacks to {size:,} bytes, more than "
                f"{path.parent.parent} has free. Set TMPDIR."
            )
        try:
            with opener() as packed, path.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked, 2**22)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise InputError(f"{name} in {self.description} is corrupt ({error}).") from None
        return NpySource(str(path), f"{name} in {self.description}")

    def matrix(self, name: str | None, y: Source | None = None) -> tuple[Source, list[str] | None]:
        names = set(self.names())
        X = (
            self._sparse()
            if name is None and "X" not in names and {"data", "shape"} <= names
            else None
        )
        X = X or self.column(
            self.resolve(name or ("arr_0" if names == {"arr_0"} else "X"), "matrix")
        )
        return X, self._labels("feature_names", X)

    def responses(self, name: str, rows: Dimensions = ()) -> Source:
        y = self.column(name)
        return y.named(self._labels("target_names", y)) if len(y.shape) == 2 else y

    def _labels(self, name: str, matrix: Source) -> list[str] | None:
        labels = self.column(name).mapped() if name in self._members else None
        if labels is None or labels.shape != matrix.shape[1:]:
            return None
        return list(labels.astype(str).tolist())

    def _sparse(self) -> Source:
        rows, columns = map(int, self.column("shape").mapped())
        check_shape(self.description, (rows, columns))
        kind = self.column("format").mapped().astype(str).item() if self.has("format") else None
        if kind == "coo":
            where = (
                self.column("coords").mapped()
                if self.has("coords")
                else [self.column(k).mapped() for k in ("row", "col")]
            )
            data = self.column("data").mapped()
            data = data.astype(data.dtype.newbyteorder("="), copy=False)  # SciPy takes no other
            return MemorySource(sp.csr_array((data, tuple(where)), shape=(rows, columns)))
        if kind not in (None, "csr", "csc"):
            raise InputError(f"{self.description} holds a {kind} matrix. Save it as CSR.")
        arrays = [
            self.column(self.resolve(part, "matrix")) for part in ("data", "indices", "indptr")
        ]
        is_csc = kind == "csc" or (kind is None and arrays[2].shape != (rows + 1,))
        return (CscSource if is_csc else CsrSource)(self.description, (rows, columns), *arrays)


@contextmanager
def open_npz(location: Location) -> Iterator[Container]:
    with location.open() as file, zipfile.ZipFile(file) as archive:
        members = {
            e.filename.removesuffix(".npy"): (e.file_size, partial(archive.open, e))
            for e in archive.infolist()
        }
        yield _Unpacked(location, members)


class _Single(Container):
    def __init__(self, location: Location) -> None:
        super().__init__(str(location))
        self._location = location

    def names(self) -> list[str]:
        return ["X"]

    def column(self, name: str) -> Source:
        return NpySource(self._location.url, self.description)

    def matrix(self, name: str | None, y: Source | None = None) -> tuple[Source, list[str] | None]:
        return self.column(self.resolve(name or "X", "matrix")), None


@contextmanager
def open_npy(location: Location) -> Iterator[Container]:
    fs, path = location.filesystem()
    yield (
        _Single(location)
        if location.is_local
        else _Unpacked(location, {"X": (fs.size(path), location.open)})
    )
