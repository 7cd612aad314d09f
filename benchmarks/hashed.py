"""Simulated click data, hashed to 2**24 columns, on two small workers. It is removed afterwards."""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from scipy.special import expit

from benchmarks.harness import print_table, within
from benchmarks.scale import describe, job
from dacv._storage.arrays import create_array

WIDTH, FIELDS, CHUNK = 2**24, 30, 50_000


def field_sizes(used: int) -> np.ndarray:
    """From a few levels, as a device has, to very many, as a user's id has."""
    sizes = np.geomspace(4, used / 3, FIELDS)
    sizes = np.maximum(sizes * used / sizes.sum(), 2).astype(int)
    sizes[-1] += used - sizes.sum()
    return sizes


def write(path: Path, rows: int, used: int) -> int:
    """Each row has one level of each field, by Zipf's law. Returns how many columns it used."""
    rng, sizes = np.random.default_rng(0), field_sizes(used)
    columns, effects = rng.choice(WIDTH, used, replace=False), rng.normal(0, 0.25, used)
    firsts, is_seen = np.cumsum(sizes) - sizes, np.zeros(used, bool)
    group = zarr.create_group(path)
    X = group.create_group("X", attributes={"encoding-type": "csr_matrix", "shape": [rows, WIDTH]})
    data, indices = (
        create_array(X, name, (rows * FIELDS,), dtype, ["value"], (CHUNK * FIELDS,))
        for name, dtype in (("data", np.float32), ("indices", np.int32))
    )
    create_array(X, "indptr", (rows + 1,), np.int64, ["edge"])[:] = FIELDS * np.arange(rows + 1)
    y = create_array(group, "y", (rows,), np.float32, ["row"], (CHUNK,))

    def fill(start: int) -> None:
        stop, own = min(start + CHUNK, rows), np.random.default_rng([1, start])
        levels = ((sizes + 1) ** own.random((stop - start, FIELDS))).astype(int) - 1
        # The rarest levels might never be drawn, so each level is also given a row of its own.
        number = np.arange(start, stop)[:, None]
        step = np.maximum(rows // sizes, 1)
        is_given = (number % step == 0) & (number // step < sizes)
        levels = firsts + np.where(is_given, number // step, levels)
        is_seen[levels] = True
        y[start:stop] = own.random(stop - start) < expit(effects[levels].sum(axis=1) - 1.5)
        indices[start * FIELDS : stop * FIELDS] = np.sort(columns[levels], axis=1).ravel()
        data[start * FIELDS : stop * FIELDS] = 1

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fill, range(0, rows, CHUNK)))
    return int(is_seen.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--used", type=int, default=1_000_000, help="how many columns have values")
    parser.add_argument("--memory", default="2GB", help="each worker's limit")
    parser.add_argument("--lam", type=float, default=1e-3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clicks.zarr"
        # In a process of its own, so that the driver's peak is that of the job.
        used = within(3600, write, path, options.rows, options.used)
        found = job(path, 2, options.memory, False, {"family": "logistic", "lam": options.lam})
    print_table([{"used": f"{used:,}"} | describe(found) | {"risk": f"{found['risk']:.5f}"}])
    print_table([{phase: f"{len(s)} in {sum(s):.0f} s" for phase, s in found["phases"].items()}])


if __name__ == "__main__":
    main()
