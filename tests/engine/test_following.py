"""Work follows the workers: who runs what, and what is read."""

import asyncio
import gc
import threading
import time
import tracemalloc
from collections import Counter

import dask
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, get_client, get_worker
from zarr.storage import LocalStore, WrapperStore

import dacv
from dacv._data.arrays.zarr_arrays import ZarrSource
from dacv._engine import readers
from dacv._engine.layout import Layout
from dacv._engine.progress import Progress
from tests.support.checks import assert_same_result
from tests.support.clusters import LOOPBACK, workers_in_process
from tests.support.inputs import write_store
from tests.support.oracle import make_case
from tests.support.processes import wait_until

CASE = make_case(n=2048, d=12)
OPTIONS = {"family": "logistic", "lam": 0.1}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("data") / "d.zarr", CASE.X, (64, 12), y=CASE.y)


@pytest.fixture(scope="module")
def expected(store):
    with dask.config.set(scheduler="sync"):
        return dacv.loo(store, **OPTIONS)


@pytest.fixture
def rounds(monkeypatch):
    """For each round of a pass, how many parts each worker did."""
    found, record = [], Layout.record

    def recording(layout, timings):
        found.append(sum((Counter({name: count}) for name, count, _ in timings), Counter()))
        record(layout, timings)

    monkeypatch.setattr(Layout, "record", recording)
    return found


@pytest.fixture
def rows_read(monkeypatch):
    counts, read = [], ZarrSource.read

    def counting(source, start, stop):
        counts.append((stop - start) * (len(source.shape) == 2))
        return read(source, start, stop)

    monkeypatch.setattr(ZarrSource, "read", counting)
    return counts


@pytest.mark.slow
def test_a_slow_worker_is_given_less_and_no_bit_changes(store, rounds, monkeypatch):
    iterate = readers.Reader.__iter__

    def slowly(reader):
        time.sleep(0.15 * (get_worker().name == 1))
        return iterate(reader)

    with workers_in_process(2) as client, dask.config.set({"dacv.keep": False}):
        even = dacv.loo(store, **OPTIONS)
        (slow,) = [a for a, w in client.scheduler_info()["workers"].items() if w["name"] == 1]
        rounds.clear()
        monkeypatch.setattr(readers.Reader, "__iter__", slowly)
        uneven = dacv.loo(store, **OPTIONS)
    assert rounds[0].total() == 2
    assert all(counts[slow] < counts.total() / 3 for counts in rounds[1:])
    assert_same_result(uneven, even, tolerance=0)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [True, False])
def test_a_worker_that_joins_works_from_the_next_pass(
    store, expected, rounds, rows_read, monkeypatch, keep
):
    def join(_, phase, number):
        if number == 3:
            client.cluster.scale(2)
            client.wait_for_workers(2)

    monkeypatch.setattr(Progress, "start_pass", join)
    with workers_in_process(1) as client, dask.config.set({"dacv.keep": keep}):
        result = dacv.loo(store, **OPTIONS)
    assert [len(counts) for counts in rounds[:3]] == [1, 1, 2]
    assert sum(rows_read) == len(CASE.y) * (1 if keep else result.passes)
    assert_same_result(result, expected)


@pytest.mark.slow
def test_workers_replaced_one_by_one_hand_over_without_a_restart(
    store, expected, rows_read, monkeypatch, caplog
):
    def replace_the_oldest(*_):
        oldest = min(client.cluster.workers)
        client.cluster.scale(3)
        client.wait_for_workers(3)
        assert client.retire_workers(names=[oldest], close_workers=False)
        client.cluster.sync(client.cluster.scale_down, [oldest])

    monkeypatch.setattr(Progress, "start_pass", replace_the_oldest)
    monkeypatch.setattr("dacv._engine.cluster._INLINE_BYTES", 0)
    quick = {"distributed.scheduler.active-memory-manager.interval": "50ms"}
    with dask.config.set(quick), workers_in_process(2) as client:
        result = dacv.loo(store, **OPTIONS)
        assert min(client.cluster.workers) == result.passes
    assert_same_result(result, expected)
    assert sum(rows_read) == len(CASE.y)
    assert "starts again" not in caplog.text


@pytest.mark.slow
def test_a_job_can_run_inside_a_task(store, expected):
    def job():
        with get_client().as_current():
            return dacv.loo(store, **OPTIONS).risk

    with workers_in_process(1) as client:
        assert client.submit(job).result(timeout=60) == pytest.approx(expected.risk)


@pytest.mark.slow
def test_the_callers_own_restrictions_hold(store, expected, rounds):
    with workers_in_process(2) as client, dask.annotate(workers=[only := min(client.nthreads())]):
        assert_same_result(dacv.loo(store, **OPTIONS), expected)
    assert set().union(*rounds) == {only}


@pytest.mark.slow
def test_an_adaptive_cluster_starts_finishes_and_stops(store, expected):
    with workers_in_process(0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms")
        result = dacv.loo(store, **OPTIONS)
        wait_until(lambda: not client.nthreads(), 30)
    assert_same_result(result, expected)


@pytest.mark.slow
def test_sixteen_workers_give_the_result_of_one(store, expected, rounds):
    with workers_in_process(16):
        assert_same_result(dacv.loo(store, **OPTIONS), expected)
    assert len(rounds[0]) == 16


@pytest.mark.slow
def test_an_asynchronous_client_works_from_a_thread_and_says_so_on_its_loop(
    store, expected, rounds
):
    async def main():
        options = LOOPBACK | {"n_workers": 1, "processes": False, "protocol": "tcp"}
        async with (
            LocalCluster(asynchronous=True, **options) as cluster,
            Client(cluster, asynchronous=True),
        ):
            with pytest.raises(dacv.InputError, match=r"asyncio\.to_thread"):
                dacv.loo(store, **OPTIONS)
            result = await asyncio.to_thread(dacv.loo, store, **OPTIONS)
            assert list(rounds[0]) == list(cluster.scheduler.workers)
            np.testing.assert_allclose(
                await asyncio.to_thread(lambda: result.to_pandas()["y"]), CASE.y
            )
            return result

    assert_same_result(asyncio.run(main()), expected)


def test_with_memory_for_half_of_x_a_pass_reads_three_fifths(tmp_path, rows_read, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80_000, 100))
    y = X[:, 0] + rng.standard_normal(len(X))
    path, marks = write_store(tmp_path / "d.zarr", X, (250, 100), y=y), []
    monkeypatch.setattr(Progress, "start_pass", lambda *_: marks.append(sum(rows_read)))
    # dacv plans within 70% of this limit, and each row's values take 136 bytes.
    limit = (X.nbytes / 2 + 136 * len(X)) / 0.7
    with dask.config.set({"dacv.memory-limit": limit, "num_workers": 1}):
        result = dacv.loo(path, family="gaussian", lam=0.1)
    first, *later = np.diff([*marks, sum(rows_read)]) / len(X)
    assert first == 1
    assert 0.5 < min(later) <= max(later) <= 0.6
    assert_same_result(result, dacv.loo(X, y, family="gaussian", lam=0.1))


class Late(WrapperStore):
    """Counts the chunks of X that are awaited at once."""

    waiting = most = 0

    async def get(self, key, *arguments, **options):
        Late.waiting += key.startswith("X/c")
        Late.most = max(Late.most, Late.waiting)
        await asyncio.sleep(0.005)
        Late.waiting -= key.startswith("X/c")
        return await super().get(key, *arguments, **options)


def test_a_slow_store_is_read_ahead_within_bounds_and_only_once(store, expected, rows_read):
    group = zarr.open_group(Late(LocalStore(store, read_only=True)), mode="r")
    with dask.config.set({"dacv.keep": False, "dacv.band-size": 64 * 12 * 8, "num_workers": 1}):
        result = dacv.loo(group["X"], group["y"], **OPTIONS)
    assert 4 <= Late.most <= 9
    assert sum(rows_read) == result.passes * len(CASE.y)
    assert not [thread for thread in threading.enumerate() if "dacv-read" in thread.name]
    assert_same_result(result, expected)


@pytest.mark.slow
def test_a_tall_narrow_x_keeps_its_rows_on_disk(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400_000, 2))
    y = X[:, 0] + rng.standard_normal(len(X))
    path, scratch = write_store(tmp_path / "d.zarr", X, (5000, 2), y=y), tmp_path / "scratch"
    zarr.open_group(path).create_array("y", data=y, chunks=(5000,), overwrite=True)
    scratch.mkdir()
    monkeypatch.setattr("dacv._results.values.columns._MOST_ROWS_HELD", 10)
    with dask.config.set({"dacv.memory-limit": "20MB", "temporary-directory": str(scratch)}):
        tracemalloc.start()
        result = dacv.loo(path, family="gaussian", lam=0.1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 20e6 < sum(file.stat().st_size for file in scratch.iterdir())
    assert_same_result(result, dacv.loo(X, y, family="gaussian", lam=0.1))
    del result
    gc.collect()  # Dask's ordering of a graph leaves it in a cycle
    assert not list(scratch.iterdir())
