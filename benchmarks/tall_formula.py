"""Three smooths and a large factor, tuned from Parquet on two small workers."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import dacv
from benchmarks.harness import print_table
from benchmarks.scale import import_on_workers, peak_memory, worker_state
from dacv._cli.cluster import ClusterOptions

CURVES = {
    "a": lambda x: np.sin(6 * x),
    "b": lambda x: np.exp(2 * x) / 4,
    "c": lambda x: abs(x - 0.3) ** 3,
}
LEVEL_SD, _FILE_ROWS = 0.5, 1_000_000


def write(folder: Path, rows: int, levels: int) -> None:
    effects = np.random.default_rng(0).normal(0, LEVEL_SD, levels)
    folder.mkdir()
    for first in range(0, rows, _FILE_ROWS):
        rng, count = np.random.default_rng([1, first]), min(_FILE_ROWS, rows - first)
        table = pd.DataFrame({name: rng.random(count) for name in CURVES})
        table["g"] = rng.integers(0, levels, count)
        table["y"] = sum(curve(table[name]) for name, curve in CURVES.items()) + effects[table["g"]]
        table["y"] += rng.standard_normal(count)
        table.to_parquet(folder / f"{first:012}.parquet", row_group_size=250_000)


def run(folder: Path, memory: str) -> dict[str, object]:
    cluster = ClusterOptions(None, 2, 1, memory, 0, None, stream=False, quiet=True)
    with cluster.on_demand(), cluster.connected(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        import_on_workers()
        before, started = Client.current().run(worker_state), time.perf_counter()
        formula, output = "y ~ s(a) + s(b) + s(c) + (1|g)", folder / "result.zarr"
        path = dacv.tune(folder / "table", formula=formula, family="gaussian", output=output)
        seconds, after = time.perf_counter() - started, Client.current().run(worker_state)
    found = {"seconds": f"{seconds:.0f}", "passes": path.passes}
    found["worker's peak, MB"] = max(peak for _, peak, _ in after.values()) // 10**6
    found["driver's peak, MB"] = peak_memory() // 10**6
    found["spilled, MB"] = int(sum(written for *_, written in after.values())) // 10**6
    found["restarts"] = len({s[0] for s in before.values()} - {s[0] for s in after.values()})
    for name, curve in CURVES.items():
        effect = path.effect(f"s({name})")
        gaps = effect["effect"] - curve(effect[name])
        found[f"greatest error in s({name})"] = f"{np.abs(gaps - gaps.mean()).max():.4f}"
    # The penalty on the summed loss is the ratio of the noise's variance to the levels'.
    variance = path.best.risk / (path.lam["re(g)"] * path.best.n_rows)
    found[f"levels' s.d. (true {LEVEL_SD})"] = f"{np.sqrt(variance):.3f}"
    return found | {"warnings": [str(each.message)[:50] for each in caught]}


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--rows", type=int, default=20_000_000)
    arguments.add_argument("--levels", type=int, default=100_000)
    arguments.add_argument("--memory", default="1GB", help="of each worker")
    given = arguments.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write(Path(name) / "table", given.rows, given.levels)
        print_table([{"measure": k, "value": v} for k, v in run(Path(name), given.memory).items()])
