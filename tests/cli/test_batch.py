import csv
import json
import os
import sys

import numpy as np
import pytest
import zarr

import dacv
from dacv._cli.batch.jobs import read_jobs
from dacv._cli.batch.receipts import _fingerprint
from tests.support.commands import invoke, run_command
from tests.support.inputs import write_store
from tests.support.oracle import make_case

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


def batch(folder, text, *flags, encoding="utf-8"):
    (folder / "jobs.toml").write_text(text, encoding)
    code = invoke("batch", folder / "jobs.toml", *flags).exit_code
    with (folder / "results/summary.csv").open(newline="", encoding="utf-8") as file:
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
@pytest.mark.slow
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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_jobs_file_runs_as_windows_saves_it(folder, encoding, caplog):
    text = JOBS.replace("plain", "café").replace("tuned", "5 €").replace("\n", "\r\n")
    code, rows = batch(folder, text, encoding=encoding)
    assert (code, [row["name"] for row in rows]) == (0, ["café", "5 €"])
    assert (folder / "results/café.zarr").is_dir()
    assert ("read as Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize("content", [b"PK\3\4\0\0" + bytes(range(256)), b"\xff\xfea\0b"])
def test_a_jobs_file_that_is_not_text_says_so(folder, content):
    (folder / "jobs.toml").write_bytes(content)
    done = invoke("batch", folder / "jobs.toml")
    assert (done.exit_code, "Save it as UTF-8" in done.stderr) == (2, True)


@pytest.mark.parametrize("name", ['""', '" "', r'"\t\u00a0"'])
def test_an_empty_name_is_an_error(folder, name):
    (folder / "jobs.toml").write_text(JOBS.replace('"tuned"', name))
    done = invoke("batch", folder / "jobs.toml")
    assert done.exit_code == 2
    assert "Job 2" in done.stderr
    assert "empty name" in done.stderr
    assert not (folder / "results").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, file names are always Unicode")
def test_an_ascii_locale_runs_accented_jobs_and_shares_their_results(tmp_path):
    (folder := tmp_path / "été").mkdir()
    layout = {"delimiter": ",", "header": "a,b,c,d,e,réponse", "comments": "", "encoding": "utf-8"}
    np.savetxt(folder / "données.csv", np.c_[CASE.X, CASE.y], **layout)
    text = JOBS.replace('"d.zarr"', '"données.csv"\ny = "réponse"')
    text = text.replace("plain", "café").replace("tuned", "模型 2")
    (folder / "jobs.toml").write_text(text + 'baseline = "results/café.zarr"', "utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = run_command("batch", folder / "jobs.toml", env=plain, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert "caf" in done.stdout
    with (folder / "results/summary.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["café", "模型 2"]
    assert rows[0]["output"] == str(folder / "results/café.zarr")
    again = json.loads(invoke("batch", folder / "jobs.toml", "--json").stdout)
    assert [job["status"] for job in again["jobs"]] == ["skipped", "skipped"]


@pytest.mark.slow
def test_a_name_is_escaped_for_an_output_that_cannot_spell_it(folder):
    (folder / "jobs.toml").write_text(JOBS.replace("tuned", "é模"), "utf-8")
    western = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = run_command("batch", folder / "jobs.toml", env=western, encoding="cp1252")
    assert (done.returncode, "é\\u6a21" in done.stdout) == (0, True)


def test_outputs_keep_their_released_names(folder):
    names = {"café": "café", "a b": "a_b-c8687a08", "模" * 73: "模" * 73}
    text = "".join(f'[[job]]\nname = "{name}"\n' for name in names)
    (folder / "jobs.toml").write_text(text, "utf-8")
    assert [job.output.url for job in read_jobs(str(folder / "jobs.toml"), {})[0]] == [
        str(folder / f"jobs-results/{name}.zarr") for name in names.values()
    ]


def test_names_too_long_for_a_file_run(folder):
    text = JOBS.replace("plain", "模" * 79 + "a").replace("tuned", "模" * 79 + "b")
    assert statuses(folder, text) == ["done", "done"]


@pytest.mark.parametrize("value", ["zone", ["zone"]])
def test_a_job_names_columns_to_encode(folder, value):
    lines = [
        f"{x},{row % 3},{y}" for row, (x, y) in enumerate(zip(CASE.X[:, 0], CASE.y, strict=True))
    ]
    (folder / "t.csv").write_text("\n".join(["x,zone,y", *lines]))
    text = JOBS.replace('"d.zarr"', f'"t.csv"\none_hot_column = {json.dumps(value)}')
    assert statuses(folder, text) == ["done", "done"]
    assert dacv.load(folder / "results/plain.zarr").n_features == 4
    job = read_jobs(str(folder / "jobs.toml"), {})[0][0]
    assert job.checked_options()["one_hot_column"] == value


def test_a_new_file_that_matches_a_pattern_is_a_change(tmp_path):
    options = {"data": str(tmp_path / "day-*.csv"), "storage_options": {}}
    (tmp_path / "day-1.csv").write_text("a")
    first = _fingerprint(options)
    (tmp_path / "other.csv").write_text("a")
    assert _fingerprint(options) == first
    (tmp_path / "day-2.csv").write_text("a")
    assert _fingerprint(options) != first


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
