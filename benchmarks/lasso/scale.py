"""A path of 30 penalties on 100,000 columns that are ten times the memory of two workers."""

import argparse
import os
import signal
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from dask.utils import parse_bytes
from distributed import Client

import dacv
from benchmarks.harness import print_table
from benchmarks.scale import import_on_workers, peak_memory, worker_state
from dacv._cli.cluster import ClusterOptions
from dacv._engine.progress import Progress
from dacv._storage.arrays import create_array

_COLUMNS, _CHUNK, _EVERY = 100_000, 20, 1000


def write(path: Path, rows: int) -> None:
    """Genotypes as float32, of which every thousandth matters."""
    group, effects = zarr.create_group(path), np.random.default_rng(0).normal(0, 0.1, 100)
    X = create_array(
        group, "X", (rows, _COLUMNS), np.float32, ["row", "feature"], (_CHUNK, _COLUMNS)
    )

    def fill(start: int) -> np.ndarray:
        rng = np.random.default_rng([1, start])
        X[start : start + _CHUNK] = block = rng.integers(0, 3, (_CHUNK, _COLUMNS), np.uint8)
        return block[:, ::_EVERY] @ effects + rng.standard_normal(_CHUNK)

    with ThreadPoolExecutor(2) as pool:
        group.create_array("y", data=np.concatenate(list(pool.map(fill, range(0, rows, _CHUNK)))))


def run(path: Path, memory: str, kill_at: int) -> dict[str, object]:
    cluster, killed = ClusterOptions(None, 2, 1, memory, 0, None, stream=True, quiet=True), []
    start_pass = Progress.start_pass

    def trapped(progress: Progress, phase: str, number: int) -> None:
        if number == kill_at:
            killed.append(min(Client.current().run(worker_state).values()))
            os.kill(killed[0][0], signal.SIGKILL)
        start_pass(progress, phase, number)

    with cluster.on_demand(), cluster.connected(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        import_on_workers()
        Progress.start_pass, started = trapped, time.perf_counter()
        found = dacv.tune(path, family="gaussian", l1_ratio=1, lams=np.geomspace(0.0155, 0.2, 30))
        states = [*Client.current().run(worker_state).values(), *killed]
    return {
        "rows": found.best.n_rows,
        "penalties": len(found.lams),
        "seconds": f"{time.perf_counter() - started:.0f}",
        "passes": found.passes,
        "worker's peak, MB": max(peak for _, peak, _ in states) // 10**6,
        "driver's peak, MB": peak_memory() // 10**6,
        "spilled, MB": int(sum(written for *_, written in states)) // 10**6,
        "workers killed": len(killed),
        "best lam and risk": f"{found.lam:.3g}, {found.best.risk:.5f}",
        "columns chosen": found.best.n_nonzero,
        "of the 100 that matter": np.count_nonzero(found.coef[::_EVERY]),
        "warnings": [str(each.message)[:70] for each in caught],
    }


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--memory", default="500MB", help="of each worker")
    arguments.add_argument("--kill-at", type=int, default=0, help="the pass that loses a worker")
    given = arguments.parse_args()
    count = _CHUNK * int(np.ceil(20 * parse_bytes(given.memory) / (4 * _COLUMNS * _CHUNK)))
    with tempfile.TemporaryDirectory() as name:
        write(store := Path(name) / "data.zarr", count)
        measured = run(store, given.memory, given.kill_at)
    print_table([{"measure": name, "value": value} for name, value in measured.items()])
