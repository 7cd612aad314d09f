"""Cross-validate more data than the workers can hold: python bigger_than_memory.py [gigabytes]."""

import sys
import tempfile
from pathlib import Path

import dask.array as da
from distributed import Client

import dacv

COLUMNS, RANK = 2_000, 20


def write_data(path: Path, rows: int) -> None:
    rng = da.random.default_rng(0)
    factors = rng.standard_normal((rows, RANK), chunks=(2_000, RANK), dtype="float32")
    loadings = rng.standard_normal((RANK, COLUMNS), dtype="float32") / RANK**0.5
    noise = rng.standard_normal((rows, COLUMNS), chunks=(2_000, COLUMNS), dtype="float32")
    y = factors[:, :5].sum(axis=1) + rng.logistic(size=rows, chunks=2_000) > 0
    dacv.convert(factors @ loadings + noise / 10, path, y=y.compute(), dtype="float32")


if __name__ == "__main__":
    gigabytes = float(sys.argv[1]) if len(sys.argv) > 1 else 3.0
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder) / "data.zarr", Path(folder) / "result.zarr"
        write_data(data, int(gigabytes * 1e9 / (4 * COLUMNS)))
        workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "750MB"}
        with Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **workers) as client:
            print("Dashboard:", client.dashboard_link)
            # With an output, a job that is killed continues from its checkpoints.
            result = dacv.loo(data, family="logistic", lam=0.1, output=output)
        print(result)
        print("AUC:", result.metric("auc"))
