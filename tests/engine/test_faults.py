"""Workers, schedulers and drivers that die, as real processes."""

import itertools
import json
import os
import signal
import threading

import dask
import numpy as np
import psutil
import pytest
from distributed import Client

import dacv
from dacv._engine import regrouped
from dacv._engine.progress import Progress
from dacv._storage.staging import Staging
from tests.support.checks import assert_same_result
from tests.support.clusters import DieInPhase
from tests.support.commands import invoke, run_command
from tests.support.inputs import write_store
from tests.support.oracle import make_case
from tests.support.processes import Processes, wait_until

pytestmark = pytest.mark.slow

CASE = make_case(n=400, d=120, rank=15, noise=0.2, lam=0.5)
OPTIONS = {
    "family": "logistic",
    "lam": 0.5,
    "hessian": "sketch",
    "rank": 20,
    "refit": 2,
    "audit": 4,
}
FLAGS = [word for name, value in OPTIONS.items() for word in (f"--{name}", value)]
PHASES = [
    "read",
    "check",
    "scan",
    "fit",
    "hessian",
    "estimates",
    "probes",
    "bounds",
    "refit",
    "audit",
    "collect",
]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("data") / "d.zarr", CASE.X, (50, 120), y=CASE.y)


@pytest.fixture(scope="module")
def undisturbed(store):
    with dask.config.set(scheduler="sync"):
        return dacv.loo(store, **OPTIONS)


@pytest.fixture(scope="module")
def real_cluster(tmp_path_factory):
    """A steady worker, and one whose nanny restarts it."""
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        processes.scheduler()
        processes.worker("--no-nanny", "--name", "steady")
        processes.worker("--name", "victim")
        with Client(processes.address, set_as_default=False) as client:
            yield processes, client


def assert_undisturbed(result, undisturbed):
    assert_same_result(result, undisturbed)
    np.testing.assert_allclose(result.audit.interval, undisturbed.audit.interval, atol=1e-7)


def victim(client):
    workers = client.scheduler_info()["workers"]
    return next((address for address, w in workers.items() if w["name"] == "victim"), None)


def arm(phase, dask_worker):
    dask_worker.plugins["trap"] = DieInPhase(phase)


@pytest.mark.parametrize("phase", PHASES)
def test_a_worker_killed_in_any_phase_changes_nothing(
    real_cluster, store, undisturbed, monkeypatch, phase
):
    _, client = real_cluster
    client.wait_for_workers(2)
    doomed = wait_until(lambda: victim(client))
    client.run(arm, phase, workers=[doomed])
    # Scattered data has no recipe on the scheduler, so it is the harder case.
    monkeypatch.setattr("dacv._engine.cluster._INLINE_BYTES", 0)
    with client.as_current(), dask.config.set({"dacv.keep": PHASES.index(phase) % 2 == 0}):
        # Dask may give all of a phase's tiny tasks to the other worker, so that none is killed.
        for _ in range(10):
            assert_undisturbed(dacv.loo(store, **OPTIONS), undisturbed)
            if victim(client) != doomed:
                break
    assert victim(client) != doomed


def die_in_second_call(name):
    function, calls = getattr(regrouped, name), itertools.count(1)
    doomed = os.getpid()  # the trap travels with any part that moves to another worker

    def trapped(*arguments):
        if os.getpid() == doomed and next(calls) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)

    setattr(regrouped, name, trapped)


@pytest.mark.parametrize("trap", ["_as_bytes", "from_copy"], ids=["copying", "reading the copy"])
def test_a_worker_killed_among_scattered_groups_changes_nothing_and_leaves_no_copy(
    real_cluster, store, tmp_path, monkeypatch, small_bands, trap
):
    _, client = real_cluster
    options = OPTIONS | {"groups": np.random.default_rng(0).permutation(400) % 100}
    with dask.config.set(scheduler="sync"):
        expected = dacv.loo(store, **options)
    client.wait_for_workers(2)
    doomed, copies = wait_until(lambda: victim(client)), set()
    client.run(die_in_second_call, trap, workers=[doomed])
    monkeypatch.setattr("dacv._engine.cluster._INLINE_BYTES", 0)
    monkeypatch.setattr(Progress, "start_pass", lambda *_: copies.update(tmp_path.glob("dacv-*/*")))
    settings = {"dacv.keep": False, "temporary-directory": str(tmp_path)}
    with client.as_current(), dask.config.set(settings):
        for _ in range(10):
            result = dacv.loo(store, **options)
            assert_undisturbed(result, expected)
            if victim(client) != doomed:
                break
    assert victim(client) != doomed
    assert copies
    assert not list(tmp_path.iterdir())


def die_with_a_chunk_half_written():
    def trapped(staging, name, content):
        with staging.new_file(name) as file:
            file.write(content[: len(content) // 2])
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)

    put, calls = Staging.put, itertools.count(1)
    Staging.put = lambda *call: (trapped if next(calls) == 3 else put)(*call)


def test_a_worker_killed_while_it_writes_results_changes_nothing(
    real_cluster, store, undisturbed, tmp_path, monkeypatch
):
    _, client = real_cluster
    client.wait_for_workers(2)
    doomed, output = wait_until(lambda: victim(client)), tmp_path / "r.zarr"
    client.run(die_with_a_chunk_half_written, workers=[doomed])
    monkeypatch.setattr("dacv._results.values.columns.CHUNK_ROWS", 64)
    with client.as_current():
        for _ in range(10):
            dacv.loo(store, output=output, overwrite=True, **OPTIONS)
            assert_undisturbed(dacv.load(output), undisturbed)
            if victim(client) != doomed:
                break
    assert victim(client) != doomed
    assert list(tmp_path.iterdir()) == [output]
    assert not list(output.rglob("draft*"))


def test_workers_that_are_retired_added_and_killed_for_good(real_cluster, undisturbed, monkeypatch):
    processes, client = real_cluster
    client.wait_for_workers(2)
    leaver = processes.worker("--no-nanny", "--name", "leaver")
    client.wait_for_workers(3)
    monkeypatch.setattr("dacv._engine.cluster._INLINE_BYTES", 0)

    def disturb(_, phase, number):
        if number == 3:
            assert client.retire_workers(names=["leaver"], close_workers=True)
        elif number == 5:
            processes.worker("--no-nanny")
            client.wait_for_workers(3)
        elif phase == "probes" and processes.started[-1].poll() is None:
            threading.Timer(0.01, processes.started[-1].kill).start()

    monkeypatch.setattr(Progress, "start_pass", disturb)
    with client.as_current():
        assert_undisturbed(dacv.loo(CASE.X, CASE.y, **OPTIONS), undisturbed)
    assert leaver.wait(30) is not None
    assert processes.started[-1].wait(30) == -signal.SIGKILL


@pytest.mark.parametrize("moment", ["pass 4: fit", ": audit"])
def test_a_killed_driver_continues(real_cluster, store, undisturbed, tmp_path, moment):
    address = real_cluster[0].address
    command = ["run", store, *FLAGS, "--scheduler", address, "--out", tmp_path / "r.zarr", "--json"]
    with Processes(tmp_path, **{"DASK_DACV__CHECKPOINT_INTERVAL": "0"}) as processes:
        processes.driver(*command, until=moment).kill()
    with pytest.raises(dacv.InputError, match="has not finished"):
        dacv.load(tmp_path / "r.zarr")
    again = invoke(*command)
    assert "Continuing from the checkpoint" in again.stderr
    assert json.loads(again.stdout)["passes"] < undisturbed.passes
    assert_undisturbed(dacv.load(tmp_path / "r.zarr"), undisturbed)
    assert not (tmp_path / "r.zarr.partial").exists()


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_leaves_no_process_and_nothing_listens_beyond_loopback(
    store, tmp_path, number, code
):
    with Processes(tmp_path) as processes:
        driver = processes.driver(
            "run", store, *FLAGS, "--workers", 1, "--dashboard-port", 0, until="pass 2"
        )
        family = [driver, *driver.children(recursive=True)]
        sockets = [getattr(p, "net_connections", None) or p.connections for p in family]
        hosts = {c.laddr.ip for own in sockets for c in own() if c.status == "LISTEN"}
        driver.send_signal(number)
        assert "Traceback" not in driver.communicate(timeout=60)[1]
        assert driver.returncode == code
        wait_until(
            lambda: not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family),
            10,
        )
    assert len(family) > 2
    assert hosts == {"127.0.0.1"}


def test_a_cluster_without_workers_or_a_scheduler_ends_in_an_error(store, tmp_path):
    with Processes(tmp_path) as processes:
        scheduler = processes.scheduler()
        command = ["run", store, *FLAGS, "--scheduler", processes.address, "--wait"]
        done = invoke(*command, "2s")
        assert (done.exit_code, "no workers for 2 s" in done.stderr) == (1, True)

        processes.worker("--no-nanny")
        with Client(processes.address, set_as_default=False) as client:
            client.wait_for_workers(1)
        driver = processes.driver(*command, "2s", until="pass 3")
        scheduler.kill()
        said = driver.communicate(timeout=60)[1]
        assert (driver.returncode, "scheduler was lost" in said, "Traceback" in said) == (
            1,
            True,
            False,
        )

        done = invoke(*command, "0.2s")
        assert (done.exit_code, "No scheduler answered" in done.stderr) == (1, True)


def test_workers_that_cannot_do_the_job_are_reported_before_it_starts(real_cluster, store):
    _, client = real_cluster

    def on_steady(code):
        client.run(lambda dask_worker: exec(code) if dask_worker.name == "steady" else None)

    cases = [
        (
            "import dacv; dacv.__version__ += '+x'",
            "import dacv; dacv.__version__ = dacv.__version__[:-2]",
            r"has \S+\+x",
        ),
        (
            "import sys; sys.kept = sys.modules['dacv']; sys.modules['dacv'] = None",
            "import sys; sys.modules['dacv'] = sys.kept",
            "cannot import dacv",
        ),
    ]
    for spoil, mend, message in cases:
        on_steady(spoil)
        try:
            with client.as_current(), pytest.raises(dacv.RunError, match=message):
                dacv.loo(store, **OPTIONS)
        finally:
            on_steady(mend)
    # /proc/self leads each process to its own files, as a path on the driver's own disk would.
    descriptor = os.open(store, os.O_RDONLY)
    with client.as_current(), pytest.raises(dacv.InputError, match=r"On worker .* cannot be seen"):
        dacv.loo(f"/proc/self/fd/{descriptor}", **OPTIONS)
    os.close(descriptor)


def test_tls_settings_are_honoured(store, undisturbed, tmp_path):
    from distributed import Security

    made = Security.temporary()
    (tmp_path / "cert.pem").write_text(made.tls_ca_file)
    (tmp_path / "key.pem").write_text(made.tls_client_key)
    prefix = "DASK_DISTRIBUTED__COMM__"
    settings = {
        f"{prefix}REQUIRE_ENCRYPTION": "True",
        f"{prefix}TLS__CA_FILE": str(tmp_path / "cert.pem"),
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings |= {
            f"{prefix}TLS__{role}__{k.upper()}": str(tmp_path / f"{k}.pem") for k in ("cert", "key")
        }
    with Processes(tmp_path, **settings) as processes:
        processes.scheduler("--protocol", "tls")
        processes.worker("--no-nanny", "--protocol", "tls")
        assert processes.address.startswith("tls://")
        command = ["run", store, "--family", "logistic", "--lam", 0.5, "--audit", 0, "--json"]
        for where in (["--scheduler", processes.address], ["--workers", 1]):
            done = run_command(*command, *where, env=processes.environment)
            assert json.loads(done.stdout)["train_risk"] == pytest.approx(
                undisturbed.train_risk, rel=1e-4
            )
        assert invoke(*command, "--scheduler", processes.address, "--wait", "2s").exit_code == 1
