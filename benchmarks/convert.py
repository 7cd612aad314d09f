"""The peak memory of `dacv convert` on a large CSV file, which is made and then removed."""

import argparse
import io
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table, run_measured

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=2.0)
    wanted = parser.parse_args().gigabytes * 1e9
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder) / "data.csv", io.BytesIO()
        np.savetxt(rows, np.random.default_rng(0).standard_normal((5000, 201)), "%.6f", ",")
        with path.open("wb") as file:
            file.write(",".join([*(f"x{i}" for i in range(200)), "y"]).encode() + b"\n")
            while file.tell() < wanted:
                file.write(rows.getvalue())
        run = run_measured([sys.executable, "-m", "dacv", "convert", str(path), f"{folder}/d.zarr"])
        size = f"{path.stat().st_size / 1e9:.2f} GB"
        print_table(
            [{"CSV": size, "seconds": f"{run.seconds:.0f}", "peak": f"{run.peak / 1e6:.0f} MB"}]
        )
