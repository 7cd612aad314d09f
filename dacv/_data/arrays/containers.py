"""Things that hold X together with named columns."""

from abc import ABC, abstractmethod
from typing import Any

from dacv._data.names import listed, match_name
from dacv._data.sources import Source
from dacv._errors import DacvWarning, InputError


class Container(ABC):
    """A store, a file or an object."""

    #: The inputs that are taken from columns of their own name, unless others are given.
    defaults: tuple[str, ...] = ("y",)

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

    def holdout(self, name: str, role: str) -> Source:
        """A column of group labels or of times."""
        return self.column(name)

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
