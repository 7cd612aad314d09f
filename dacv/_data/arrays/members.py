"""The members of a Zarr or HDF5 group, under the names that their writer gave them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from dacv._data.arrays.irregular import with_any_chunks
from dacv._errors import InputError

#: From 0.14, AnnData may number the members, and list their names in an attribute or an array.
#: By encoding and its version: that attribute, that array, and what comes before a number.
_NUMBERED = {
    ("dataframe", "0.3.0"): ("df:columns", "columns", "column_"),
    ("dict", "0.2.0"): ("dict:keys", "keys", "item_"),
}
_UNNAMED_INDEX = "_index"


class Members:
    """It answers as the group does. `read_names` gives the text in one of its arrays."""

    def __init__(self, group: Any, read_names: Callable[[Any], list[str]]) -> None:
        self._group, self._read_names = group, read_names
        self.attrs: Any = getattr(group, "attrs", {})  # classic NetCDF is a plain dict
        encoding = str(self.attrs.get("encoding-type")), str(self.attrs.get("encoding-version"))
        self._numbering = _NUMBERED.get(encoding)
        self._opened: dict[Any, Any] = {}

    @cached_property
    def _numbered(self) -> dict[str, str]:
        """The key of each member, by its name."""
        assert self._numbering is not None
        attribute, array, prefix = self._numbering
        if (listed := self.attrs.get(attribute)) is None:
            if array not in self._group:
                raise InputError(f"{self._group.name} has lost its names. Write the data again.")
            listed = self._read_names(self._group[array])
        names = list(map(str, listed))
        if (index := self.attrs.get("df:index")) is not None:
            names[index] = names[index] or _UNNAMED_INDEX + "_" * (_UNNAMED_INDEX in names)
        # A column may repeat the index, under its name.
        return {name: f"{prefix}{number}" for number, name in reversed(list(enumerate(names)))}

    @property
    def index(self) -> str | None:
        """The member that labels the rows of a data frame."""
        if not self._numbering:
            name: str | None = self.attrs.get("_index")
            return name
        key = f"{self._numbering[2]}{self.attrs.get('df:index')}"
        return next((name for name, own in self._numbered.items() if own == key), None)

    def keys(self) -> list[str]:
        if self._numbering:
            return list(self._numbered)
        return with_any_chunks(lambda: list(self._group.keys()))

    def __contains__(self, path: str) -> bool:
        try:
            self[path]
        except KeyError as error:
            # Zarr leaves it in a cycle with its frames, which would keep the callers' data alive.
            error.__traceback__ = None
            return False
        return True

    def __getitem__(self, path: Any) -> Any:
        if path not in self._opened:
            self._opened[path] = self._open(path)
        return self._opened[path]

    def _open(self, path: Any) -> Any:
        if self._numbering and path in self._numbered:  # such a name may hold a slash
            return self._member(self._numbered[path])
        head, _, rest = path.partition("/") if isinstance(path, str) else ("", "", "")
        if head and rest and head in self and isinstance(self[head], Members):
            return self[head][rest]
        if self._numbering:
            raise KeyError(path)
        return self._member(path)

    def _member(self, key: Any) -> Any:
        node = with_any_chunks(lambda: self._group[key])
        return Members(node, self._read_names) if hasattr(node, "keys") else node
