"""Single files, written whole or not at all."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from dacv._errors import InputError, RunError
from dacv._storage.exact import move_file
from dacv._storage.locations import Location, is_storage_fault
from dacv._storage.staging import Staging

#: The name of a file in its staging folder.
WHOLE = "whole"


@contextmanager
def staged_file(location: Location, overwrite: bool) -> Iterator[Staging]:
    """A folder whose file `WHOLE` takes this place if the block ends well."""
    location.check_as_output()
    fs, path = location.filesystem()
    try:
        if fs.exists(path) and (fs.isdir(path) or not overwrite):
            remedy = (
                "Name a file."
                if fs.isdir(path)
                else "To replace it, pass overwrite=True (--overwrite)."
            )
            raise InputError(f"{location} already exists. {remedy}")
        # Not named after the file, whose name may already be as long as a name can be.
        staging = Staging.create(location.parent / "dacv-", ".partial")
        try:
            yield staging
            move_file(fs, (staging.folder / WHOLE).filesystem()[1], path)
        finally:
            with suppress(Exception):  # the first fault is the one to report
                staging.remove()
    except Exception as error:
        if not is_storage_fault(error):
            raise
        raise RunError(
            f"Could not write {location} ({location.explain(error)}). "
            "Free some space or fix the access, then run again."
        ) from None


@contextmanager
def new_text_file(location: Location, overwrite: bool) -> Iterator[TextIO]:
    with (
        staged_file(location, overwrite) as staging,
        staging.new_file(WHOLE) as file,
        # A message may quote a path that is not UTF-8.
        io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="") as text,
    ):
        yield text
