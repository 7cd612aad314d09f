"""The commands of a scheduled job: scores on new rows, gates, warm starts and the history."""

import importlib.util
import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

import dacv
from dacv._results.storage.history import history_of
from dacv._results.values import columns
from dacv._storage.locations import Location
from tests.support import ROOT
from tests.support.commands import commands_in_this_process, invoke

_spec = importlib.util.spec_from_file_location("example", ROOT / "examples/growing_table.py")
example = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(example)

OLD, NEW = example.policies(0, 2000), example.policies(1, 500)
FLAGS = ["--y", "claims", "--exposure", "years", "--row-id", "policy", "--one-hot"]
MODEL = ["--family", "poisson", "--standardize=numeric", "--audit", 0]


def written(path, *tables):
    pd.concat(tables).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    data = written(folder / "old.csv", OLD)
    invoke("run", data, *FLAGS, *MODEL, "--lam", 1e-3, "--out", folder / "r.zarr")
    return folder / "r.zarr"


def deviances(result, table):
    X = pd.get_dummies(table, columns=["region"], prefix_sep="=")[result.feature_names]
    mean = table.years * np.exp(X.to_numpy(float) @ result.coef + result.intercept)
    return 2 * (xlogy(table.claims, table.claims / mean) - table.claims + mean)


def test_a_score_uses_the_columns_of_the_fit_and_both_errors(model, tmp_path):
    done = invoke("score", model, written(tmp_path / "new.csv", NEW), "--gate", "--json")
    found, result = json.loads(done.stdout), dacv.load(model)
    losses = deviances(result, NEW)
    assert (done.exit_code, found["is_worse"], "Warning" in done.stderr) == (0, False, False)
    assert (found["n_rows"], found["promised_risk"]) == (500, result.risk)
    assert found["risk"] == pytest.approx(losses.mean())
    assert found["risk_se"] == pytest.approx(losses.sem(), rel=2e-3)
    assert found["difference_se"] == pytest.approx(np.hypot(found["risk_se"], result.risk_se))


def test_one_wild_row_cannot_hide_in_the_error_that_it_causes(model, tmp_path):
    data = written(tmp_path / "new.csv", NEW, NEW[:1].assign(policy="wild", power=4000))
    found = json.loads(invoke("score", model, data, "--json").stdout)
    assert found["difference"] < 2 * found["risk_se"]
    gates = [[], ["--gate"], ["--max-risk", 2]]
    assert [invoke("score", model, data, *gate).exit_code for gate in gates] == [0, 3, 3]


def test_rows_that_were_fitted_are_skipped_or_warned_of(model, tmp_path, monkeypatch, small_bands):
    monkeypatch.setattr(columns, "CHUNK_ROWS", 700)
    mixed = pd.concat([OLD[300:], NEW]).sample(frac=1, random_state=0)
    data = written(tmp_path / "all.csv", mixed)
    assert "1,700 of these 2,200 rows" in invoke("score", model, data).stderr
    found = json.loads(invoke("score", model, data, "--only-new", "--json").stdout)
    assert (found["n_rows"], found["n_skipped"]) == (500, 1700)
    assert found["risk"] == pytest.approx(deviances(dacv.load(model), NEW).mean())
    for table, cause in ((OLD, "fitted to all"), (NEW.drop(columns="policy"), "--row-id")):
        done = invoke("score", model, written(data, table), "--only-new")
        assert (done.exit_code, cause in done.stderr) == (2, True)


def test_scoring_the_file_of_the_fit_is_warned_of_without_ids_too(tmp_path):
    data = written(tmp_path / "d.csv", NEW[["age", "claims"]])
    invoke("run", data, "--y", "claims", *MODEL, "--lam", 1, "--out", tmp_path / "r.zarr")
    assert "the score is too good" in invoke("score", tmp_path / "r.zarr", data).stderr


def test_a_baseline_is_held_against_the_rows_in_common_only(model, tmp_path):
    def gated(*tables, lam=1e-3):
        data = written(tmp_path / "d.csv", *tables)
        return invoke("run", data, *FLAGS, *MODEL, "--lam", lam, "--baseline", model, "--json")

    hardest = OLD[deviances(dacv.load(model), OLD) > 0.25]
    done = gated(hardest, NEW[:20])
    assert json.loads(done.stdout)["risk"] > 1.05 * dacv.load(model).risk
    assert done.exit_code == 0
    done = gated(OLD[100:], NEW, lam=1e3)
    assert (done.exit_code, "1,900 rows in common" in done.stderr) == (3, True)


def test_the_table_of_coefficients_gives_the_predictions(model, tmp_path):
    printed = invoke("coefficients", model).stdout
    invoke("coefficients", model, "--out", tmp_path / "c.csv")
    assert (tmp_path / "c.csv").read_text() == printed
    table = pd.read_csv(io.StringIO(printed), index_col="feature")
    pd.testing.assert_frame_equal(table[1:], dacv.load(model).coefficients())
    entries = json.loads(invoke("coefficients", model, "--json").stdout)["coefficients"]
    ratio, row = {entry["feature"]: entry["ratio"] for entry in entries}, NEW.iloc[0]
    rate = ratio["(intercept)"] * ratio[f"region={row.region}"]
    rate *= ratio["age"] ** row.age * ratio["power"] ** row.power
    predicted = invoke("predict", model, written(tmp_path / "d.csv", NEW), "--exposure", "years")
    found = pd.read_csv(io.StringIO(predicted.stdout), index_col="policy")
    assert found.prediction[row.policy] == pytest.approx(rate * row.years)


def batch(folder, *tables, jobs=example.JOBS):
    if tables:
        written(folder / "claims.csv", *tables)
    (folder / "jobs.toml").write_text(jobs)
    done = invoke("batch", folder / "jobs.toml", "--json")
    return json.loads(done.stdout)["jobs"][0] | {"said": done.stderr}


def test_a_warm_start_saves_passes_and_changes_no_answer_when_columns_change(tmp_path):
    output = tmp_path / "results/claims.zarr"
    cold = batch(tmp_path, OLD)
    assert cold["explained"] == pytest.approx(1 - cold["risk"] / cold["null_risk"])
    assert batch(tmp_path, OLD, NEW[:5])["passes"] < cold["passes"]
    changed = OLD.drop(columns="age").replace({"region": {"north": "east"}}).iloc[:, ::-1]
    batch(tmp_path, changed)
    invoke("run", tmp_path / "claims.csv", *FLAGS, *MODEL, "--lam", 1e-3, "--out", tmp_path / "c")
    np.testing.assert_allclose(dacv.load(output).coef, dacv.load(tmp_path / "c").coef, atol=1e-6)


def test_a_history_has_each_run_once_and_is_never_overwritten(tmp_path):
    output, file = tmp_path / "results/claims.zarr", tmp_path / "results/claims.zarr.history.json"

    def rows():
        return [run.n_rows for run in history_of(Location.of(output, None))]

    assert [batch(tmp_path, OLD[:300])["status"], batch(tmp_path)["status"]] == ["done", "skipped"]
    before = file.read_text()
    batch(tmp_path, OLD[:400])
    file.write_text(before)  # as if the batch had been killed before it could add to it
    assert rows() == []
    batch(tmp_path)
    assert rows() == [300, 400]
    batch(tmp_path, jobs=example.JOBS + "folds = 2")
    assert (rows(), len(json.loads(file.read_text())["runs"])) == ([400], 3)

    file.write_text(before[:-9])
    assert "is damaged" in batch(tmp_path)["said"]
    assert file.read_text() == before[:-9]


@pytest.mark.slow
def test_the_gates_pass_for_two_nights_and_catch_a_shift_on_the_third(tmp_path, monkeypatch):
    codes = commands_in_this_process(monkeypatch)
    example.main(tmp_path)
    assert codes == [0, 0, 0, 0, 0, 3, 3, 0]
    assert dacv.load(tmp_path / "accepted.zarr").n_rows == 12_000
    runs = history_of(Location.of(tmp_path / "results/claims.zarr", None))
    assert [run.missed_gate for run in runs] == [False, False, False, True]
    assert "14,000" in (tmp_path / "report.html").read_text()


def test_a_pooled_metric_is_scored_but_not_gated(model, tmp_path):
    data = written(tmp_path / "new.csv", NEW)
    found = json.loads(invoke("score", model, data, "--metric", "gini", "--json").stdout)
    result = dacv.load(model)
    assert found["risk"] == pytest.approx(result.score(NEW, metric="gini").value)
    assert (found["promised_risk"], found["is_worse"]) == (result.metric("gini").value, None)
    assert "cannot be gated" in invoke("score", model, data, "--metric", "gini", "--gate").output


def test_a_score_against_a_few_blocks_says_that_it_is_weak(model, tmp_path):
    rows, store = OLD.assign(day=np.arange(len(OLD))), tmp_path / "r.zarr"
    dacv.loo(rows, formula="claims ~ power", family="poisson", time="day", folds=3).save(store)
    data, count = written(tmp_path / "new.csv", NEW), (dacv.load(store).to_pandas().fold >= 0).sum()
    said = " ".join(invoke("score", store, data).stdout.split())
    assert f"forward-validated, on {count:,} rows" in said
    assert "With only 3 blocks behind the promise, this test is weak" in said
    assert "weak" not in invoke("score", model, data).stdout


def test_a_second_row_id_is_refused(model, tmp_path):
    done = invoke("score", model, tmp_path / "new.csv", "--row-id", "a", "--row-id", "b")
    assert (done.exit_code, "it takes one column" in done.output) == (2, True)
