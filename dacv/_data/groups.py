"""Groups of named arrays: plain Zarr, and the layouts that xarray and AnnData write."""

import base64
import zipfile
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import zarr
import zarr.storage

from dacv._data.containers import Container
from dacv._data.encodings import CategoricalSource, CscSource, CsrSource, MaskedSource
from dacv._data.sources import MemorySource, Source
from dacv._data.zarr_arrays import ZarrSource
from dacv._errors import DacvWarning, InputError, RunError
from dacv._storage.locations import Location


class GroupContainer(Container):
    """A Zarr or HDF5 group."""

    defaults = ("y", "sample_weight", "offset")

    def __init__(self, group: Any, description: str) -> None:
        super().__init__(description)
        self._group = group

    @abstractmethod
    def array(self, node: Any) -> Source:
        """A plain array of the group."""

    def names(self) -> list[str]:
        return self._names

    @cached_property
    def _names(self) -> list[str]:
        def walk(group: Any, prefix: str, depth: int) -> Iterator[str]:
            for name in sorted(group.keys()):
                if name in ("uns", "obsp", "varm", "varp", "__categories"):
                    continue
                node = group[name]
                if hasattr(node, "shape") or _encoding(node) not in (
                    "",
                    "dict",
                    "dataframe",
                    "raw",
                ):
                    yield prefix + name
                elif depth:
                    yield from walk(node, f"{prefix}{name}/", depth - 1)

        return list(walk(self._group, "", 2))

    def has(self, name: str) -> bool:
        try:
            return name in self._group
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The metadata of {name} in {self.description} is not usable ({error}). "
                "Store plain numbers or strings: dacv never unpickles objects."
            ) from None

    def resolve(self, name: str, option: str) -> str:
        # An exact name needs no listing, which some stores cannot give.
        return (
            name if name and ".." not in name and self.has(name) else super().resolve(name, option)
        )

    def column(self, name: str) -> Source:
        return self.element(self._group[name], name)

    def matrix(self, name: str | None) -> tuple[Source, list[str] | None]:
        name = self.resolve("raw/X" if name == "raw" else name or "X", "matrix")
        X = self.column(name)
        return X, self.feature_names(name, X.shape[-1] if X.shape else 0)

    def element(self, node: Any, name: str) -> Source:
        if hasattr(node, "shape"):
            if "categories" in node.attrs:  # AnnData before 0.8
                reference = node.attrs["categories"]
                parent = self._group[name.rpartition("/")[0]]
                return CategoricalSource(self.array(node), self.array(parent[reference]))
            return self.array(node)
        encoding = _encoding(node)
        try:
            if encoding in ("csr_matrix", "csc_matrix"):
                rows, columns = map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape")))
                arrays = [self.array(node[part]) for part in ("data", "indices", "indptr")]
                kind = CsrSource if encoding == "csr_matrix" else CscSource
                return kind(name, (rows, columns), *arrays)
            if encoding == "categorical":
                categories = self.element(node["categories"], f"{name}/categories")
                return CategoricalSource(self.array(node["codes"]), categories)
            if encoding.startswith("nullable-"):
                return MaskedSource(self.array(node["values"]), mask=self.array(node["mask"]))
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{name} in {self.description} is incomplete ({error}). Write it again."
            ) from None
        raise InputError(
            f"{name} in {self.description} is a group, not an array. It holds "
            f"{', '.join(sorted(node.keys())) or 'nothing'}. Name one of those by its path."
        )

    def feature_names(self, matrix: str, count: int) -> list[str] | None:
        group, var = self._group, "raw/var" if matrix.startswith("raw/") else "var"
        candidates = ["feature_names", "feature", *_dimensions(group[matrix])[1:2]]
        if var in group and not matrix.startswith("obsm/"):
            candidates.insert(0, f"{var}/{group[var].attrs.get('_index', '_index')}")
        for name in candidates:
            if name and name in group and (source := self.column(name)).shape == (count,):
                values = np.asarray(source.read(0, count)).tolist()
                return [
                    v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values
                ]
        return None


def _encoding(node: Any) -> str:
    legacy = node.attrs.get("h5sparse_format")
    return str(node.attrs.get("encoding-type", f"{legacy}_matrix" if legacy else ""))


def _dimensions(node: Any) -> list[str]:
    names = getattr(getattr(node, "metadata", None), "dimension_names", None)
    return list(names or node.attrs.get("_ARRAY_DIMENSIONS", []))


def zarr_source(array: zarr.Array[Any], warnings: list[DacvWarning]) -> Source:
    """A Zarr array as xarray would decode it, with any warning about it added to the list."""
    stored = ZarrSource(array)
    warnings += stored.inspect()
    source: Source = stored
    if isinstance(array.store, zarr.storage.MemoryStore):  # it would be copied to every task
        source = MemorySource(np.asarray(array[...]))
    if "scale_factor" in array.attrs or "add_offset" in array.attrs:
        raise InputError(
            f"{array.path or 'The array'} is packed with scale_factor or add_offset. "
            "Open it with xarray, which unpacks it, and pass that."
        )
    marker = array.attrs.get("_FillValue", array.attrs.get("missing_value"))
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:
        marker = array.fill_value if array.metadata.fill_value is not None else marker
    elif isinstance(marker, str) and array.dtype.kind == "f":  # xarray's base64 of a double
        marker = np.frombuffer(base64.b64decode(marker), "<f8")[0]
    if array.dtype.kind in "iuf" and marker is not None and marker == marker:
        return MaskedSource(source, marker=marker)
    return source


class ZarrContainer(GroupContainer):
    """A Zarr group."""

    def array(self, node: Any) -> Source:
        # A mask with nothing masked is all fill value, and so is never written.
        return zarr_source(node, [] if node.basename == "mask" else self.warnings)

    def matrix(self, name: str | None) -> tuple[Source, list[str] | None]:
        name = self.resolve(name or "X", "matrix")
        dimensions = _dimensions(self._group[name])
        rows = _dimensions(self._group["y"])[:1] if "y" in self._group else []
        if rows and rows[0] and dimensions[1:] == rows and dimensions[:1] != rows:
            raise InputError(
                f"{name} has dimensions {tuple(dimensions)}, but y runs along {rows[0]!r}. "
                "Open the store with xarray and pass the transposed array."
            )
        return super().matrix(name)


def open_zarr(location: Location) -> Any:
    """The Zarr group or array at a location, zipped or not."""
    try:
        if location.is_local and zipfile.is_zipfile(location.url):
            with zipfile.ZipFile(location.url) as archive:
                marks = [
                    n for n in archive.namelist() if n.endswith(("zarr.json", ".zgroup", ".zarray"))
                ]
            # Zipping a folder, as most tools do, puts the store one level down.
            root = min(marks, key=lambda name: name.count("/"), default="").rpartition("/")[0]
            return zarr.open(zarr.storage.ZipStore(location.url, mode="r"), mode="r", path=root)
        if not location.is_local and location.url.endswith(".zip"):
            location = Location(
                f"zip://::{location.url}", {location.url.split(":")[0]: location.storage_options}
            )
        return zarr.open(location.store(), mode="r")
    except InputError:
        raise
    except FileNotFoundError:
        if location.is_local and not location.exists():
            raise InputError(f"{location} does not exist. Check the path.") from None
        raise InputError(
            f"{location} holds no Zarr group or array. Check the path; if a job was writing "
            "there, it did not finish."
        ) from None
    except PermissionError as error:
        cause = location.explain(error)
        raise InputError(
            f"Access to {location} was refused ({cause}). Check the credentials."
        ) from None
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        cause = location.explain(error)
        raise InputError(f"The metadata of {location} is damaged ({cause}). Restore it.") from None
    except Exception as error:  # each file system has its own classes
        cause = location.explain(error)
        raise RunError(f"Could not open {location} ({cause}). Check the storage.") from None
