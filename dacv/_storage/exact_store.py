"""A Zarr store that removes exactly what is named, for the reason that `exact` gives."""

from contextlib import suppress

from zarr.abc.store import Store
from zarr.storage import FsspecStore


class ExactStore(FsspecStore):
    """Zarr's store for URLs, which would otherwise delete with `rm`."""

    async def delete(self, key: str) -> None:
        self._check_writable()
        with suppress(*self.allowed_exceptions):
            await self.fs._rm_file(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        await Store.delete_dir(self, prefix)  # it lists, and deletes each key

    async def clear(self) -> None:
        await self.delete_dir("")
