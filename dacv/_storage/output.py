"""Writing a store so that it appears whole or not at all, and damages nothing on the way.

Work in progress lives beside the output, in `<output>.partial`: the lock, the checkpoints, and the
new store until it is complete. Each attempt builds that in a folder of its own.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Self

import zarr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from dacv._errors import InputError, RunError
from dacv._storage.exact import copy_files, files_in, remove_file, remove_folder
from dacv._storage.locations import Location, is_storage_fault
from dacv._storage.lock import FileLock, Lease
from dacv._storage.staging import CLOSED, Staging

#: The attribute of a root group that says what dacv stored there.
KIND = "dacv_format"
_ROOT = "zarr.json"
#: The new store's name in an attempt's folder. The first release kept it directly among the work.
STAGED = "staged"
#: Everything that a job keeps in `<output>.partial`, but for its attempts.
_WORK = ("lock", "checkpoint", STAGED, "draft", "complete", "replaced")
_ATTEMPT = re.compile(rf"attempt-[0-9a-f]{{32}}({re.escape(CLOSED)})?")
_OTHER_FORMATS = (".csv", ".tsv", ".gz", ".zip", ".parquet", ".json", ".npy", ".npz", ".h5ad")


def stored_kind(location: Location) -> str | None:
    fs, path = location.filesystem()
    try:
        return str(json.loads(fs.cat_file(f"{path}/{_ROOT}"))["attributes"][KIND])
    except (
        FileNotFoundError,
        NotADirectoryError,
        PermissionError,
        ValueError,
        KeyError,
        TypeError,
    ):
        return None


@dataclass(frozen=True)
class NewStore:
    """An output while it is written. The group is `STAGED` in the staging folder."""

    group: zarr.Group
    staging: Staging

    @classmethod
    @contextmanager
    def within(cls, staging: Staging) -> Iterator[Self]:
        """What goes through the group is held in memory, and written if the block ends well.

        That is the metadata and the small arrays. On the storage itself, Zarr would make about
        ten requests in turn for each array. Rows go straight to the staging folder.
        """
        held: dict[str, Buffer] = {}
        yield cls(zarr.create_group(MemoryStore(held), zarr_format=3), staging)
        staging.put_all({f"{STAGED}/{key}": value.to_bytes() for key, value in held.items()})


class Output:
    """An exclusive claim on a path, for the length of a `with` block."""

    def __init__(self, location: Location, overwrite: bool, replaces: tuple[str, ...]) -> None:
        if str(location).lower().endswith(_OTHER_FORMATS):
            raise InputError(f"{location} would be a Zarr store. Give it a name ending in .zarr.")
        location.check_as_output()
        self.location, self.work = location, location.with_ending(".partial")
        self._overwrite, self._replaces = overwrite, replaces
        self._fs, self._path = location.filesystem()
        self._work_path = self.work.filesystem()[1]

    def __enter__(self) -> Self:
        with self.writing():
            self._check_work()
            if self.location.is_local:
                self._fs.makedirs(self._work_path, exist_ok=True)
            lock = FileLock if self.location.is_local else Lease
            self._lock = lock(self.work / "lock", self.location)
        try:
            with self.writing():
                if self._fs.exists(self._inside("complete")):  # killed while moving it into place
                    self._publish()
                self._check_existing()
        except BaseException:
            self._leave()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._leave()

    def _inside(self, name: str) -> str:
        return f"{self._work_path}/{name}"

    def _remove(self, path: str) -> None:
        remove_folder(self._fs, path)

    def _listed(self) -> set[str]:
        listed = []
        with suppress(FileNotFoundError):  # another job may be clearing it
            if self._fs.exists(self._work_path):  # or s3fs would list the whole of its parent
                listed = self._fs.ls(self._work_path, detail=False)
        # Consoles mark folders with objects that end in a slash.
        return {name.rpartition("/")[2] for name in listed} - {""}

    def _remove_attempts(self) -> None:
        self._remove(self._inside(STAGED))
        for name in filter(_ATTEMPT.fullmatch, self._listed()):
            Staging(self.work / name).remove()

    def _leave(self) -> None:
        """Keep checkpoints and a complete store for the next run, and nothing else."""
        lock = self._inside("lock")
        with suppress(Exception):
            self._lock.confirm()
            if not self._fs.exists(self._inside("complete")):
                self._remove_attempts()
            if self.location.is_local and self._fs.ls(self._work_path) in ([], [lock]):
                self._remove(self._work_path)
        self._lock.release()

    def _check_work(self) -> None:
        """The place for work in progress may be another output's, or the user's own."""
        names = {name for name in self._listed() if not _ATTEMPT.fullmatch(name)} - set(_WORK)
        is_link = self.location.is_local and Path(self._work_path).is_symlink()
        if is_link or any(not name.startswith(".") for name in names):  # NFS hides files
            raise InputError(
                f"{self.work} is where work on {self.location} would be kept, and it holds "
                "something else. Choose another output, or move it."
            )

    def _check_existing(self) -> None:
        fs, path = self._fs, self._path
        if not fs.exists(path) or (fs.isdir(path) and not fs.ls(path)):
            return
        if stored_kind(self.location) not in self._replaces:
            raise InputError(
                f"{self.location} exists and is not a dacv {self._replaces[0]}, so it is never "
                "replaced. Choose another output, or remove it yourself."
            )
        if not self._overwrite:
            raise InputError(
                f"{self.location} already exists. Pass overwrite=True (--overwrite) to replace it."
            )

    @contextmanager
    def writing(self, state: str = "No earlier result was damaged.") -> Iterator[None]:
        """Turn a failure of the storage into a `RunError`."""
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            if not is_storage_fault(error):
                raise
            raise RunError(
                f"Could not write {self.location} ({self.location.explain(error)}). {state} "
                "Free some space or fix the access, then run again."
            ) from None

    def put(self, name: str, content: bytes) -> None:
        """Write a file among the work in progress, whole or not at all."""
        with self.writing():
            self._lock.confirm()
            if not self.location.is_local:
                self._fs.pipe_file(self._inside(name), content)
                return
            path = Path(self._inside(name))
            path.parent.mkdir(exist_ok=True)
            draft = path.with_name("draft")
            draft.write_bytes(content)
            draft.replace(path)

    def get(self, name: str) -> bytes | None:
        with self.writing(), suppress(FileNotFoundError):
            return bytes(self._fs.cat_file(self._inside(name)))
        return None

    def discard(self, name: str) -> None:
        with self.writing():
            self._remove(self._inside(name))

    @contextmanager
    def new_store(self) -> Iterator[NewStore]:
        """An empty store, which takes the output's place if the block ends well."""
        with self.writing():
            self._lock.confirm()
            self._remove_attempts()
            staging = Staging.create(self.work / "attempt-")
            with NewStore.within(staging) as store:
                yield store
            staging.close()
            self._check_existing()
            self.put("complete", staging.folder.url.rpartition("/")[2].encode())
            self._publish()

    def _publish(self) -> None:
        """Move the complete store into place. Safe to repeat from any point."""
        with self.writing(f"The new one is whole in {self.work}, and the next run moves it."):
            attempt = self._fs.cat_file(self._inside("complete")).decode(errors="replace")
            self._move(
                self._inside(f"{attempt}/{STAGED}" if _ATTEMPT.fullmatch(attempt) else STAGED)
            )
        with self.writing("The new one is in place, but its work in progress was not cleared."):
            remove_file(self._fs, self._inside("complete"))
            self._remove_attempts()
            for name in ("replaced", "checkpoint"):
                self._remove(self._inside(name))

    def _move(self, staged: str) -> None:
        fs = self._fs
        if self.location.is_local and fs.exists(staged):
            target = Path(self._path)
            if target.exists() or target.is_symlink():
                self._remove(self._inside("replaced"))
                target.rename(self._inside("replaced"))
            Path(staged).rename(target)
        elif fs.exists(f"{staged}/{_ROOT}"):
            # An object store cannot rename. Without its root document a store does not open,
            # so that is the first to go and the last to arrive.
            root = f"/{_ROOT}"
            remove_file(fs, self._path + root)
            self._remove(self._path)
            copy_files(fs, staged, self._path, [n for n in files_in(fs, staged) if n != root])
            copy_files(fs, staged, self._path, [root])
