import csv
import json

import numpy as np
import pytest
import zarr

import dacv
from tests.conftest import invoke, write_store
from tests.oracle import make_case

CASE = make_case(n=600, d=5)
JOBS = """
output = "results"
[defaults]
data = "d.zarr"
family = "logistic"
lam = 0.01

[[job]]
name = "plain"

[[job]]
name = "tuned"
lams = [1e-9, 0.01, 10]
"""


@pytest.fixture
def folder(tmp_path):
    write_store(tmp_path / "d.zarr", CASE.X, y=CASE.y)
    return tmp_path


def batch(folder, text, *flags):
    (folder / "jobs.toml").write_text(text)
    code = invoke("batch", folder / "jobs.toml", *flags).exit_code
    with (folder / "results/summary.csv").open(newline="") as file:
        return code, list(csv.DictReader(file))


def statuses(folder, text, *flags):
    return [row["status"] for row in batch(folder, text, *flags)[1]]


def test_only_what_changed_is_run_again(folder):
    code, rows = batch(folder, JOBS)
    assert (code, [row["status"] for row in rows]) == (0, ["done", "done"])
    assert float(rows[0]["risk"]) == pytest.approx(
        dacv.loo(CASE.X, CASE.y, family="logistic", lam=0.01).risk
    )
    assert dacv.load(folder / "results/tuned.zarr").lam == float(rows[1]["lam"])
    assert statuses(folder, JOBS) == ["skipped", "skipped"]
    assert statuses(folder, JOBS + "standardize = true") == ["skipped", "done"]
    zarr.open_array(folder / "d.zarr/X")[0, 0] = 9
    assert statuses(folder, JOBS + "standardize = true") == ["done", "done"]
    (folder / "results/plain.zarr/loss/c/0").unlink()
    assert statuses(folder, JOBS + "standardize = true") == ["done", "skipped"]
    assert statuses(folder, JOBS, "--overwrite") == ["done", "done"]


def test_a_result_that_the_batch_did_not_write_is_kept(folder):
    dacv.loo(CASE.X, CASE.y, family="logistic", lam=7, output=folder / "results/plain.zarr")
    assert statuses(folder, JOBS) == ["bad input", "done"]
    assert dacv.load(folder / "results/plain.zarr").lam == 7


@pytest.mark.parametrize(
    ("lines", "code", "status", "message"),
    [
        ('data = "absent.zarr"', 2, "bad input", "does not exist"),
        ("lamda = 1", 2, "bad input", "Did you mean 'lam"),
        ('output = "jobs.toml/r.zarr"', 1, "failed", "Could not write"),
        ("max_risk = 0.01", 3, "missed gate", "above the limit"),
        ('lam = 50\nbaseline = "results/plain.zarr"', 3, "missed gate", "worse than the baseline"),
        ('max-risk = 0.9\nbaseline = "results/plain.zarr"', 0, "done", ""),
    ],
)
def test_a_job_that_fails_stops_no_other(folder, lines, code, status, message):
    found, rows = batch(folder, f'{JOBS}\n[[job]]\n{lines}\n[[job]]\nname = "last"')
    assert (found, [row["status"] for row in rows]) == (code, ["done", "done", status, "done"])
    assert message in rows[2]["message"]


def test_names_stay_text_and_stay_inside_the_folder(folder):
    names = ["=HYPERLINK(1)", "../../up", "@x\x1b[31m", "-1+1"]
    rows = batch(folder, JOBS + "".join(f"[[job]]\nname = {json.dumps(name)}\n" for name in names))[
        1
    ]
    assert [row["name"] for row in rows[2:]] == [
        "'=HYPERLINK(1)",
        "../../up",
        "'@x\x1b[31m",
        "'-1+1",
    ]
    assert len(list((folder / "results").glob("*.zarr"))) == 6


@pytest.mark.parametrize(
    "text", ["[[job]", "lam = 1", JOBS.replace("tuned", "plain"), "lam = 1\n" + JOBS]
)
def test_a_bad_file_runs_nothing(folder, text):
    (folder / "jobs.toml").write_text(text)
    assert invoke("batch", folder / "jobs.toml").exit_code == 2
    assert not (folder / "results").exists()


def test_gates_on_a_single_run_keep_the_result(folder):
    run = ("run", folder / "d.zarr", "--family", "logistic")
    assert (
        invoke(*run, "--lam", 0.01, "--max-risk", 0.01, "--out", folder / "a.zarr").exit_code == 3
    )
    assert invoke(*run, "--lam", 0.01, "--baseline", folder / "a.zarr").exit_code == 0
    assert invoke(*run, "--lam", 50, "--baseline", folder / "a.zarr").exit_code == 3


def test_one_wild_row_does_not_hide_a_model_from_the_baseline(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 2))
    y = rng.poisson(np.exp(X[:, 0]))
    X[0, 0], y[0] = 12, 0
    np.savez(tmp_path / "d.npz", X=X, y=y)
    run = ["run", tmp_path / "d.npz", "--family", "poisson", "--lam", 0.01, "--refit", 4, "--out"]
    assert invoke(*run, tmp_path / "a.zarr", "--drop", 0).exit_code == 0
    assert invoke(*run, tmp_path / "b.zarr", "--baseline", tmp_path / "a.zarr").exit_code == 3
    gap = dacv.compare(tmp_path / "b.zarr", tmp_path / "a.zarr")
    assert gap.difference < 2 * gap.difference_se
    assert "Model a is more than twice as high" in gap.summary()
