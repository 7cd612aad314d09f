"""Things that hold X together with named columns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from dacv._data.arrays.dimensions import Dimensions
from dacv._data.arrays.encodings import ColumnSubset
from dacv._data.arrays.side_by_side import SideBySide
from dacv._data.names import listed, match_name
from dacv._data.options import LABEL_INPUTS, ROW_ID, Names, Roles
from dacv._data.sources import Source
from dacv._errors import DacvWarning, InputError

#: Stands for AnnData's index, which files keep under another name.
OBS_NAMES = "obs_names"


class Container(ABC):
    """A store, a file or an object."""

    #: The inputs that are taken from columns of their own name, unless others are given.
    defaults: tuple[str, ...] = ("y",)

    #: Those that are taken because it was written with them.
    promised: Sequence[str] = ()
    #: Whether its own labels of the rows were once asked for.
    is_indexed = False
    #: A temporary folder that its sources read from.
    scratch: Any = None

    def __init__(self, description: str) -> None:
        self.description = description
        self.warnings: list[DacvWarning] = []

    @abstractmethod
    def names(self) -> list[str]:
        """Everything that can be asked for."""

    @abstractmethod
    def column(self, name: str) -> Source:
        """The values under one of `names()`."""

    @abstractmethod
    def matrix(self, name: str | None, y: Source | None = None) -> tuple[Source, list[str] | None]:
        """X and its column names. Where dimensions have names, its rows run along that of y."""

    def responses(self, name: str, rows: Dimensions = ()) -> Source:
        """A column, or several with their names. They are turned to run along `rows`."""
        return self.column(name)

    def holdout(self, name: str, role: str) -> Source:
        """A column of group labels, of times or of the rows' names."""
        return self.column(name)

    def row_labels(self, matrix: str | None, X: Source) -> tuple[Source, str | None] | None:
        """Its own names for the rows of what `matrix` gave, and what it calls them."""
        return None

    def recall(self, remembered: Roles) -> Roles:
        """Those of a model's columns that are to be looked for."""
        return remembered

    def spelling(self, name: str, role: str) -> str | None:
        """The name under which a column is to be remembered, if any."""
        return self.resolve(name, role).removeprefix("obs/")

    def knows(self, name: str) -> bool:
        try:
            return bool(self.resolve(name, ROW_ID))
        except (InputError, NotImplementedError):  # not every store can be listed
            return False

    def find(self, name: str | Names, role: str, rows: Dimensions = ()) -> Source:
        """The per-row input that an option names."""
        try:
            return self._find(name, role, rows)
        except InputError:
            names = list(name) if isinstance(name, Names) else [name]
            if role == "y" and (chosen := self._among_responses(names, rows)):
                return chosen
            raise

    def _among_responses(self, names: list[str], rows: Dimensions) -> Source | None:
        """Columns of its own y, which is where converted data keeps what was named so."""
        if (
            not self.has("y")
            or (y := self.responses(self.resolve("y", "y"), rows)).column_names is None
        ):
            return None
        found = [match for name in names if (match := match_name(name, y.column_names))]
        if len(found) < len(names):
            return None
        chosen = ColumnSubset(y, list(map(y.column_names.index, found)))
        chosen.dimensions = y.dimensions
        return chosen.named(found)

    def _find(self, name: str | Names, role: str, rows: Dimensions) -> Source:
        if isinstance(name, Names):
            found = [self.resolve(each, role) for each in name]
            names = [each.removeprefix("obs/") for each in found]
            return SideBySide.of(names, list(map(self.column, found)))
        name = self.resolve(name, role)
        if role in LABEL_INPUTS:
            return self.holdout(name, role)
        return self.responses(name, rows) if role == "y" else self.column(name)

    def has(self, name: str) -> bool:
        return match_name(name, self.names()) is not None

    def resolve(self, name: str, option: str) -> str:
        names = self.names()
        spellings = (name, f"obs/{name}", f"layers/{name}", f"obsm/{name}", f"{name}/X")
        found = next(filter(None, (match_name(s.strip("/"), names) for s in spellings)), None)
        if found is None:
            raise InputError(
                f"{self.description} has no {name!r}. It holds {listed(names)}. "
                f"Choose one with {option}= (--{option.replace('_', '-')})."
            )
        return found
