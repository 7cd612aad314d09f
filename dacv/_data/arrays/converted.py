"""Converted data, which knows what its arrays were called as columns."""

from typing import Any

import zarr

from dacv._data.arrays.groups import ZarrContainer
from dacv._data.arrays.id_sources import RowIds
from dacv._data.names import match_name
from dacv._data.options import ROLE_OF, ROW_ID, Roles
from dacv._data.sources import Source


class ConvertedContainer(ZarrContainer):
    """It answers to those names too."""

    def __init__(self, group: zarr.Group, description: str) -> None:
        super().__init__(group, description)
        attributes: dict[str, Any] = dict(group.attrs)
        roles, self._ids = attributes.get("roles", {}), attributes.get(ROW_ID)
        self.promised = attributes.get("inputs", [])
        self._names_of = {array: roles[role] for array, role in ROLE_OF.items() if role in roles}
        if self._ids and self._ids["name"] is not None:
            self._names_of[ROW_ID] = self._ids["name"]
        self.is_indexed = bool(self._ids and self._ids["is_index"])

    def resolve(self, name: str, option: str) -> str:
        arrays = {was: array for array, was in self._names_of.items() if isinstance(was, str)}
        if not (name == option and self.has(name)) and (found := match_name(name, arrays)):
            return arrays[found]
        return super().resolve(name, option)

    def spelling(self, name: str, role: str) -> Any:
        return self._names_of.get(self.resolve(name, role))

    def spellings(self) -> dict[str, str]:
        """See `Dataset`."""
        if not self.has("spelling"):
            return {}
        names, written = (self.column(name) for name in ("feature", "spelling"))
        pairs = zip(
            *(each.read(0, each.shape[0]).tolist() for each in (names, written)), strict=True
        )
        return {name: text for name, text in pairs if text}

    def recall(self, remembered: Roles) -> Roles:
        """Its inputs are used in the parts that they were converted for."""
        return {role: name for role, name in remembered.items() if role in ("target", ROW_ID)}

    def row_labels(self, matrix: str | None, X: Source) -> tuple[Source, str | None] | None:
        if not self._ids:
            return None
        ids = self.column(ROW_ID)
        return RowIds.of(ids, is_text=ids.dtype.kind != "i"), self._ids["name"]
