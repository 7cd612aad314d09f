"""Local paths, spelled so that they name the same file in any process and any locale."""

import os
from pathlib import Path


def absolute_path(path: str) -> str:
    """The path from the root, with links kept as they were given."""
    given = Path(os.path.expanduser(for_system(path)))  # noqa: PTH111 (`~x` need be no user's)
    # After a link, `..` leads to the parent of its target, and so cannot just be cancelled.
    if ".." in given.parts and os.path.realpath(given) != os.path.realpath(os.path.normpath(given)):
        given = Path(os.path.realpath(given.parent), given.name)
    return os.path.abspath(given)  # noqa: PTH100


def for_system(path: str) -> str:
    """A path that the locale cannot spell gets the bytes that it has in a UTF-8 locale."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return os.fsdecode(path.encode("utf-8", "surrogateescape"))
    return path


def for_people(text: str) -> str:
    """The reverse of `for_system`: bytes that the locale could not decode are read as UTF-8."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
