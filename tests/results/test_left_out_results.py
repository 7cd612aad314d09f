"""Results that left out groups, folds or the future: their errors, words, stores and front ends."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import dacv
import dacv.plot
from dacv._results.display.report import render_report
from dacv._results.scoring import breakdown, draws
from dacv._results.values import columns
from dacv.sklearn import LogisticRegressionLOO, RidgeLOO
from tests.support.cautions import NO_BETTER_THAN_NULL, SMALLEST_LAM, tolerates
from tests.support.commands import invoke
from tests.support.draws import first_quick
from tests.support.inputs import write_store
from tests.support.oracle import make_case

N = 240
CASE = make_case(n=N, d=4, extras=True)
HOSTILE = '<img src=x onerror="document.title=1">$\\x$'
CODES = np.random.default_rng(0).permutation(np.arange(N) % 120)
LABELS = np.array([f"{HOSTILE}{code}" for code in CODES], object)
TIMES = np.random.default_rng(1).permutation(N) // 2
# Three of the 120 groups have no weight.
KINDS = {
    "groups": ({"groups": LABELS}, "Leave-one-group-out", "117 groups"),
    "folds": ({"folds": 4}, "4-fold", "4 folds of rows"),
    "grouped folds": (
        {"folds": 4, "groups": LABELS},
        "Grouped 4-fold",
        "117 groups, in 4 folds",
    ),
    "future": (
        {"folds": 3, "time": TIMES, "gap": 2},
        "Forward-validated",
        "3 blocks of the future, after a gap of 2",
    ),
}


def fitted(kind, X=CASE.X, **more):
    leaving = KINDS[kind][0] if kind in KINDS else {}
    return dacv.loo(X, CASE.y, **CASE.kwargs | leaving | more)


@pytest.fixture(scope="module")
def results():
    return {kind: fitted(kind) for kind in ("rows", *KINDS)}


@pytest.fixture
def little_memory(monkeypatch):
    """Many parts, and several sweeps."""
    monkeypatch.setattr(columns, "CHUNK_ROWS", 32)
    monkeypatch.setattr(draws, "_MOST_HELD", 7)


def scored(result):
    """The rows that count, each with its draw."""
    frame = result.to_pandas()
    is_future = result.to_dict()["left_out"]["kind"] == "future"
    frame["draw"] = frame.fold if is_future else frame.get("group", frame.index)
    return frame[frame.loss.notna() & (frame.sample_weight > 0)]


def sandwich(frame, terms):
    sums = pd.Series(terms, frame.index).groupby(frame.draw).sum()
    return np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1))


def error_of_mean(frame, values):
    share = frame.sample_weight / frame.sample_weight.sum()
    return sandwich(frame, share * (values - share @ values))


@pytest.mark.parametrize("kind", KINDS)
def test_metrics_and_comparisons_count_draws(results, kind, little_memory):
    result, other = results[kind], fitted(kind, CASE.X[:, :2])
    frame = scored(result)
    loss, brier = result.metric("loss"), result.metric("brier")
    assert (loss.value, loss.se) == pytest.approx((result.risk, result.risk_se))
    assert brier.se == pytest.approx(error_of_mean(frame, (frame.y - frame.prediction_loo) ** 2))
    assert brier.bounds[0] <= brier.value + 1e-12 < 1

    found = dacv.compare(result, other)
    assert found.difference == pytest.approx(result.risk - other.risk)
    assert found.difference_se == pytest.approx(
        error_of_mean(frame, frame.loss - scored(other).loss)
    )
    assert np.isfinite(found.difference_bounds).all()
    assert found.summary().startswith(KINDS[kind][1])
    assert found.to_dict()["left_out"] == result.to_dict()["left_out"]


@pytest.mark.parametrize("kind", ["groups", "future"])
@pytest.mark.parametrize("positive", [0, 1])
def test_the_error_of_auc_counts_draws(kind, positive, little_memory):
    result = fitted(kind, positive=positive)
    frame = scored(result)
    z, w, y = (frame[name].to_numpy() for name in ("eta_loo", "sample_weight", "y"))
    wins = (np.sign(z[:, None] - z) + 1) / 2
    up, down = w * y / (w @ y), w * (1 - y) / (w @ (1 - y))
    area = up @ wins @ down
    error = sandwich(frame, up * (wins @ down - area) + down * (up @ wins - area))
    found = result.metric("auc")
    assert (found.value, found.se) == pytest.approx((area, error))


def test_a_sweep_holds_only_its_share_of_the_groups(monkeypatch):
    monkeypatch.setattr(draws, "_MOST_HELD", 1000)
    units = 8 * np.random.default_rng(0).permutation(np.arange(24_000) // 3)
    parts = [{"unit": part, "size": np.ones(500)} for part in units.reshape(-1, 500)]
    sweeps = list(draws.sums_by_unit(lambda: parts, 8000))
    assert max(len(sums["unit"]) for sums in sweeps) < 1200
    assert_array_equal(np.concatenate([sums["size"] for sums in sweeps]), np.full(8000, 3))


def test_compare_refuses_results_that_left_out_different_things(results):
    with pytest.raises(dacv.InputError, match="a left out single rows, and b left out 117 groups"):
        dacv.compare(results["rows"], results["groups"])
    with pytest.raises(dacv.InputError, match="4 folds of rows, but not the same ones"):
        dacv.compare(results["folds"], fitted("folds", seed=1))


def test_compare_passes_over_dropped_rows():
    X = np.where(np.arange(N)[:, None] == 3, np.nan, CASE.X)
    a, b = (fitted("rows", X[:, :width], missing="drop") for width in (4, 2))
    found = dacv.compare(a, b)
    assert found.difference_bounds == pytest.approx(
        (a.risk_bounds[0] - b.risk_bounds[1], a.risk_bounds[1] - b.risk_bounds[0])
    )


@pytest.mark.parametrize("kind", first_quick(KINDS, 1))
def test_every_view_says_what_was_left_out(results, kind):
    result, (_, title, words) = results[kind], KINDS[kind]
    for text in (result.summary(), result._repr_html_(), render_report(result)):
        assert f"{title} log loss" in text
        assert words in text
        assert "leave-one-out" not in text.lower()
        assert ("Newton step" in text) == (kind == "groups") == ("Exact. " not in text)
        assert HOSTILE not in text


@pytest.mark.parametrize("name", ["predictions", "calibration", "influence"])
def test_rows_that_are_only_trained_on_are_not_drawn_or_listed(results, name):
    result = results["future"]
    ax = getattr(dacv.plot, name)(result, Figure().subplots())
    points = np.concatenate([line.get_xydata() for line in ax.lines])
    assert np.isfinite(points).all()
    assert "leave-one-out" not in str([ax.get_title("left"), ax.get_legend().texts]).lower()
    assert set(result.worst_rows(N)["row"]) == set(scored(result).index)


def test_the_breakdown_is_that_of_a_group_by(results, little_memory):
    result = results["grouped folds"]
    frame = scored(result).eval("total = loss * sample_weight")
    folds, groups = (
        frame.groupby(key).total.sum() / frame.groupby(key).sample_weight.sum()
        for key in ("fold", "group")
    )
    assert_allclose(breakdown.risk_by_fold(result)["risk"], folds)
    worst = breakdown.worst_groups(result, 5)
    assert worst["label"].tolist() == groups.nlargest(5).index.tolist()
    assert_allclose(worst["risk"], groups.nlargest(5))


@pytest.mark.parametrize("kind", ["rows", *KINDS])
@pytest.mark.parametrize("is_large", [False, True])
def test_folds_and_groups_survive_storage(results, kind, is_large, tmp_path, monkeypatch):
    result = results[kind]
    result.save(tmp_path / "r.zarr")
    monkeypatch.setattr(columns, "_MOST_ROWS_HELD", 4 if is_large else 2**20)
    stored = dacv.load(tmp_path / "r.zarr")
    for again in (stored, pickle.loads(pickle.dumps(stored))):
        assert again.to_dict() == result.to_dict()
        pd.testing.assert_frame_equal(again.to_pandas(), result.to_pandas())
        assert dacv.compare(again, result).difference == 0
        for name, has in (("fold", kind not in ("rows", "groups")), ("group", "group" in kind)):
            assert (getattr(again, name) is not None) == (name in again.to_xarray()) == has
        if "group" in kind:
            assert_array_equal(again.group.compute(), LABELS, strict=True)
    printed = json.loads(invoke("info", tmp_path / "r.zarr", "--json").stdout)
    assert printed["left_out"]["kind"] == kind.split()[-1]


def test_an_audit_of_groups_is_drawn_at_its_own_rows():
    result = fitted("groups", audit=6)
    ax = dacv.plot.predictions(result, Figure().subplots())
    (drawn,) = (line.get_xydata() for line in ax.lines if "audit" in line.get_label())
    rows = result.to_pandas().iloc[result.audit.rows].assign(exact=result.audit.eta)
    rows = rows[rows.sample_weight > 0]
    assert_allclose(drawn.T, [rows.eta, rows.exact - rows.eta])


def test_a_future_of_one_class_has_no_auc_and_still_a_report():
    y = np.where(TIMES < 20, CASE.y, 0)
    with pytest.warns(dacv.DacvWarning, match=NO_BETTER_THAN_NULL):
        result = dacv.loo(CASE.X, y, family="logistic", lam=0.1, time=TIMES, folds=2)
    with pytest.raises(dacv.InputError, match="both classes"):
        result.metric("auc")
    assert "Brier score" in render_report(result)


@pytest.fixture
def table(tmp_path):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(TIMES, "D")
    frame = pd.DataFrame(CASE.X, columns=list("abcd")).assign(y=CASE.y, who=LABELS, day=days)
    frame.to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


def printed_by(*arguments):
    done = invoke(*arguments, "--family", "logistic", "--json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def risk_with(**leaving):
    return pytest.approx(dacv.loo(CASE.X, CASE.y, family="logistic", lam=0.1, **leaving).risk)


def test_the_commands_leave_out_what_they_are_told(table, tmp_path):
    store, forward = tmp_path / "d.zarr", ("--time", "day", "--folds", 3, "--gap", "7D")
    found = printed_by("tune", table, "--lams", 0.1, "--drop", "who", *forward)
    assert found["risk"] == risk_with(time=TIMES, folds=3, gap=7)
    assert (found["left_out"]["gap"], found["left_out"]["starts"][0][:5]) == ("7D", "2024-")

    assert invoke("convert", table, store, "--groups", "who", "--time", "day").exit_code == 0
    assert {"groups", "time"} < set(json.loads(invoke("info", store, "--json").stdout)["inputs"])
    run = ("run", store, "--lam", 0.1, "--refit", 0, "--no-time")
    assert printed_by(*run)["risk"] == risk_with(groups=LABELS)
    assert printed_by(*run, "--no-groups", "--folds", 4)["risk"] == risk_with(folds=4)
    assert invoke(*run, "--time", "day", "--family", "logistic").exit_code == 2


def test_the_gate_refuses_a_baseline_that_left_out_something_else(table, tmp_path):
    run = ("run", table, "--lam", 0.1, "--drop", "day", "--groups", "who")
    printed_by(*run, "--out", tmp_path / "r.zarr")
    gated = (*run, "--family", "logistic", "--baseline", tmp_path / "r.zarr")
    assert invoke(*gated).exit_code == 0
    refused = invoke(*gated, "--folds", 4)
    assert (refused.exit_code, "b left out 120 groups" in refused.stderr) == (2, True)


def test_a_batch_runs_again_when_its_file_of_groups_changes(tmp_path):
    write_store(tmp_path / "d.zarr", CASE.X, y=CASE.y)
    job = {"data": "d.zarr", "family": "logistic", "lam": 0.1, "folds": 3}
    job["groups"] = str(tmp_path / "g.npy")
    lines = (f"{key} = {json.dumps(value)}" for key, value in job.items())
    (tmp_path / "jobs.toml").write_text("\n".join(["[[job]]", *lines]))

    def run():
        (row,) = json.loads(invoke("batch", tmp_path / "jobs.toml", "--json").stdout)["jobs"]
        return row["status"], row["left_out"]

    np.save(job["groups"], CODES)
    assert [run(), run()] == [(word, "120 groups, in 3 folds") for word in ("done", "skipped")]
    np.save(job["groups"], (CODES // 2).astype(np.int32))
    assert run() == ("done", "60 groups, in 3 folds")


@pytest.mark.parametrize("kind", KINDS)
@tolerates(SMALLEST_LAM)
def test_estimators_are_routed_their_groups_and_times(kind):
    leaving, lams = KINDS[kind][0], [0.01, 1.0]
    metadata = {name: leaving[name] for name in leaving.keys() & {"groups", "time"}}
    model = LogisticRegressionLOO(lams, **{k: leaving[k] for k in leaving.keys() - metadata})
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(groups=True, time=True)
        make_pipeline(FunctionTransformer(), model).fit(CASE.X, CASE.y, **metadata)
    expected = dacv.tune(CASE.X, CASE.y, family="logistic", lams=lams, **leaving)
    assert_allclose(model.tuning_.risks, expected.risks)
    assert f"{KINDS[kind][1].lower()} risk" in model.tuning_.summary().splitlines()[0]


def test_a_fitted_model_is_validated_by_group_even_from_a_shuffled_frame():
    model = Ridge(7.0).fit(frame := pd.DataFrame(CASE.X, columns=list("abcd")), CASE.y)
    refits = cross_val_predict(model, frame, CASE.y, groups=CODES, cv=LeaveOneGroupOut())
    assert_allclose(dacv.sklearn.loo(model, frame, CASE.y, groups=CODES).eta_loo, refits)

    lazy = dd.from_pandas(frame.assign(y=CASE.y, g=CODES), 3).shuffle("a")
    X, risk = lazy[list("abcd")], pytest.approx(np.mean((refits - CASE.y) ** 2))
    assert dacv.sklearn.loo(model, X, lazy.y, groups=lazy.g).risk == risk
    assert RidgeLOO([7 / N]).fit(X, lazy.y, groups=lazy.g).result_.risk == risk
    with pytest.raises(dacv.InputError, match="Pass the values"):
        RidgeLOO().fit(frame, CASE.y, groups="a")


def test_values_that_stay_on_the_workers_keep_their_types(client, monkeypatch):
    X = np.where(np.arange(N)[:, None] == 3, np.nan, CASE.X)
    held = fitted("grouped folds", X, missing="drop")
    monkeypatch.setattr(columns, "_MOST_ROWS_HELD", 4)
    result = fitted("grouped folds", X, missing="drop")
    assert result.fold.compute()[3] == -1
    assert_array_equal(result.group.compute(), held.group.compute(), strict=True)
    assert_array_equal(result.fold.compute(), held.fold.compute(), strict=True)
    assert result.metric("loss").se == pytest.approx(held.risk_se)
