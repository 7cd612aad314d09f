"""Write low-rank data to Zarr, and cross-validate a logistic model on a local cluster.

Usage: python demo.py [thousands of rows]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

COLUMNS, RANK, CHUNK = 3_000, 30, 1_000


def write_data(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((RANK, COLUMNS), np.float32) / np.float32(RANK**0.5)
    truth = rng.standard_normal(RANK) / 3
    group = zarr.create_group(path)
    X = group.create_array("X", shape=(rows, COLUMNS), chunks=(CHUNK, COLUMNS), dtype="float32")
    y = group.create_array("y", shape=(rows,), chunks=(CHUNK,), dtype="bool")
    for start in range(0, rows, CHUNK):
        factors = rng.standard_normal((CHUNK, RANK), np.float32)
        noise = rng.standard_normal((CHUNK, COLUMNS), np.float32) / 10
        X[start : start + CHUNK] = factors @ loadings + noise
        y[start : start + CHUNK] = rng.logistic(size=CHUNK) < factors @ truth


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "data.zarr"
        write_data(data, CHUNK * (int(sys.argv[1]) if len(sys.argv) > 1 else 20))
        arguments = ["run", str(data), "--family", "logistic", "--lam", "0.1"]
        print("$ dacv", *arguments, flush=True)
        sys.exit(subprocess.run([sys.executable, "-m", "dacv", *arguments]).returncode)
