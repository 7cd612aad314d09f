"""Removing and copying exactly what is named.

fsspec's `rm`, `copy` and `mv` take `[`, `*` and `?` for a pattern, so that `run[1].zarr` means
`run1.zarr`. Nothing that dacv writes may go through them.
"""

import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from dacv._storage import azure

_CONCURRENT_REQUESTS = 32
_KEYS_PER_DELETE = 1000  # S3's limit


def files_in(fs: Any, folder: str) -> list[str]:
    """The files at any depth of a folder, each named from the folder on: `/eta/c/0`."""
    return _files(_entries(fs, folder))


def copy_files(fs: Any, source: str, target: str, names: Sequence[str]) -> None:
    """Copy some of `files_in(fs, source)` to the same places in another folder."""
    for_each(fs, lambda name: _copy_file(fs, source + name, target + name), names)


def move_file(fs: Any, source: str, target: str) -> None:
    if isinstance(fs, LocalFileSystem):
        Path(source).replace(target)
        return
    try:
        _copy_file(fs, source, target)
    except NotImplementedError:  # then its `mv` is a rename, as over SFTP, and takes no patterns
        fs.mv(source, target)
    else:
        remove_file(fs, source)


def _copy_file(fs: Any, source: str, target: str) -> None:
    """Return only once the copy is whole. s3fs and gcsfs wait for that, and adlfs does not."""
    fs.cp_file(source, target)
    if blob := azure.blob_at(fs, target):
        try:
            azure.wait_for_copy(*blob)
        except BaseException:
            with suppress(Exception):  # the first fault is the one to report
                remove_file(fs, target)  # which is empty, and would pass for the file
            raise


def remove_file(fs: Any, path: str) -> None:
    with suppress(FileNotFoundError):
        fs.rm_file(path)


def remove_folder(fs: Any, folder: str) -> None:
    """Remove a folder, if there is one, or raise `OSError`. A link goes, and its target stays."""
    if isinstance(fs, LocalFileSystem):
        path = Path(folder)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
        return
    entries = _entries(fs, folder)
    if entries.get("", {}).get("islink"):
        remove_file(fs, folder)
        return
    if files := [folder + name for name in _files(entries)]:
        if hasattr(fs, "call_s3"):
            _remove_from_s3(fs, files)
        else:
            for_each(fs, lambda file: remove_file(fs, file), files)
        entries = _entries(fs, folder)
        if left := [folder + name for name in _files(entries)]:
            raise _not_deleted(len(left), len(files), left[0], "the storage gave no reason")
    for name in sorted(entries, reverse=True):  # an object store has none left
        if entries[name].get("type") == "directory":
            with suppress(FileNotFoundError):
                fs.rmdir(folder + name)


def _entries(fs: Any, folder: str) -> dict[str, dict[str, Any]]:
    """What is in a folder, by its name from the folder on. The folder's own name is empty."""
    fs.invalidate_cache()
    found, root = fs.find(folder, withdirs=True, detail=True), folder.lstrip("/")
    # Some object stores list by prefix, and give `run.zarr2` along with `run.zarr`.
    return {
        name.lstrip("/").removeprefix(root): facts
        for name, facts in found.items()
        if f"{name.lstrip('/')}/".startswith(f"{root}/")
    }


def _files(entries: dict[str, dict[str, Any]]) -> list[str]:
    # An object store may hold an object with the folder's own name, which is no part of it.
    return [name for name, facts in entries.items() if name and facts.get("type") != "directory"]


def _remove_from_s3(fs: Any, files: Sequence[str]) -> None:
    """In bulk. S3 reports success, and lists the keys that it kept; s3fs would not look."""
    bucket = fs.split_path(files[0])[0]
    # Not by `split_path`, which in older releases drops the slash that ends a folder's mark.
    keys = [{"Key": file.lstrip("/").removeprefix(f"{bucket}/")} for file in files]

    def remove(first: int) -> Any:
        request = {"Objects": keys[first : first + _KEYS_PER_DELETE], "Quiet": True}
        return fs.call_s3("delete_objects", Bucket=bucket, Delete=request, **fs.req_kw)

    # S3 throttles a prefix beyond a few thousand deletions a second.
    answers = for_each(fs, remove, range(0, len(keys), _KEYS_PER_DELETE), at_once=3)
    if errors := [error for answer in answers for error in answer.get("Errors", [])]:
        example = f"{bucket}/{errors[0].get('Key')}"
        raise _not_deleted(len(errors), len(files), example, errors[0].get("Code"))


def _not_deleted(count: int, total: int, example: str, cause: str) -> OSError:
    return OSError(f"{count:,} of {total:,} files were not deleted, such as {example}: {cause}")


def for_each(
    fs: Any, action: Callable[[Any], Any], items: Sequence[Any], at_once: int = _CONCURRENT_REQUESTS
) -> list[Any]:
    if not fs.async_impl:  # it may have one connection, which threads cannot share
        return [action(item) for item in items]
    with ThreadPoolExecutor(at_once) as pool:
        return list(pool.map(action, items))
