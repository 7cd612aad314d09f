"""Things that hold X together with named columns, and the rules for finding a name."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from dacv._data.sources import Source
from dacv._errors import DacvWarning, InputError


def listed(names: Iterable[object], most: int = 30) -> str:
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return (", ".join(repr(str(name)) for name in names[:most]) or "nothing") + rest


def plain(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.split()).casefold())


def match_name(wanted: str, names: Iterable[str]) -> str | None:
    """The name as it is spelled, or the only one that differs in spaces and letter case."""
    names = list(names)
    if wanted in names:
        return wanted
    close = [name for name in names if plain(name) == plain(wanted)]
    if len(close) > 1:
        raise InputError(f"{wanted!r} could mean {listed(close)}. Spell it exactly.")
    return close[0] if close else None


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
    def matrix(self, name: str | None) -> tuple[Source, list[str] | None]:
        """X and its column names."""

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
