"""Paths and URLs: opening them, and naming them without their credentials."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import fsspec
from fsspec.archive import AbstractArchiveFileSystem

from dacv._errors import InputError
from dacv._storage.paths import absolute_path, for_people

if TYPE_CHECKING:
    from zarr.abc.store import Store

_BUCKETS = ("s3://", "s3a://", "gs://", "gcs://", "az://", "abfs://", "abfss://")
#: These wrap no other file system, and take `::` and `?` as part of a name.
_KEY_STORES = (*_BUCKETS, "memory://")
#: These keep listings, and work without them. Others refuse the option, or need what they keep.
_KEEP_LISTINGS = {"s3", "gs", "gcs", "abfs", "az", "adl", "ftp", "dbfs"}
_CLIENTS = ("botocore", "aiohttp", "aiobotocore", "azure.", "gcsfs.")
_USER_INFO = re.compile(r"(?<=://)([^/\s:]*:\S*|[^/\s]*)@")
_QUERY = re.compile(r"(\w{0,8}://[^\s?]*)\?([^\s'\"]*)")
_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|auth|sas|connection", re.IGNORECASE)


def redact(text: str, storage_options: dict[str, Any] | None = None) -> str:
    """`text` without the credentials of URLs, or those in these storage options."""
    for name, value in (storage_options or {}).items():
        if isinstance(value, dict):
            text = redact(text, value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return _QUERY.sub(_without_query, _USER_INFO.sub("", text))


def _without_query(url: re.Match[str]) -> str:
    is_name = url[1].startswith(_KEY_STORES) and "=" not in url[2]
    return url[0] if is_name else url[1]


def is_storage_fault(error: BaseException) -> bool:
    from_client = type(error).__module__.startswith(_CLIENTS)
    return isinstance(error, OSError) or from_client


def _keeps_listings(protocol: str) -> bool:
    """By its class, so that an alias or a subclass counts under any name."""
    try:
        kind = fsspec.get_filesystem_class(protocol)
    except (ImportError, ValueError):  # opening it will say so
        return False
    names = (getattr(base, "protocol", ()) for base in kind.__mro__)
    return any(_KEEP_LISTINGS.intersection([n] if isinstance(n, str) else n) for n in names)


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
            scheme, _, rest = url.partition("://")
            return cls(f"{scheme}://{rest.rstrip('/')}", dict(storage_options or {}))
        return cls(absolute_path(url))

    def __str__(self) -> str:
        return for_people(redact(self.url))

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}", self.storage_options)

    def with_ending(self, ending: str) -> Self:
        return type(self)(self.url + ending, self.storage_options)

    @property
    def parent(self) -> Self:
        return type(self)(self.url.rpartition("/")[0], self.storage_options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_key_store(self) -> bool:
        """Whether it has no folders, and a file appears in it only once it is whole."""
        return self.url.startswith(_KEY_STORES)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this location's path in it."""
        try:
            fs, path = fsspec.core.url_to_fs(self._unchained, **self._options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"Cannot open {self}: {self.explain(error)}") from None
        return fs, path if self._unchained == self.url else path.replace("\0", "::")

    def check_as_output(self) -> None:
        """Refuse a URL if what is written under or beside it would land anywhere else."""
        if self.is_local:
            return
        fs, path = self.filesystem()
        name = path.strip("/")
        if not name or (self.url.startswith(_BUCKETS) and "/" not in name):
            raise InputError(
                f"{self} is the top of its storage, and cannot be an output. Add a name to it."
            )
        is_cut_short = self.with_ending(".partial").filesystem()[1] != f"{path}.partial"
        if is_cut_short or (hasattr(fs, "call_s3") and "?versionId=" in path):
            raise InputError(
                f"{self} cannot be an output, because its storage does not take what follows "
                "`?`, `#` or `::` as part of a name. Choose a name without them, and give "
                "any settings in storage_options (--storage-options)."
            )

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
            file = fs.open(path, "rb")
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise InputError(
                f"Cannot read {self} ({self.explain(error)}). Check the path."
            ) from None
        if isinstance(fs, AbstractArchiveFileSystem):
            file.archive = fs  # which closes its files as soon as nothing refers to it
        return file

    def store(self, *, read_only: bool = True) -> "Store":
        import zarr.storage  # here, so that a saved model opens without Zarr

        from dacv._storage.exact_store import ExactStore

        if self.is_local:
            return zarr.storage.LocalStore(self.url, read_only=read_only)
        path = self.filesystem()[1]  # first, for its clearer errors
        store = ExactStore.from_url(self._unchained, self._options, read_only=read_only)
        store.path = path
        return store

    def explain(self, error: BaseException) -> str:
        """An error from this location's storage, safe to show."""
        return redact(f"{type(error).__name__}: {error}", self.storage_options)

    @property
    def _unchained(self) -> str:
        """The URL with any `::` of a name hidden from fsspec, to which it joins file systems."""
        is_plain = self.is_local or self.is_key_store
        return self.url.replace("::", "\0") if is_plain else self.url

    @property
    def _options(self) -> dict[str, Any]:
        """With no cache of listings, which would hide what another job has written since."""
        options, fresh = dict(self.storage_options), {"use_listings_cache": False}
        links = [] if self.is_local else self._unchained.split("::")
        for index, protocol in enumerate(link.partition("://")[0] for link in links):
            # In a chain, each file system's options are under its name. fsspec changes that dict.
            if isinstance(own := options.get(protocol), dict):
                options[protocol] = dict(own)
            if not _keeps_listings(protocol):
                continue
            if index or isinstance(own, dict):
                options[protocol] = fresh | (own or {})
            else:
                options = fresh | options
        return options
