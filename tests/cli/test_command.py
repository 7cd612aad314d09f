import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

import dacv
from tests.support.checks import assert_same_result
from tests.support.commands import invoke, run_command
from tests.support.inputs import write_store
from tests.support.oracle import make_case

CASE = make_case("poisson", n=400, extras=True)
MODEL = ("--family", "poisson", "--lam", CASE.lam)


@pytest.fixture
def store(tmp_path):
    columns = {"y": CASE.y, "sample_weight": CASE.sample_weight, "offset": CASE.offset}
    return write_store(tmp_path / "data.zarr", CASE.X, (50, 12), **columns)


@pytest.mark.slow
def test_run_starts_a_cluster_and_prints_only_json(store, tmp_path):
    done = run_command("run", store, *MODEL, "--json", "--out", tmp_path / "r.zarr", "--workers", 2)
    expected = dacv.loo(CASE.X, CASE.y, **CASE.kwargs)
    printed = json.loads(done.stdout)
    for name in ("risk", "risk_se", "risk_bounds", "train_risk", "lam", "intercept", "rank"):
        assert printed[name] == pytest.approx(getattr(expected, name))
    assert printed["hessian"] == "full"
    assert "Dashboard: http://127.0.0.1:" in done.stderr
    assert "pass 2: fit" in done.stderr
    assert "\r" not in done.stderr
    assert_same_result(dacv.load(tmp_path / "r.zarr"), expected)


def test_run_joins_a_scheduler(store, cluster):
    before = sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())
    done = invoke("run", store, *MODEL, "--scheduler", cluster.scheduler.address)
    assert "uncertified" in done.stdout
    assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before


@pytest.mark.slow
def test_bad_input_on_a_worker_gives_one_message_and_no_output(tmp_path):
    X = CASE.X.copy()
    X[321, 2] = np.nan
    store = write_store(tmp_path / "data.zarr", X, (50, 12), y=CASE.y)
    done = run_command("run", store, *MODEL, "--out", tmp_path / "r.zarr", "--workers", 1)
    assert (done.returncode, done.stdout) == (2, "")
    assert "Error: X is NaN or missing at row 321" in done.stderr
    assert "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["data.zarr"]


def test_warnings_are_plain_lines(store):
    done = invoke("run", store, *MODEL, "--max-iter", 1, "--audit", 0)
    assert done.exit_code == 0
    assert "Warning: The fit at lam=0.05 did not converge" in done.stderr


@pytest.mark.parametrize(
    ("flags", "refit"), [([], "auto"), (["--refit", "auto"], "auto"), (["--refit", 2], 2)]
)
def test_refit_is_a_count_or_auto(store, monkeypatch, flags, refit):
    loo, asked = dacv.loo, []
    monkeypatch.setattr(
        dacv, "loo", lambda data, **given: asked.append(given) or loo(data, **given)
    )
    assert invoke("run", store, *MODEL, *flags).exit_code == 0
    assert [given["refit"] for given in asked] == [refit]


def test_any_other_refit_is_refused(store):
    assert invoke("run", store, *MODEL, "--refit", "some").exit_code == 2


@pytest.mark.slow
def test_progress_is_one_live_line_on_a_terminal(store):
    script = (
        "import dacv, dacv._engine.progress as p, sys; p._QUIET_SECONDS = -1;"
        "dacv.loo(sys.argv[1], family='poisson', lam=1)"
    )
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-c", script, store], stderr=terminal, check=True)
    os.close(terminal)
    shown = os.read(screen, 10_000).decode()
    assert "\rdacv: fit, pass 2" in shown
    assert "\n" not in shown


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dacv", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "dask", "distributed", "zarr"}
