"""Uneven, growing and distant clusters. Each figure is a ratio of jobs that run side by side.

Needs Linux and two cores. Each worker is held to one core, so that one cannot use both.
"""

import argparse
import asyncio
import os
import signal
import statistics
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import dask
import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster
from zarr.storage import LocalStore, WrapperStore

import dacv
from benchmarks.harness import print_table
from benchmarks.scale import CHUNK, COLUMNS, RANK, import_on_workers, write
from dacv._cli.cluster import _quieten_dask
from dacv._engine.layout import Layout

MODEL = {"family": "logistic", "lam": 0.1}
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**25, "MALLOC_MMAP_THRESHOLD_": 2**23}


class Distant(WrapperStore):
    """A local store that answers each request late."""

    def __init__(self, store: LocalStore, seconds: float = 0.0) -> None:
        super().__init__(store)
        self.seconds = seconds

    async def get(self, *arguments: object, **options: object) -> object:
        await asyncio.sleep(self.seconds)
        return await super().get(*arguments, **options)

    async def exists(self, key: str) -> bool:
        await asyncio.sleep(self.seconds)
        return await super().exists(key)


@contextmanager
def cluster_of(workers: int, memory: str = "2GB") -> Iterator[Client]:
    environment = dask.config.get("distributed.nanny.pre-spawn-environ") | ALLOCATOR
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    size = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": memory}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": environment}),
        LocalCluster(**size, **where) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        if workers:
            import_on_workers()
        yield client


def pin(client: Client) -> list[int]:
    """The workers' process ids, once each has a core of its own."""
    ids, cores = sorted(client.run(os.getpid).values()), sorted(os.sched_getaffinity(0))
    for process, core in zip(ids, cores[: len(ids)], strict=True):
        for thread in psutil.Process(process).threads():
            os.sched_setaffinity(thread.id, {core})
    return ids


@contextmanager
def at_quarter_speed(process: int) -> Iterator[None]:
    """The process is stopped for 30 ms in every 40."""
    done = threading.Event()

    def throttle() -> None:
        while not done.wait(0.01):
            os.kill(process, signal.SIGSTOP)
            time.sleep(0.03)
            os.kill(process, signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def who_ran() -> Iterator[list[tuple[float, Counter]]]:
    """For each round of a pass, when it ended and how many parts each worker did."""
    rounds, record = [], Layout.record

    def recording(layout: Layout, timings: list) -> None:
        rounds.append(
            (time.perf_counter(), sum((Counter({w: n}) for w, n, _ in timings), Counter()))
        )
        record(layout, timings)

    Layout.record = recording
    try:
        yield rounds
    finally:
        Layout.record = record


def timed(data: object, *y: object, **options: object) -> float:
    started = time.perf_counter()
    dacv.loo(data, *y, **MODEL | options)
    return time.perf_counter() - started


def medians(jobs: dict[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """The jobs take turns, so that a machine whose speed drifts favours none."""
    times = [[job() for job in jobs.values()] for _ in range(repeats)]
    return dict(zip(jobs, map(statistics.median, zip(*times, strict=True)), strict=True))


def bare_pass(path: Path, start: int, stop: int) -> None:
    X, vector = dacv.open_data(path).X, np.ones(COLUMNS, np.float32)
    for first in range(start, stop, 2 * CHUNK):
        band = X.read(first, min(first + 2 * CHUNK, stop))
        (band @ vector) @ band


def uneven(path: Path, repeats: int) -> list[dict]:
    rows = dacv.open_data(path).X.shape[0]
    with cluster_of(1) as one, cluster_of(2) as two:
        pin(one)
        second = pin(two)[1]

        def job(client: Client, is_slowed: bool = False) -> float:
            with client.as_current(), at_quarter_speed(second) if is_slowed else nullcontext():
                return timed(path)

        def bare(client: Client) -> float:
            names, started = list(client.nthreads()), time.perf_counter()
            edges = CHUNK * np.linspace(0, rows // CHUNK, len(names) + 1).astype(int)
            client.gather(
                [
                    client.submit(bare_pass, path, *edges[at : at + 2], workers=name, pure=False)
                    for at, name in enumerate(names)
                ]
            )
            return time.perf_counter() - started

        jobs = {"one": lambda: job(one), "two": lambda: job(two), "slow": lambda: job(two, True)}
        took = medians(jobs | {"bare 1": lambda: bare(one), "bare 2": lambda: bare(two)}, repeats)
    return [
        ratio("One of two workers at a quarter of its speed, over two", took["slow"], took["two"]),
        ratio("One worker, over two", took["one"], took["two"]),
        ratio("The same for one bare read and product", took["bare 1"], took["bare 2"]),
    ]


def ratio(name: str, above: float, below: float, note: str = "") -> dict:
    seconds = f"{above:.1f} over {below:.1f}"
    return {"situation": name, "ratio": f"{above / below:.2f}", "seconds": seconds, "note": note}


def growing(path: Path, repeats: int) -> list[dict]:
    with cluster_of(1) as client, who_ran() as rounds:
        pin(client)
        alone, joined = timed(path), []
        rounds.clear()

        def join() -> None:
            client.cluster.scale(2)
            client.wait_for_workers(2)
            joined.append(time.perf_counter())
            pin(client)

        timer = threading.Timer(2, join)
        timer.start()
        grown = timed(path)
        timer.join()
        shares = [min(c.values()) / c.total() * (len(c) > 1) for t, c in rounds if t > joined[0]]
    note = "its share of the passes that ended since: " + ", ".join(f"{s:.0%}" for s in shares[:4])
    with cluster_of(0) as client, who_ran() as rounds:
        client.cluster.adapt(minimum=0, maximum=2)
        adaptive, ended = timed(path), time.perf_counter()
        while client.nthreads() and time.perf_counter() < ended + 60:
            time.sleep(0.2)
        most, left = max(len(counts) for _, counts in rounds), len(client.nthreads())
    after = f"{most} at most; {left} left {time.perf_counter() - ended:.0f} s after the job"
    return [
        ratio("A second worker is started 2 s into the job, over one", grown, alone, note),
        ratio("`adapt(minimum=0, maximum=2)`, over one", adaptive, alone, f"workers: {after}"),
    ]


def distant(path: Path, repeats: int) -> list[dict]:
    def job(seconds: float) -> float:
        started = time.perf_counter()
        group = zarr.open_group(Distant(LocalStore(path, read_only=True), seconds), mode="r")
        timed(group["X"], group["y"])
        return time.perf_counter() - started

    with cluster_of(2) as client:
        pin(client)
        took = medians({"near": lambda: job(0), "far": lambda: job(0.05)}, repeats)
    return [ratio("50 ms added to every request, over none", took["far"], took["near"])]


def many(path: Path) -> None:
    """Processor seconds, as many workers share two cores. The scheduler's include heartbeats."""
    rows, first = [], None
    for workers in (1, 2, 4, 8, 16):
        with cluster_of(workers, "600MB") as client:
            # The scheduler shares this process, and the thread of its event loop with the client.
            loop, driver = client.run_on_scheduler(time.thread_time), time.thread_time()
            count = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
            result = dacv.loo(path, **MODEL, hessian="sketch", rank=RANK)
            driver = time.thread_time() - driver
            loop = client.run_on_scheduler(time.thread_time) - loop
            count = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) - count
            eta = result.eta_loo.compute()
        first = eta if first is None else first
        rows.append(
            {
                "workers": workers,
                "passes": result.passes,
                "tasks a pass": f"{count / result.passes:.0f}",
                "scheduler, ms a pass": f"{1e3 * loop / result.passes:.0f}",
                "driver, ms a pass": f"{1e3 * driver / result.passes:.0f}",
                "risk": f"{result.risk:.9f}",
                "greatest change in eta_loo": f"{np.abs(eta - first).max():.1e}",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    parts = {"uneven": uneven, "growing": growing, "distant": distant}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=3.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=[*parts, "many"], default=[*parts, "many"])
    options = parser.parse_args()
    _quieten_dask()
    height = CHUNK * int(np.ceil(options.gigabytes * 1e9 / (4 * COLUMNS * CHUNK)))
    settings = dask.config.set({"dacv.keep": False, "dacv.progress": False})
    with tempfile.TemporaryDirectory() as folder, settings:
        store = write(Path(folder) / "data.zarr", height, COLUMNS, CHUNK)
        for name in options.only:
            if name == "many":
                many(store)
            else:
                print_table(parts[name](store, options.repeats))
