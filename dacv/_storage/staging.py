"""A folder in which one attempt builds an output, and into which workers may write."""

import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

from dacv._storage.exact import files_in, for_each, move_file, remove_file, remove_folder
from dacv._storage.locations import Location

_MARK = "open"
#: The ending of a folder that is being removed.
CLOSED = ".closed"


@dataclass(frozen=True)
class Staging:
    """Its name is never used twice, so a task that outlives its job can reach no other's files.

    Only the driver makes folders in it. Such a task then cannot bring a removed one back, and the
    driver can remove what a worker wrote as another user.
    """

    folder: Location

    @classmethod
    def create(cls, prefix: Location, ending: str = "") -> Self:
        staging = cls(prefix.with_ending(uuid.uuid4().hex + ending))
        staging.make_room([_MARK])
        staging.put(_MARK, b"")
        return staging

    def make_room(self, names: Iterable[str]) -> None:
        """Make the folders that these files will be put in."""
        if not self.folder.is_key_store:
            fs, path = self.folder.filesystem()
            for folder in {f"{path}/{name}".rpartition("/")[0] for name in names}:
                fs.makedirs(folder, exist_ok=True)

    def is_seen(self) -> bool:
        """Whether the path leads this process to the driver's folder, and that is still open."""
        with suppress(Exception):  # whatever is in the way, the driver can write instead
            return (self.folder / _MARK).exists()
        return False

    def put(self, name: str, content: bytes) -> None:
        """Write a file whole or not at all, so that doing it twice at once is harmless."""
        if self.folder.is_key_store:
            fs, path = self.folder.filesystem()
            fs.pipe_file(f"{path}/{name}", content)
        else:
            with self.new_file(name) as file:
                file.write(content)

    def put_all(self, files: Mapping[str, bytes]) -> None:
        """Make room for these files and write them, many at once if the storage allows it."""
        self.make_room(files)
        for_each(self.folder.filesystem()[0], lambda name: self.put(name, files[name]), list(files))

    @contextmanager
    def new_file(self, name: str) -> Iterator[IO[bytes]]:
        """Likewise, for one that is written bit by bit."""
        fs, path = self.folder.filesystem()
        draft = f"{path}/draft-{uuid.uuid4().hex}"
        with Path(draft).open("wb") if self.folder.is_local else fs.open(draft, "wb") as file:
            yield file
        move_file(fs, draft, f"{path}/{name}")

    def names(self) -> set[str]:
        """Of the files that this process sees in it, at any depth."""
        return {name.removeprefix("/") for name in files_in(*self.folder.filesystem())}

    def close(self) -> None:
        """Turn away the tasks that have yet to start."""
        remove_file(*(self.folder / _MARK).filesystem())

    def remove(self) -> None:
        fs, path = self.folder.filesystem()
        if not self.folder.is_local:
            self.close()
        elif not path.endswith(CLOSED):  # so that no task adds a file while it is being emptied
            path = str(Path(path).rename(path + CLOSED))
        remove_folder(fs, path)
