"""Small jobs of every kind on a cluster whose workers die, pause, get busy, retire and arrive.

Each must end, with the result of a calm run or with a `RunError`. With `--hold-ups` it instead
times a larger job with one of its two workers taken or paused in mid-job. Needs Linux.
"""

import argparse
import logging
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, Status
from distributed.utils import get_mp_context

import dacv
from benchmarks.harness import print_table
from dacv._engine.progress import Progress

#: A job that takes longer than this has hung. A calm one takes a second or two.
_HANG_SECONDS = 120
_MISHAPS = ("kill one", "kill all", "pause", "foreign task", "retirement", "arrival")
_LOGISTIC = {"family": "logistic", "lam": 0.05}


def jobs(folder: Path) -> dict[str, Callable[..., dacv.Result]]:
    rng, rows = np.random.default_rng(0), 1200
    X = rng.standard_normal((rows, 12))
    z = X[:, 0] - X[:, 1] + rng.logistic(size=rows)
    dacv.convert(X, two := folder / "two.zarr", y=z > 0)
    dacv.convert(X, three := folder / "three.zarr", y=np.digitize(z, [-1, 1]))
    table = pd.DataFrame({"x": X[:, 0], "g": rng.integers(0, 30, rows), "y": z})
    return {
        "rows": partial(dacv.loo, two, hessian="sketch", rank=6, **_LOGISTIC),
        "groups": partial(dacv.loo, two, groups=rng.integers(0, 200, rows), **_LOGISTIC),
        "folds": partial(dacv.loo, two, folds=3, **_LOGISTIC),
        "classes": partial(dacv.loo, three, family="multinomial", lam=0.05),
        "formula": partial(dacv.loo, table, formula="y ~ s(x) + (1|g)", family="gaussian", lam=0.1),
        "lasso": partial(dacv.loo, two, l1_ratio=1.0, **_LOGISTIC),
        "tuning": lambda **more: dacv.tune(two, family="logistic", lams=[1e-3, 0.1], **more).best,
        "resumed": partial(dacv.loo, two, audit=4, **_LOGISTIC),
    }


@contextmanager
def cluster_of_two() -> Iterator[Client]:
    """Workers fork from a process that has imported dacv, so that a killed one is soon back."""
    settings = {"distributed.worker.multiprocessing-method": "forkserver"}
    settings |= {"distributed.worker.memory.pause": False}  # or Dask would resume a paused worker
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with dask.config.set(settings):
        imported = ["distributed", "dacv._api.tune", "dacv._engine.cluster", "pandas", "dask.array"]
        get_mp_context().set_forkserver_preload(imported)
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
            Client(cluster) as client,
        ):
            yield client


def _set_status(name: str, dask_worker) -> None:
    if dask_worker.status in (Status.running, Status.paused):
        dask_worker.status = Status[name]


def _hold(marker: str) -> None:
    while Path(marker).exists():
        time.sleep(0.02)


class Mishaps:
    """Pauses and foreign tasks last until the job has ended, so that it cannot wait them out."""

    def __init__(self, client: Client, marker: Path) -> None:
        self._client, self._marker, self._foreign = client, marker, []
        marker.touch()

    def strike(self, kind: str, lot: int) -> None:
        client, nannies = self._client, list(self._client.cluster.workers.values())
        nanny = nannies[lot % len(nannies)]
        with suppress(OSError, KeyError, TypeError):  # an earlier mishap may have taken the worker
            if kind in ("kill one", "kill all"):
                for each in nannies if kind == "kill all" else [nanny]:
                    os.kill(each.pid, signal.SIGKILL)
            elif kind == "pause":
                client.run(_set_status, "paused", workers=[nanny.worker_address], on_error="ignore")
            elif kind == "foreign task":
                where = {"workers": [nanny.worker_address], "pure": False, "priority": 10}
                self._foreign.append(client.submit(_hold, str(self._marker), **where))
            elif kind == "retirement" and len(nannies) > 1:
                client.cluster.scale(len(nannies) - 1)
            elif kind == "arrival":
                client.cluster.scale(len(nannies) + 1)

    def end(self) -> None:
        self._marker.unlink()
        self._foreign.clear()
        self._client.run(_set_status, "running", on_error="ignore")
        self._client.cluster.scale(2)
        while len(self._client.nthreads()) != 2:
            time.sleep(0.05)


class _Stopped(Exception):
    """Stands for the death of the driver."""


def _stop_early(_: Progress, __: str, number: int) -> None:
    if number == 5:
        raise _Stopped


def _outcome(job: Callable[[], dacv.Result], calm: dacv.Result) -> str:
    found = ["hung"]

    def work() -> None:
        try:
            result = job()
            is_same = np.allclose(
                *(r.eta_loo.compute(scheduler="sync") for r in (result, calm)), atol=1e-4
            )
            found.append("calm result" if is_same else "wrong result")
        except dacv.RunError as error:
            print(error, file=sys.stderr)
            found.append("RunError")
        except Exception:
            logging.exception("A job failed")
            found.append("other error")

    (thread := threading.Thread(target=work, daemon=True)).start()
    thread.join(_HANG_SECONDS)
    return found[-1]


def trial(
    client: Client, kind: str, job: Callable, calm: dacv.Result, seed: int, folder: Path
) -> str:
    rng, output = np.random.default_rng(seed), {}
    if kind == "resumed":
        output = {"output": folder / f"{seed}.zarr"}
        with mock.patch.object(Progress, "start_pass", _stop_early), suppress(_Stopped):
            job(**output)
    mishaps, timers = Mishaps(client, folder / f"holding-{seed}"), []
    plan = [
        (rng.integers(1, max(calm.passes - 2, 2)), rng.choice(_MISHAPS), rng.integers(6))
        for _ in range(rng.integers(1, 3))
    ]

    def start_pass(_: Progress, __: str, number: int) -> None:
        for _, mishap, lot in (each for each in plan if each[0] == number):
            timers.append(threading.Timer(0.05 * rng.random(), mishaps.strike, (mishap, lot)))
            timers[-1].start()

    settings = {"dacv.wait": "10s", "dacv.keep": "auto" if rng.random() < 0.5 else False}
    # Scattered values have no recipe on the scheduler, so they are the harder case.
    inline = mock.patch("dacv._engine.cluster._INLINE_BYTES", int(rng.choice([0, 2**21])))
    with mock.patch.object(Progress, "start_pass", start_pass), dask.config.set(settings), inline:
        started, outcome = time.perf_counter(), _outcome(partial(job, **output), calm)
    struck = ", ".join(f"{mishap} in pass {number}" for number, mishap, _ in plan)
    seconds = time.perf_counter() - started
    print(f"{seed}: {kind}; {struck}; {outcome} in {seconds:.1f} s", file=sys.stderr, flush=True)
    for timer in timers:
        timer.join()
    mishaps.end()
    return outcome


def chaos(folder: Path, seeds: range) -> bool:
    every = jobs(folder)
    calm, counts = {kind: job() for kind, job in every.items()}, {kind: Counter() for kind in every}
    with cluster_of_two() as client:
        for seed in seeds:
            kind = list(every)[seed % len(every)]
            counts[kind][trial(client, kind, every[kind], calm[kind], seed, folder)] += 1
    print_table([{"job": kind, **own} for kind, own in counts.items()])
    return sum(counts.values(), Counter()).keys() <= {"calm result", "RunError"}


def hold_ups(folder: Path) -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60_000, 400), np.float32)
    dacv.convert(X, store := folder / "large.zarr", y=X[:, 0] + rng.logistic(size=len(X)) > 0)
    rows = []
    with cluster_of_two() as client:

        def seconds(mishap: str | None, **options: object) -> float:
            mishaps = Mishaps(client, folder / "holding")

            def start_pass(_: Progress, __: str, number: int) -> None:
                if mishap and number == 3:
                    mishaps.strike(mishap, 0)

            with mock.patch.object(Progress, "start_pass", start_pass):
                started = time.perf_counter()
                dacv.loo(store, **_LOGISTIC, **options)
                taken = time.perf_counter() - started
            mishaps.end()
            return taken

        seconds(None)
        for name, options in {"rows": {}, "groups": {"groups": np.arange(len(X)) // 10}}.items():
            kinds = (None, "foreign task", "pause")
            calm, *held = np.median([[seconds(k, **options) for k in kinds] for _ in range(3)], 0)
            ratios = {kind: f"{own / calm:.2f}×" for kind, own in zip(kinds[1:], held, strict=True)}
            rows.append({"left out": name, "calm, s": f"{calm:.1f}"} | ratios)
    print_table(rows)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--jobs", type=int, default=100)
    arguments.add_argument("--first-seed", type=int, default=0)
    arguments.add_argument("--hold-ups", action="store_true")
    given = arguments.parse_args()
    warnings.simplefilter("ignore", dacv.DacvWarning)
    logging.getLogger("dacv").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name, dask.config.set({"dacv.progress": False}):
        if given.hold_ups:
            hold_ups(Path(name))
        elif not chaos(Path(name), range(given.first_seed, given.first_seed + given.jobs)):
            sys.exit("Some job hung, or ended otherwise than it should.")
