"""Data bigger than memory, very many chunks, and the cost model. Its data is removed afterwards."""

import argparse
import json
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import zarr
from dask.utils import parse_bytes
from distributed import Client
from threadpoolctl import threadpool_limits

import dacv
from benchmarks import datasets
from benchmarks.harness import PassClock, print_table, run_measured
from dacv._cli.cluster import ClusterOptions
from dacv._engine.cluster import ClusterBackend, pickled_size
from dacv._engine.engine import Engine
from dacv._storage.arrays import create_array

COLUMNS, CHUNK, RANK = 8000, 500, 128
#: Each worker's memory. Groups and classes hold more for each row.
SMALL_LIMIT, LIMIT = "500MB", "750MB"
RCV1_SHAPE = 23_749, 47_236


def write(path: Path, rows: int, columns: int, chunk: int, classes: int = 2) -> Path:
    group = zarr.create_group(path)
    X = create_array(group, "X", (rows, columns), np.float32, ["row", "feature"], (chunk, columns))
    y = create_array(group, "y", (rows,), np.float32, ["row"], (chunk,))
    step = chunk * max(1, 1000 // columns)

    def fill(start: int) -> None:
        stop = min(start + step, rows)
        X[start:stop], y[start:stop] = datasets.low_rank_rows(start, stop, columns, classes)

    with ThreadPoolExecutor(2) as pool, threadpool_limits(1):
        list(pool.map(fill, range(0, rows, step)))
    return path


def rows_of(times: int, limit: str) -> int:
    """For an X of so many times the memory of two workers."""
    return CHUNK * int(np.ceil(times * 2 * parse_bytes(limit) / (4 * COLUMNS * CHUNK)))


def import_on_workers() -> None:
    """A tiny job, so that the imports are not timed."""
    dacv.loo(np.arange(64.0)[:, None], np.arange(64), family="gaussian", lam=1)


def peak_memory() -> int:
    """On Linux. getrusage would also count the parent's memory at the fork."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def worker_state(dask_worker: object) -> tuple[int, int, float]:
    """A worker's process id, its peak memory, and the bytes that it has spilled."""
    written = dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)
    return os.getpid(), peak_memory(), written


@contextmanager
def killing_a_worker(client: Client, clock: PassClock, last_states: list) -> Iterator[None]:
    """During the first pass by group, after half the time of the quickest pass of the fit."""
    run, timers = Engine._pass, []

    def kill() -> None:
        last_states.append(min(client.run(worker_state).values()))
        os.kill(last_states[0][0], signal.SIGKILL)

    def trapped(engine: Engine, scans: list) -> list:
        if not timers and any(scan.by_group for scan in scans):
            timers.append(threading.Timer(min(clock.seconds["fit"]) / 2, kill))
            timers[0].start()
        return run(engine, scans)

    Engine._pass = trapped
    try:
        yield
    finally:
        Engine._pass = run
        for timer in timers:
            timer.join()


def job(path: Path, workers: int, memory: str, kill: bool, model: dict) -> dict[str, object]:
    """The whole job, streaming, on the cluster that the command would start."""
    graphs, run = [], ClusterBackend.run

    def measuring(backend: ClusterBackend, phase: str, graph: dict, *rest: object) -> object:
        graphs.append((len(graph), pickled_size(graph)))
        return run(backend, phase, graph, *rest)

    ClusterBackend.run, states = measuring, []
    options = model | {"output": path.with_name("r.zarr")}
    options |= {"groups": "groups"} if (path / "groups").exists() else {}
    cluster = ClusterOptions(None, workers, 1, memory, 0, None, stream=True, quiet=True)
    with cluster.on_demand(), cluster.connected():
        client = Client.current()
        import_on_workers()
        before, started = client.run(worker_state), time.perf_counter()
        with (
            PassClock() as clock,
            killing_a_worker(client, clock, states) if kill else nullcontext(),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            result = dacv.loo(path, overwrite=True, **options)
        seconds, after = time.perf_counter() - started, client.run(worker_state)
    states += after.values()
    return {
        "rows": result.n_rows,
        "groups": result._left_out.n_groups,
        "risk": result.risk,
        "passes": result.passes,
        "seconds": seconds,
        "phases": clock.seconds,
        "worker": max(peak for _, peak, _ in states),
        "driver": peak_memory(),
        "spilled": sum(written for *_, written in states),
        "restarts": len({s[0] for s in before.values()} - {s[0] for s in after.values()}),
        "graph": np.max(graphs, axis=0).tolist(),
        "warnings": [str(warning.message)[:60] for warning in caught],
    }


def isolated(path: Path, workers: int, memory: str, *flags: str) -> dict:
    command = [sys.executable, "-m", "benchmarks.scale", "--job", str(path), str(workers), memory]
    return json.loads(run_measured([*command, *flags]).output)


def describe(found: dict) -> dict[str, object]:
    return {
        "rows": f"{found['rows']:,}",
        "passes": found["passes"],
        "seconds": f"{found['seconds']:.0f}",
        "µs a row": f"{1e6 * found['seconds'] / found['rows']:.3g}",
        "worker peak": f"{found['worker'] / 1e6:.0f} MB",
        "driver peak": f"{found['driver'] / 1e6:.0f} MB",
        "spilled": f"{found['spilled']:,.0f} B",
        "restarts": found["restarts"],
        "largest graph": f"{found['graph'][0]} tasks, {found['graph'][1] / 1e3:.0f} kB",
        "warnings": "; ".join(found["warnings"]) or "none",
    }


def rates(path: Path) -> tuple[float, float, float]:
    """For one thread: bytes read, bytes swept in memory, and flops, each per second."""
    X, basis = dacv.open_data(path).X, np.ones((COLUMNS, RANK), np.float32)
    spent = np.zeros(3)
    with threadpool_limits(1):
        for start in range(0, 40 * CHUNK, 2 * CHUNK):
            marks = [time.perf_counter()]
            band = X.read(start, start + 2 * CHUNK)
            marks.append(time.perf_counter())
            (band @ basis[:, 0].copy()) @ band
            marks.append(time.perf_counter())
            (band @ basis).T @ band
            spent += np.diff([*marks, time.perf_counter()])
    entries = 40 * CHUNK * COLUMNS
    return 4 * entries / spent[0], 8 * entries / spent[1], 4 * entries * RANK / spent[2]


def cost_model(path: Path, runs: dict[int, dict]) -> None:
    read, sweep, flops = rates(path)
    print(
        f"One thread reads {read / 1e9:.1f} GB/s, sweeps {sweep / 1e9:.0f} GB/s, "
        f"and does {flops / 1e9:.0f} GFLOP/s.\n"
    )
    rows = []
    for workers, found in runs.items():
        entries, phases = found["rows"] * COLUMNS, found["phases"]
        kinds = {"gradient": (4, 0, min(phases["fit"])), "sketch": (8, RANK, phases["hessian"][0])}
        for kind, (sweeps, rank, measured) in kinds.items():
            model = entries * (4 / read + 4 * sweeps / sweep + 4 * rank / flops) / workers
            rows.append(
                {
                    "pass": kind,
                    "workers": workers,
                    "model": f"{model:.2f} s",
                    "measured": f"{measured:.2f} s",
                }
            )
    print_table(rows)


def with_groups(path: Path, rows: int, size: int) -> None:
    """The same data by group, and by group with a worker killed."""
    write(path, rows, COLUMNS, CHUNK)
    zarr.open_group(path).create_array("groups", data=datasets.scattered_groups(rows, size))
    runs = {"by group": isolated(path, 2, LIMIT)}
    runs["by group, a worker killed"] = isolated(path, 2, LIMIT, "--kill")
    print_table(
        [
            {"job": name, "groups": f"{found['groups']:,}" if found["groups"] else ""}
            | describe(found)
            | {"risk": f"{found['risk']:.8f}"}
            for name, found in runs.items()
        ]
    )


def with_classes(path: Path, rows: int, classes: int, sparse: bool) -> None:
    """Dense rows on workers of a tenth of their size, or a sparse matrix of rcv1's shape."""
    if sparse:
        X, y = datasets.sparse_topics(*RCV1_SHAPE, classes)
        dacv.convert(X, path, y=y)
    else:
        write(path, rows, COLUMNS, CHUNK, classes)
    memory, lam = ("6GB", "1e-5") if sparse else (LIMIT, "0.1")
    found = isolated(path, 2, memory, "--family", "multinomial", "--lam", lam)
    print_table([{"classes": classes} | describe(found) | {"risk": f"{found['risk']:.5f}"}])
    print_table([{phase: f"{len(s)} in {sum(s):.0f} s" for phase, s in found["phases"].items()}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tall", action="store_true", help="only 20 million narrow rows")
    parser.add_argument("--job", nargs=3, help="run one job, and print JSON")
    parser.add_argument("--kill", action="store_true", help="with --job: kill one of its workers")
    parser.add_argument(
        "--group-size",
        type=int,
        help="only leave out scattered groups of so many rows; needs twice the data's size on disk",
    )
    parser.add_argument("--family", default="logistic", help="with --job")
    parser.add_argument("--lam", type=float, default=0.1, help="with --job")
    parser.add_argument("--rank", type=int, help="with --job")
    parser.add_argument("--classes", type=int, help="only a multinomial model of so many classes")
    parser.add_argument(
        "--sparse", action="store_true", help="with --classes: on simulated text of rcv1's size"
    )
    options = parser.parse_args()
    if options.sparse and not options.classes:
        parser.error("--sparse needs --classes")
    if options.job:
        path, workers, memory = options.job
        model = {"family": options.family, "lam": options.lam, "rank": options.rank}
        print(json.dumps(job(Path(path), int(workers), memory, options.kill, model)))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.zarr"
        if options.classes:
            with_classes(path, rows_of(10, LIMIT), options.classes, options.sparse)
        elif options.group_size:
            with_groups(path, rows_of(10, LIMIT), options.group_size)
        elif options.tall:
            write(path, 20_000_000, 10, 2000)
            print_table([{"limit": m} | describe(isolated(path, 2, m)) for m in ("6GB", "750MB")])
        else:
            small = write(Path(folder) / "small.zarr", rows_of(1, LIMIT), COLUMNS, CHUNK)
            runs = {n: isolated(small, n, LIMIT, "--rank", str(RANK)) for n in (1, 2)}
            cost_model(small, runs)
            whole = isolated(write(path, rows_of(20, SMALL_LIMIT), COLUMNS, CHUNK), 2, SMALL_LIMIT)
            print_table([describe(runs[2]), describe(whole)])
