"""Waiting for a copy on Azure, where adlfs only starts it."""

import time
from typing import Any

from fsspec.asyn import sync
from fsspec.implementations.dirfs import DirFileSystem

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 5.0
_STALLED_SECONDS = 600


def blob_at(fs: Any, path: str) -> tuple[Any, str] | None:
    """adlfs's file system and the path in it, if that is where the path leads."""
    if isinstance(fs, DirFileSystem):
        return blob_at(fs.fs, fs._join(path))
    if (inner := vars(fs).get("fs")) is not None:  # a cache, which keeps its target's paths
        return blob_at(inner, path)
    return (fs, path) if hasattr(fs, "service_client") else None


def wait_for_copy(fs: Any, target: str) -> None:
    """Raise `OSError` unless the copy to this blob succeeds."""
    pause, progress, moved_at = _FIRST_PAUSE, None, time.monotonic()
    while (copy := sync(fs.loop, _copy_of, fs, target)).status == "pending":
        if copy.progress != progress:
            progress, moved_at = copy.progress, time.monotonic()
        elif time.monotonic() - moved_at > _STALLED_SECONDS:
            raise OSError(f"the copy to {target} has made no progress in {_STALLED_SECONDS} s")
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)
    if copy.status in ("failed", "aborted"):
        raise OSError(f"the copy to {target} {copy.status}: {copy.status_description}")


async def _copy_of(fs: Any, path: str) -> Any:
    """adlfs's `info` leaves out the state of a copy."""
    container, name = fs.split_path(path)[:2]
    async with fs.service_client.get_blob_client(container, name) as blob:
        return (await blob.get_blob_properties()).copy
