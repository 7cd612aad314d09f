"""A job on a cluster ends, with its result or with an error that says what it waited for."""

import signal
import threading
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, Status

import dacv
from dacv._engine import readers
from dacv._engine.progress import Progress
from tests.support.checks import assert_same_result
from tests.support.clusters import DieInPhase, workers_in_process
from tests.support.inputs import write_store
from tests.support.oracle import make_case
from tests.support.processes import Processes, wait_until

pytestmark = pytest.mark.slow

CASE = make_case(n=512, d=8)
OPTIONS = {"family": "logistic", "lam": 0.1, "groups": np.arange(512) % 128}
RELEASED = threading.Event()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("data") / "d.zarr", CASE.X, (64, 8), y=CASE.y)


@pytest.fixture(scope="module")
def calm(store):
    with dask.config.set(scheduler="sync"):
        return dacv.loo(store, **OPTIONS)


def hold():
    RELEASED.wait(120)


@contextmanager
def held_up_in_pass(monkeypatch, client, how, workers):
    """The workers stay busy or paused until the block has ended."""
    foreign, start = [], Progress.start_pass

    def hinder(worker):
        if how == "busy":
            foreign.append(client.submit(hold, workers=[worker.address], pure=False))
            wait_until(lambda: worker.state.executing)
        else:
            worker.loop.add_callback(setattr, worker, "status", Status.paused)
            wait_until(lambda: worker.status == Status.paused)

    def start_pass(progress, phase, number):
        for worker in workers if number == 3 else ():
            hinder(worker)
        start(progress, phase, number)

    RELEASED.clear()
    monkeypatch.setattr(Progress, "start_pass", start_pass)
    try:
        yield
    finally:
        RELEASED.set()


@pytest.fixture(autouse=True)
def no_resuming():
    """Dask's own watch over memory would resume a worker that a test has paused."""
    with dask.config.set({"distributed.worker.memory.pause": False}):
        yield


@pytest.mark.parametrize("how", ["busy", "paused"])
def test_work_leaves_a_worker_that_is_taken_in_mid_job(store, calm, monkeypatch, how):
    monkeypatch.setattr("dacv._engine.cluster._INLINE_BYTES", 0)
    with (
        workers_in_process(2) as client,
        held_up_in_pass(monkeypatch, client, how, [client.cluster.workers[0]]),
    ):
        result = dacv.loo(store, **OPTIONS)
    assert_same_result(result, calm)
    assert result.passes == calm.passes


@pytest.mark.parametrize(
    ("how", "message"), [("busy", "other tasks keep busy"), ("paused", "short of memory")]
)
def test_with_every_worker_taken_the_job_says_what_it_waited_for(store, monkeypatch, how, message):
    with (
        workers_in_process(2) as client,
        dask.config.set({"dacv.wait": "1s"}),
        held_up_in_pass(monkeypatch, client, how, client.cluster.workers.values()),
        pytest.raises(dacv.RunError, match=f"Nothing has moved for .* '.*' was .*{message}"),
    ):
        dacv.loo(store, **OPTIONS)


def test_a_task_may_work_for_longer_than_the_wait_but_not_sleep_for_ever(store, calm, monkeypatch):
    iterate, waits = readers.Reader.__iter__, [_spin]

    def slowly(reader):
        while waits:
            waits.pop()()
        return iterate(reader)

    monkeypatch.setattr(readers.Reader, "__iter__", slowly)
    monkeypatch.setattr("dacv._engine.watch._SLOW_INPUT", 1.5)
    with workers_in_process(1), dask.config.set({"dacv.wait": "1s"}):
        assert_same_result(dacv.loo(store, **OPTIONS), calm)
        RELEASED.clear()
        waits.append(hold)
        try:
            with pytest.raises(dacv.RunError, match="waiting for a read or a transfer"):
                dacv.loo(store, **OPTIONS)
        finally:
            RELEASED.set()


def _spin():
    threading.Timer(3, (done := threading.Event()).set).start()
    while not done.is_set():
        np.sort(np.arange(100_000)[::-1])


def test_an_annotation_that_no_worker_meets_ends_in_an_error(store):
    with (
        workers_in_process(1),
        dask.config.set({"dacv.wait": "1s"}),
        dask.annotate(resources={"GPU": 1}),
        pytest.raises(dacv.RunError, match="annotations"),
    ):
        dacv.loo(store, **OPTIONS)


@pytest.fixture(scope="module")
def nannied(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        processes.scheduler()
        nannies = processes.worker(), processes.worker()
        with Client(processes.address, set_as_default=False) as client:
            yield nannies, client


def own_process():
    import os

    return os.getpid()


def processes_of(nannies, client):
    """The workers' own, which are children of the nannies that the test started."""
    client.wait_for_workers(2)
    wanted = set(client.run(own_process).values())
    return [p for nanny in nannies for p in nanny.children(recursive=True) if p.pid in wanted]


def test_a_job_goes_on_when_all_its_workers_are_restarted_in_mid_pass(nannied, store, calm):
    _, client = nannied
    client.wait_for_workers(2)
    before = set(client.nthreads())
    client.run(lambda dask_worker: dask_worker.plugins.update(trap=DieInPhase("fit")))
    with client.as_current():
        assert_same_result(dacv.loo(store, **OPTIONS), calm)
    assert before.isdisjoint(client.nthreads())


def test_a_worker_that_freezes_is_left_behind(nannied, store, calm, monkeypatch):
    frozen = processes_of(*nannied)[0]
    monkeypatch.setattr("dacv._engine.cluster._INLINE_BYTES", 0)
    monkeypatch.setattr(Progress, "start_pass", lambda _, __, n: n == 3 and frozen.suspend())
    try:
        with nannied[1].as_current(), dask.config.set({"dacv.wait": "3s"}):
            assert_same_result(dacv.loo(store, **OPTIONS), calm)
    finally:
        frozen.send_signal(signal.SIGCONT)


def test_a_task_that_keeps_killing_its_worker_ends_the_job_with_advice(nannied, store):
    _, client = nannied
    client.register_plugin(DieInPhase("fit"), name="trap")
    try:
        with (
            client.as_current(),
            dask.config.set({"dacv.retries": 1}),
            pytest.raises(dacv.RunError, match="raise their memory limit"),
        ):
            dacv.loo(store, **OPTIONS)
    finally:
        client.wait_for_workers(2)
        client.unregister_worker_plugin("trap")


def test_a_job_waits_for_an_x_that_is_still_being_computed(calm):
    def slowly():
        _spin()
        return CASE.X

    with workers_in_process(1) as client, dask.config.set({"dacv.wait": "1s"}):
        X = client.persist(da.from_delayed(dask.delayed(slowly)(), CASE.X.shape, CASE.X.dtype))
        assert_same_result(dacv.loo(X, CASE.y, **OPTIONS), calm)
