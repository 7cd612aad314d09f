"""The rules for finding a name, and for listing names in a message."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from dacv._errors import InputError

_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212", "''\"\"----")
#: Between digits these change the meaning, and so does a sign at either end, as in A- and -1.
_SEPARATORS = re.compile(r"(?<=[^\W\d])[-_.,' ]+(?=\w)|(?<=\d)[-_.,' ]+(?=[^\W\d])")


def listed(names: Iterable[object], most: int = 30) -> str:
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return (", ".join(repr(str(name)) for name in names[:most]) or "nothing") + rest


def plain(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.split()).casefold())


def _skeleton(text: str) -> str:
    """Without what is hard to see, or is typed by habit: width, accents, stops and hyphens."""
    text = unicodedata.normalize("NFKD", plain(text)).casefold().translate(_TYPOGRAPHY)
    text = "".join(c for c in text if unicodedata.category(c) != "Cf" and not _is_accent(c))
    return _SEPARATORS.sub("", text.strip().rstrip(".,;:!。").strip("'\""))


def _is_accent(character: str) -> bool:
    """In other scripts than the Latin and the Greek, a mark makes another letter."""
    return "\u0300" <= character <= "\u036f"


def lookalikes(values: Iterable[Any]) -> list[Any]:
    """The first values that a reader could take for one, such as "St Ives" and "St. Ives"."""
    groups: dict[str, list[Any]] = {}
    for value in values:
        text = str(value)
        is_bare = text.isascii() and text.isalnum()
        groups.setdefault(text.lower() if is_bare else _skeleton(text) or text, []).append(value)
    return next((group for group in groups.values() if len(group) > 1), [])


def match_name(wanted: str, names: Iterable[str]) -> str | None:
    """The name as it is spelled, or the only one that differs in spaces and letter case."""
    names = list(names)
    if wanted in names:
        return wanted
    close = [name for name in names if plain(name) == plain(wanted)]
    if len(close) > 1:
        raise InputError(f"{wanted!r} could mean {listed(close)}. Spell it exactly.")
    return close[0] if close else None
