"""`dacv convert` on a large CSV file and a large Parquet file, which are made and then removed."""

import argparse
import io
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq

import dacv
from benchmarks.harness import print_table, run_measured

NAMES = [*(f"x{i}" for i in range(200)), "y"]


def convert_csv(folder: Path, size: float) -> dict[str, object]:
    path, rows = folder / "data.csv", io.BytesIO()
    np.savetxt(rows, np.random.default_rng(0).standard_normal((5000, 201)), "%.6f", ",")
    with path.open("wb") as file:
        file.write(",".join(NAMES).encode() + b"\n")
        while file.tell() < size:
            file.write(rows.getvalue())
    run = run_measured([sys.executable, "-m", "dacv", "convert", str(path), f"{folder}/c.zarr"])
    size = path.stat().st_size
    return {
        "CSV": f"{size / 1e9:.2f} GB",
        "seconds": f"{run.seconds:.1f}",
        "peak": f"{run.peak / 1e6:.0f} MB",
    }


def convert_parquet(folder: Path, size: float) -> dict[str, object]:
    """Against a scan that decodes every batch and keeps none. Medians of three."""
    path, values = folder / "data.parquet", np.random.default_rng(0).standard_normal((201, 100_000))
    table = pa.table(dict(zip(NAMES, values, strict=True)))
    with pq.ParquetWriter(path, table.schema) as writer:
        for _ in range(max(1, round(size / values.nbytes))):
            writer.write_table(table)
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        for _ in pyarrow.dataset.dataset(path).to_batches():
            pass
        scanned = time.perf_counter()
        dacv.convert(path, folder / "p.zarr")
        seconds.append([scanned - started, time.perf_counter() - scanned])
        shutil.rmtree(folder / "p.zarr")
    scan, convert = np.median(seconds, axis=0)
    times = {
        "bare scan": f"{scan:.2f}",
        "convert": f"{convert:.2f}",
        "ratio": f"{convert / scan:.2f}",
    }
    return {"Parquet": f"{path.stat().st_size / 1e9:.2f} GB"} | times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2.0)
    parser.add_argument("--only", choices=["csv", "parquet"])
    options = parser.parse_args()
    for name, measure in (("csv", convert_csv), ("parquet", convert_parquet)):
        if options.only in (None, name):
            with tempfile.TemporaryDirectory() as folder:
                print_table([measure(Path(folder), options.gigabytes * 1e9)])
