"""Three nights of a growing table: the gates pass twice, and then catch a shift.

Each night the accepted model is scored on the rows that it has not seen. The model is then fitted
again, from its last coefficients, and accepted if it passed. The report plots all the runs.

    python examples/growing_table.py [FOLDER]
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

MISSED_GATE = 3
JOBS = """
output = "results"

[[job]]
name = "claims"
data = "claims.csv"
y = "claims"
exposure = "years"
row_id = "policy"
family = "poisson"
one_hot = true
standardize = "numeric"
lam = 0.001
warm_start = true
"""


def policies(night: int, rows: int, has_shifted: bool = False) -> pd.DataFrame:
    rng = np.random.default_rng(night)
    table = pd.DataFrame(
        {
            "policy": [f"P{night}-{number:05}" for number in range(rows)],
            "age": rng.integers(18, 80, rows),
            "power": rng.gamma(9, 8, rows).round(),
            "region": rng.choice(["north", "south", "city"], rows),
            "years": rng.uniform(0.1, 1, rows).round(2),
        }
    )
    rate = np.exp(-0.02 * table.age + 0.005 * table.power + 0.5 * (table.region == "city"))
    if has_shifted:  # as after a hailstorm
        rate *= 2
    return table.assign(claims=rng.poisson(rate * table.years))


def dacv(folder: Path, command: str) -> bool:
    """Run a command, and tell whether it passed its gates."""
    print(f"\n$ dacv {command}", flush=True)
    done = subprocess.run([sys.executable, "-m", "dacv", *command.split()], cwd=folder)
    if done.returncode != MISSED_GATE:
        done.check_returncode()
    return done.returncode == 0


def accept(folder: Path) -> None:
    shutil.rmtree(folder / "accepted.zarr", ignore_errors=True)
    shutil.copytree(folder / "results/claims.zarr", folder / "accepted.zarr")


def main(folder: Path) -> None:
    table, jobs = folder / "claims.csv", folder / "jobs.toml"
    policies(0, 8_000).to_csv(table, index=False)
    jobs.write_text(JOBS)
    dacv(folder, "batch jobs.toml --quiet")
    accept(folder)

    jobs.write_text(JOBS + 'baseline = "accepted.zarr"\n')
    for night in (1, 2, 3):
        added = policies(night, 2_000, has_shifted=night == 3)
        added.to_csv(table, mode="a", header=False, index=False)
        holds = dacv(folder, "score accepted.zarr claims.csv --only-new --gate --quiet")
        is_no_worse = dacv(folder, "batch jobs.toml --quiet")
        if holds and is_no_worse:
            accept(folder)
        print(f"\nNight {night}: {'accepted' if holds and is_no_worse else 'held back'}")
    dacv(folder, "report results/claims.zarr --out report.html")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        Path(sys.argv[1]).mkdir(parents=True)
        main(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            main(Path(temporary))
