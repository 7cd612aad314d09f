"""Temporary folders, here or on storage that a cluster shares."""

import asyncio
import atexit
import logging
import re
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dacv._errors import InputError, RunError
from dacv._storage.exact import remove_folder
from dacv._storage.locations import Location, is_storage_fault

logger = logging.getLogger("dacv")

SHARE_IT = (
    "Pass a folder or a URL that the driver and every worker can reach as scratch= (--scratch), "
    "or convert the data once to such a place."
)
_FOLDER = re.compile(r"/dacv-[0-9a-f]{32}")


def is_temporary(path: str) -> bool:
    return bool(_FOLDER.search(path))


class Scratch:
    """A temporary folder that is removed with the last reference to this object."""

    def __init__(self, parent: Location | None = None) -> None:
        name = f"dacv-{uuid.uuid4().hex}"
        if parent is None:
            import dask.config  # here, so that a saved model works without Dask

            folder = dask.config.get("temporary-directory", None)
            self.location = Location.of(tempfile.mkdtemp(prefix=name, dir=folder), None)
        else:
            self.location = parent / name
        self.name = self.location.url
        self.remove = weakref.finalize(self, _remove, self.location)
        if not self.location.is_local:
            # By the time of `atexit`, Python starts none of the threads that requests need.
            getattr(threading, "_register_atexit", atexit.register)(self.remove)

    @classmethod
    def in_folder(cls, folder: str | None) -> "Scratch":
        """On a file system, and made at once."""
        scratch = cls(None if folder is None else Location.of(folder, None))
        with writing_copy(scratch.location):
            Path(scratch.name).mkdir(parents=True, exist_ok=True)
        return scratch

    def __getstate__(self) -> dict[str, Any]:
        """A copy does not own the folder."""
        return {"location": self.location, "name": self.name}


@contextmanager
def writing_copy(location: Location) -> Iterator[None]:
    """Turn a failure of the storage into a `RunError`."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        if not is_storage_fault(error):
            raise
        raise RunError(
            f"Could not write a temporary copy of the data to {location} "
            f"({location.explain(error)}). Free some space or fix the access, or choose another "
            "place with scratch= (--scratch)."
        ) from None


def _remove(location: Location) -> None:
    if location.is_local:
        shutil.rmtree(location.url, ignore_errors=True)
        return
    with suppress(RuntimeError):
        asyncio.get_running_loop()  # garbage is collected in any thread, and this one cannot wait
        threading.Thread(target=_remove, args=[location]).start()
        return
    with tidying(location):
        remove_folder(*location.filesystem())


@contextmanager
def tidying(location: Location) -> Iterator[None]:
    """A failure to remove temporary files neither fails a job nor hides why it failed."""
    try:
        yield
    except FileNotFoundError:
        pass
    except Exception as error:  # each file system has its own classes
        logger.warning("Remove %s, which is left over (%s)", location, location.explain(error))
