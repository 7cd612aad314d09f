"""Run jobs.toml on simulated insurance claims, twice: the second night finds nothing new."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def claims(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "power": rng.gamma(9, 8, rows).round(),
            "region": rng.choice(["north", "south", "city"], rows),
            "years": rng.uniform(0.1, 1, rows).round(2),
        }
    )
    rate = np.exp(-0.02 * table.age + 0.005 * table.power + 0.5 * (table.region == "city"))
    return table.assign(claims=rng.poisson(rate * table.years))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        jobs = shutil.copy(Path(__file__).with_name("jobs.toml"), folder)
        claims(20_000).to_csv(Path(folder) / "claims.csv", index=False)
        for _ in range(2):
            command = [sys.executable, "-m", "dacv", "batch", jobs, "--quiet", "--workers", "0"]
            subprocess.run(command, check=True)
