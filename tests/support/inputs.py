"""Stores, arrays and labels to give to dacv."""

import dask.array as da
import numpy as np
import scipy.sparse as sp
import zarr


def write_store(path, X, chunks=None, zarr_format=3, **columns):
    """A Zarr group as a user would write it, with sparse X in AnnData's encoding."""
    group = zarr.create_group(path, zarr_format=zarr_format)
    config = {"write_empty_chunks": True}
    if sp.issparse(X):
        encoding = {"encoding-type": f"{X.format}_matrix", "shape": list(X.shape)}
        matrix = group.create_group("X", attributes=encoding)
        for name in ("data", "indices", "indptr"):
            matrix.create_array(name, data=getattr(X, name), chunks=chunks or "auto", config=config)
    else:
        group.create_array("X", data=X, chunks=chunks or "auto", config=config)
    for name, values in columns.items():
        if values is not None:
            group.create_array(name, data=np.asarray(values), config=config)
    return path


def scattered(n, count, seed=0):
    return np.random.default_rng(seed).permutation(n) % count


class Counted:
    """An array that counts the rows read from it."""

    def __init__(self, array):
        self.array, self.reads = array, []
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key):
        self.reads.append(len(self.array[key]))
        return self.array[key]

    def dask(self):
        return da.from_array(self, (50, -1), name=False, meta=np.empty((0, 0)))

    @property
    def passes(self):
        return sum(self.reads) / self.shape[0]


def policies(n=2000, seed=0):
    """Counts of claims that depend on a curve, a factor and one of 80 areas."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.integers(18, 80, n), "years": rng.uniform(0.5, 3, n)})
    table = table.assign(fuel=rng.choice(["diesel", "petrol"], n), area=rng.integers(0, 80, n))
    rate = ((table["age"] - 55) / 30) ** 2 + 0.3 * (table["fuel"] == "diesel")
    rate += rng.normal(0, 0.4, 80)[table["area"]]
    return table.assign(claims=rng.poisson(table["years"] * np.exp(rate - 1)))
