"""Whether a command runs in its own process or on a cluster."""

import json
import socket
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from click.testing import CliRunner

import dacv
from dacv._cli import cluster, main, small
from dacv._engine.backend import LocalBackend
from tests.support.inputs import write_store
from tests.support.oracle import make_case

CASE = make_case(n=600, d=5)
MODEL = ("--family", "logistic", "--lam", 0.01)


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def batch(folder, names, *flags):
    jobs = "".join(f'[[job]]\ndata = "{name}.zarr"\n' for name in names)
    (folder / "jobs.toml").write_text(f'[defaults]\nfamily = "logistic"\nlam = 0.01\n{jobs}')
    return command("batch", folder / "jobs.toml", "--json", *flags)


def statuses(done):
    return [job["status"] for job in json.loads(done.stdout)["jobs"]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Two stores, on either side of a lowered limit."""
    monkeypatch.setattr(small, "_MOST_VALUES", 10_000)
    write_store(tmp_path / "small.zarr", CASE.X[:100], y=CASE.y[:100])
    write_store(tmp_path / "large.zarr", CASE.X, y=CASE.y)
    return tmp_path


@pytest.fixture
def clusters(monkeypatch):
    """The clusters that were asked for. None is started."""
    asked = []

    @contextmanager
    def connected(options):
        asked.append(options)
        yield

    monkeypatch.setattr(cluster.ClusterOptions, "connected", connected)
    return asked


@pytest.mark.parametrize(
    ("name", "flags", "count"),
    [
        ("small", [], 0),
        ("small", ["--stream", "--wait", "5s", "--quiet"], 0),
        ("small", ["--workers", 1], 1),
        ("small", ["--threads-per-worker", 1], 1),
        ("small", ["--memory-limit", "2GB"], 1),
        ("small", ["--dashboard-port", 0], 1),
        ("small", ["--scheduler", "stand-in"], 1),
        ("large", [], 1),
        ("large", ["--workers", 0, "--memory-limit", "2GB"], 0),
    ],
)
def test_size_decides_unless_a_flag_does(folder, clusters, name, flags, count):
    assert command("run", folder / f"{name}.zarr", *MODEL, *flags).exit_code == 0
    assert len(clusters) == count


def test_a_configured_scheduler_is_used_for_small_data(folder, clusters):
    with dask.config.set({"scheduler-address": "stand-in"}):
        assert command("run", folder / "small.zarr", *MODEL).exit_code == 0
    assert len(clusters) == 1


@pytest.mark.parametrize(("name", "count"), [("small", 0), ("large", 1)])
def test_tune_predict_and_info_agree(folder, clusters, name, count):
    data, result = folder / f"{name}.zarr", folder / "r.zarr"
    assert command("tune", data, *MODEL[:2], "--lams", "0.01,1", "--out", result).exit_code == 0
    assert command("predict", result, data).exit_code == 0
    assert json.loads(command("info", data, "--json").stdout)["in_process"] == (not count)
    assert ("in its own process" in command("info", data).stdout) == (not count)
    assert len(clusters) == 2 * count


def test_what_is_small():
    def is_small(X):
        return small.is_small(dacv.open_data(X, y=np.zeros(X.shape[0])))

    def dense(*shape):
        return np.broadcast_to(0.0, shape)

    assert is_small(dense(10_000, 784))
    assert is_small(sp.eye_array(50_000, format="csr"))
    assert not is_small(dense(20_000, 8000))
    assert not is_small(dense(1_000_000, 2))
    with dask.config.set({"dacv.memory-limit": "200MB"}):
        assert not is_small(dense(10_000, 784))


def test_a_batch_starts_one_cluster_and_only_if_a_job_needs_it(folder, clusters):
    assert (statuses(batch(folder, ["small"])), len(clusters)) == (["done"], 0)
    names = ["small", "large", "large"]
    assert (statuses(batch(folder, names)), len(clusters)) == (["skipped", "done", "done"], 1)
    assert (statuses(batch(folder, names, "--workers", 2)), len(clusters)) == (["skipped"] * 3, 1)


@pytest.mark.slow
def test_a_small_job_stays_in_process_beside_a_running_cluster(folder, monkeypatch):
    from dacv._engine.engine import current_backend

    loo, is_local = dacv.loo, []

    def watched(data, **options):
        is_local.append(isinstance(current_backend(), LocalBackend))
        return loo(data, **options)

    watched.__wrapped__ = loo  # a job's keywords are checked against the signature
    monkeypatch.setattr(dacv, "loo", watched)
    monkeypatch.setattr(cluster, "_DASHBOARD_PORT", 0)
    monkeypatch.setattr(cluster.ClusterOptions, "_local_size", lambda _: (1, 2**31))
    done = batch(folder, ["small", "large", "small", "large"])
    assert (statuses(done), is_local) == (["done"] * 4, [True, False, True, False])
    assert done.stderr.count("Dashboard:") == 1


def test_a_batch_waits_once_for_an_absent_scheduler(folder, monkeypatch):
    joined, attempts = cluster._joined, []
    monkeypatch.setattr(cluster, "_joined", lambda to: attempts.append(to) or joined(to))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        done = batch(folder, ["small", "large"], "--scheduler", address, "--wait", "0.2s")
    assert (done.exit_code, statuses(done), len(attempts)) == (1, ["failed"] * 2, 1)


@pytest.mark.parametrize("flag", ["--memory-limit", "--wait"])
def test_a_bad_setting_is_refused_before_any_job(folder, flag):
    assert batch(folder, ["small"], flag, "plenty").exit_code == 2
    assert not (folder / "jobs-results").exists()
