"""The rules for finding a name, and for listing names in a message."""

import unicodedata
from collections.abc import Iterable

from dacv._errors import InputError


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
