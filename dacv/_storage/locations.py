"""Paths and URLs: opening them, and naming them without their credentials."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import fsspec
import zarr.storage
from zarr.abc.store import Store

from dacv._errors import InputError

_USER_INFO = re.compile(r"(?<=://)([^/\s:]*:\S*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|auth|sas|connection", re.IGNORECASE)


def redact(text: str, storage_options: dict[str, Any] | None = None) -> str:
    """`text` without the credentials of URLs, or those in these storage options."""
    for name, value in (storage_options or {}).items():
        if isinstance(value, dict):
            text = redact(text, value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


@dataclass(frozen=True)
class Location:
    """A local path, made absolute so that workers agree on it, or an fsspec URL."""

    url: str = field(repr=False)
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str], storage_options: dict[str, Any] | None) -> Self:
        url = os.fspath(path).removeprefix("file://")
        if "://" in url:
            return cls(url.rstrip("/"), dict(storage_options or {}))
        return cls(os.path.abspath(Path(url).expanduser()))  # noqa: PTH100 (keeps links as given)

    def __str__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}", self.storage_options)

    def with_ending(self, ending: str) -> Self:
        return type(self)(self.url + ending, self.storage_options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this location's path in it."""
        try:
            fs, path = fsspec.core.url_to_fs(self.url, **self._options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"Cannot open {self}: {self.explain(error)}") from None
        return fs, path

    def exists(self) -> bool:
        fs, path = self.filesystem()
        return bool(fs.exists(path))

    def is_file(self) -> bool:
        fs, path = self.filesystem()
        # Over HTTP a folder's index page would pass for a file.
        return (
            not path.endswith(".zarr") and bool(fs.isfile(path))
            if not self.is_local
            else Path(path).is_file()
        )

    def open(self) -> Any:
        """The file, for reading bytes."""
        fs, path = self.filesystem()
        try:
            return fs.open(path, "rb")
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise InputError(
                f"Cannot read {self} ({self.explain(error)}). Check the path."
            ) from None

    def store(self, *, read_only: bool = True) -> Store:
        if self.is_local:
            return zarr.storage.LocalStore(self.url, read_only=read_only)
        self.filesystem()  # for its clearer errors
        return zarr.storage.FsspecStore.from_url(self.url, self._options, read_only=read_only)

    def explain(self, error: BaseException) -> str:
        """An error from this location's storage, safe to show."""
        return redact(f"{type(error).__name__}: {error}", self.storage_options)

    @property
    def _options(self) -> dict[str, Any]:
        # A cached listing would hide what another job has written since.
        fresh = {"use_listings_cache": False} if self.url.startswith(("s3:", "gs:")) else {}
        return fresh | self.storage_options
