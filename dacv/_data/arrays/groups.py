"""Groups of named arrays: plain Zarr, and the layouts that xarray and AnnData write."""

import zipfile
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import zarr

from dacv._data.arrays.containers import OBS_NAMES, Container
from dacv._data.arrays.dimensions import Dimensions, dimensions_of
from dacv._data.arrays.encodings import CategoricalSource, CscSource, CsrSource, MaskedSource
from dacv._data.arrays.irregular import with_any_chunks
from dacv._data.arrays.members import Members
from dacv._data.arrays.variables import Variable, labels_of
from dacv._data.arrays.zarr_variables import ZarrVariable
from dacv._data.arrays.zipped import is_zipped, open_zipped
from dacv._data.sources import Source
from dacv._errors import InputError, RunError
from dacv._storage.locations import Location


class GroupContainer(Container):
    """A Zarr, HDF5 or NetCDF group."""

    defaults = ("y", "sample_weight", "offset")

    def __init__(self, group: Any, description: str) -> None:
        super().__init__(description)
        self._group = Members(group, self._text_in)

    def _text_in(self, node: Any) -> list[str]:
        return labels_of(self.variable(node).undecoded(), node.shape[0]) or []

    @abstractmethod
    def variable(self, node: Any) -> Variable:
        """A plain array of the group."""

    def array(self, node: Any) -> Source:
        return self.variable(node).source()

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
                elif depth and hasattr(node, "keys"):  # NetCDF's named types are neither
                    yield from walk(node, f"{prefix}{name}/", depth - 1)

        return list(walk(self._group, "", 2))

    def has(self, name: str) -> bool:
        try:
            return name in self._group
        except InputError:
            raise
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The metadata of {name} in {self.description} is not usable ({error}). "
                "Store plain numbers or strings: dacv never unpickles objects."
            ) from None

    def resolve(self, name: str, option: str) -> str:
        if name == OBS_NAMES and not self.has(name) and (index := self._obs_index()):
            return index
        # An exact name needs no listing, which some stores cannot give.
        return (
            name if name and ".." not in name and self.has(name) else super().resolve(name, option)
        )

    def spelling(self, name: str, role: str) -> str | None:
        return OBS_NAMES if (found := super().spelling(name, role)) == "_index" else found

    def _index_of(self, frame: str) -> str | None:
        return getattr(self._group[frame], "index", None) if self.has(frame) else None

    def _obs_index(self) -> str | None:
        name = self._index_of("obs")
        return f"obs/{name}" if name else None

    def row_labels(self, matrix: str | None, X: Source) -> tuple[Source, str | None] | None:
        if index := self._obs_index():
            return self.column(index), None if index == "obs/_index" else index.removeprefix("obs/")
        if not (dimension := next(iter(X.dimensions), None)):
            return None
        coordinate = self.variable(self._group[self._matrix_name(matrix)]).coordinate(dimension)
        return (coordinate.source(), dimension) if coordinate else None

    def _matrix_name(self, name: str | None) -> str:
        return self.resolve("raw/X" if name == "raw" else name or "X", "matrix")

    def column(self, name: str) -> Source:
        return self.element(self._group[name], name)

    def matrix(self, name: str | None, y: Source | None = None) -> tuple[Source, list[str] | None]:
        name = self._matrix_name(name)
        if not is_plain_array(node := self._group[name]):
            X = self.column(name)
            return X, self._labels(self._lists_of_features(name), X)
        variable = self.variable(node)
        # The group's own y shows which way X lies even when it is not read, as in a prediction.
        X = variable.source(dimensions_of(y), self._dimensions("y") if variable.dimensions else ())
        return X, (
            self._labels(self._lists_of_features(name), X)
            or variable.column_labels(X)
            or self._labels(X.dimensions[1:2], X)
        )

    def responses(self, name: str, rows: Dimensions = ()) -> Source:
        variable = self.variable(node) if is_plain_array(node := self._group[name]) else None
        y = variable.source(rows) if variable else self.column(name)
        if len(y.shape) != 2:
            return y
        labels = variable.column_labels(y) if variable else None
        return y.named(labels or self._labels(["target_names", *y.dimensions[1:]], y))

    def _dimensions(self, name: str) -> Dimensions:
        is_array = self.has(name) and is_plain_array(self._group[name])
        return self.variable(self._group[name]).dimensions if is_array else ()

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

    def _lists_of_features(self, matrix: str) -> list[str]:
        group, var = self._group, "raw/var" if matrix.startswith("raw/") else "var"
        candidates = ["feature_names", "feature"]
        if var in group and not matrix.startswith("obsm/"):
            candidates.insert(0, f"{var}/{self._index_of(var) or '_index'}")
        return candidates

    def _labels(self, candidates: Iterable[str | None], X: Source) -> list[str] | None:
        for name in candidates:
            if name and X.shape and self.has(name):
                is_plain = is_plain_array(node := self._group[name])
                source = self.variable(node).undecoded() if is_plain else self.column(name)
                if labels := labels_of(source, X.shape[-1]):
                    return labels
        return None


def is_plain_array(node: Any) -> bool:
    return hasattr(node, "shape") and "categories" not in node.attrs


def is_plain_group(node: Any) -> bool:
    """Whether it holds named arrays, and is not one of AnnData's encodings of a single one."""
    return hasattr(node, "keys") and _encoding(node) in ("", "dict", "anndata")


def _encoding(node: Any) -> str:
    legacy = node.attrs.get("h5sparse_format")
    return str(node.attrs.get("encoding-type", f"{legacy}_matrix" if legacy else ""))


class ZarrContainer(GroupContainer):
    """A Zarr group."""

    def variable(self, node: Any) -> Variable:
        # A mask with nothing masked is all fill value, and so is never written.
        warnings = [] if node.basename == "mask" else self.warnings
        return ZarrVariable(node, self.description, warnings)


def _open_zarr(location: Location) -> Any:
    if location.is_file() and is_zipped(location):
        return open_zipped(location)
    try:
        return zarr.open(location.store(), mode="r")
    except FileNotFoundError:
        if is_zipped(location):  # a URL that ends in .zarr is first taken for a folder
            return open_zipped(location)
        raise


def open_zarr(location: Location) -> Any:
    """The Zarr group or array at a location, zipped or not."""
    try:
        return with_any_chunks(lambda: _open_zarr(location))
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
