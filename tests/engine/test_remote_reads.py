"""A read of remote storage waits for few round trips, and threads may read a source at once."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import anndata
import dask
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore, WrapperStore

import dacv
from dacv._data.sources import standard_block
from tests.support.inputs import write_store

X = np.arange(1.0, 481).reshape(120, 4)


class Distant(WrapperStore):
    """Answers no request until all those of its round have been made."""

    def __init__(self, store):
        super().__init__(store)
        self.rounds, self.keys = None, []

    async def _wait(self, key):
        if self.rounds is None:
            return
        self.keys.append(key)
        await asyncio.wait_for(self.rounds[len(self.keys) - 1].wait(), 20)

    async def get(self, key, prototype, byte_range=None):
        await self._wait(key)
        return await self._store.get(key, prototype, byte_range)

    def get_ranges(self, key, byte_ranges, **options):
        """Newer releases of Zarr ask for a shard's chunks so. Each request must reach `get`."""
        return Store.get_ranges(self, key, byte_ranges, **options)

    async def exists(self, key):
        await self._wait(key)
        return await self._store.exists(key)


def sharded(path):
    zarr.create_group(path).create_array("X", data=X, chunks=(10, 4), shards=(120, 4))


@pytest.mark.parametrize(
    ("write", "requests"),
    [
        (lambda path: write_store(path, X, (4, 4)), [25]),
        (lambda path: write_store(path, sp.csr_array(X), (200,)), [1, 6]),
        (sharded, [11, 11]),  # the index, and then the chunk
    ],
    ids=["dense", "sparse", "sharded"],
)
def test_requests_for_chunks_are_made_together_and_there_are_no_others(tmp_path, write, requests):
    write(tmp_path)
    store = Distant(LocalStore(tmp_path, read_only=True))
    with dask.config.set({"dacv.retries": 0}):
        source = dacv.open_data(zarr.open_group(store, mode="r")).X
    store.rounds = [each for count in requests for each in [asyncio.Barrier(count)] * count]
    rows = source.read(5, 103)
    np.testing.assert_array_equal(rows.toarray() if sp.issparse(rows) else rows, X[5:103])
    assert len(store.keys) == sum(requests)
    assert all("/c/" in key for key in store.keys)


WRITERS = {
    "npy": lambda path: np.save(path, np.asfortranarray(X)),
    "zarr": lambda path: write_store(path, sp.csr_array(X), (50,)),
    "h5ad": lambda path: anndata.AnnData(sp.csr_matrix(X)).write_h5ad(path),
    "nc": lambda path: xr.Dataset({"X": (("i", "j"), X)}).to_netcdf(path, engine="scipy"),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_threads_read_at_once(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"x.{ending}")
    source = dacv.open_data(path).X
    with ThreadPoolExecutor(8) as threads:
        bands = threads.map(lambda top: source.read(top, top + 5), range(0, 120, 5))
        read = sp.vstack([sp.csr_array(standard_block(band, 0)) for band in bands])
    np.testing.assert_array_equal(read.toarray(), X)
