"""Results, commands and estimators with many classes or several responses."""

import csv
import io
import json
import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax
from sklearn import linear_model as lm
from sklearn import metrics

import dacv
import dacv.plot
import dacv.sklearn
from dacv._math.families import Multinomial
from dacv._math.metrics import CLASS_METRICS, top_error
from dacv._results.display.report import render_report
from dacv._results.scoring import predicting
from dacv._results.values import columns
from dacv._results.values.left_out import LeftOut
from dacv.sklearn import LogisticRegressionLOO, RidgeLOO
from tests.support.commands import invoke

RANDOM = np.random.default_rng(0)
N, HOSTILE = 120, '=<script>$\\x$,"'
NAMES = np.array([HOSTILE, "cat", "dog", "eel"])
CODES = np.arange(N) % 4
X = RANDOM.standard_normal((N, 5)) + 1.5 * np.eye(4, 5)[CODES]
LABELS, WEIGHT = NAMES[CODES], RANDOM.uniform(0.5, 2, N)
Y = X @ RANDOM.standard_normal((5, 3)) * [3, 1, 0.15] + RANDOM.standard_normal((N, 3))
TABLE = pd.DataFrame(np.c_[X, Y], columns=[*"abcde", *"uvw"]).assign(label=LABELS)
LAMS = [1e-4, 1e-3, 1e-2, 0.1, 1, 10]


@pytest.fixture(scope="module")
def classes():
    return dacv.loo(X, LABELS, family="multinomial", lam=0.1, sample_weight=WEIGHT, audit=6)


@pytest.fixture(scope="module")
def path():
    options = {"family": "gaussian", "lams": LAMS, "per_target": True, "drop": "label"}
    return dacv.tune(TABLE, list("uvw"), **options)


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(columns, "CHUNK_ROWS", 16)


def test_metrics_of_classes_are_scikit_learns(classes, small_parts):
    chances, weights = classes.prediction_loo.compute(), {"sample_weight": WEIGHT}
    guess = chances.argmax(axis=1)
    expected = {
        "log_loss": metrics.log_loss(CODES, chances, **weights),
        "error_rate": 1 - metrics.accuracy_score(CODES, guess, **weights),
        "top_2_error": 1 - metrics.top_k_accuracy_score(CODES, chances, k=2, **weights),
        "brier": np.average(((chances - np.eye(4)[CODES]) ** 2).sum(axis=1), weights=WEIGHT),
        "recall": metrics.recall_score(CODES, guess, average=None, **weights),
    }
    for name, value in expected.items():
        found = classes.metric(name)
        assert_allclose(found.value, value)
        assert np.all((found.bounds[0] <= value + 1e-12) & (value <= found.bounds[1] + 1e-12))
    own = classes.metric(lambda y, p: -np.log(p[np.arange(len(y)), y]), unimodal=True)
    assert (own.value, own.bounds) == (pytest.approx(classes.risk), None)


@pytest.mark.parametrize("metric", [*CLASS_METRICS.values(), top_error(2)])
def test_no_predictor_within_the_intervals_breaks_a_bound(metric):
    random, family = np.random.default_rng(1), Multinomial(4)
    z, y = 2 * random.standard_normal((4000, 4)), random.integers(4, size=4000).astype(float)
    reach = random.exponential(size=(2, 4000, 4)) * random.choice([0, 1, 9, np.inf], (4000, 1))
    ends = {"y": y, "eta_lower": z - reach[0], "eta_upper": z + reach[1]}
    with np.errstate(all="ignore"):
        (least, most), values = metric.over_interval(family, ends), metric.of(family, z, y)
    assert ((least <= values + 1e-12) & (values <= most + 1e-12)).all()
    assert_allclose(least[reach[0, :, 0] == 0], most[reach[0, :, 0] == 0], atol=1e-12)


@pytest.mark.parametrize("family", ["logistic", "multinomial"])
@pytest.mark.parametrize("groups", [None, np.arange(N) // 6])
def test_recalls_standard_error_is_over_draws(family, groups, small_parts):
    y = CODES % 2 if family == "logistic" else CODES
    result = dacv.loo(X, y, family=family, lam=0.1, groups=groups)
    z = result.eta_loo.compute()
    right = pd.Series((z > 0 if z.ndim == 1 else z.argmax(axis=1)) == y)[y == 1]
    draws = (right - right.mean()).groupby(right.index if groups is None else groups[y == 1]).sum()
    found = result.metric("recall")
    assert found.value[1] == pytest.approx(right.mean())
    assert found.se[1] == pytest.approx(draws.std() * len(draws) ** 0.5 / len(right))


def test_metrics_of_responses_are_their_means(path, small_parts):
    errors = path.best.eta_loo.compute() - Y
    for name in ("loss", "deviance", "squared_error"):
        assert path.best.metric(name).value == pytest.approx(np.mean(errors**2))
    for metric in ("absolute_error", lambda y, p: abs(y - p)):
        assert path.best.metric(metric).value == pytest.approx(np.abs(errors).mean())


def test_what_does_not_apply_is_refused(classes, path):
    shares = dacv.loo(X, CODES / 3, family="logistic", lam=1)
    renamed = dacv.loo(X, np.where(CODES == 3, "elk", LABELS), family="multinomial", lam=0.1)
    for message, call in {
        "from 1 to 3": lambda: classes.metric("top_4_error"),
        "log_loss or brier": lambda: classes.metric("auc"),
        "top_5_error": lambda: classes.metric("squared_error"),
        "recall is for": lambda: path.best.metric("recall"),
        "label_issues is for": path.best.label_issues,
        "proportions": shares.label_issues,
        "count must": lambda: classes.label_issues(-1),
        "confusion matrix is for": lambda: dacv.plot.confusion(path),
        "no offset": lambda: classes.predict(X, offset=WEIGHT),
        "'eel', 'elk'": lambda: dacv.compare(classes, renamed),
        "same family": lambda: dacv.compare(classes, shares),
        "cannot be paired": lambda: dacv.compare(classes, classes, metric="recall"),
    }.items():
        with pytest.raises(dacv.InputError, match=message):
            call()


@pytest.mark.parametrize("count", [2, 4])
def test_swapped_labels_come_first(count, small_parts):
    y = CODES % count
    clear, swapped = X + 4 * np.eye(4, 5)[y], [3, 50, 117]
    y[swapped] = (y[swapped] + 1) % count
    result = dacv.loo(clear, y, family="logistic" if count == 2 else "multinomial", lam=0.1)
    assert sorted(result.label_issues(3)) == swapped
    worst = result.worst_rows(3)
    assert_allclose(worst["prediction_loo"], result.prediction_loo.compute()[worst["row"]])


def test_conversions_name_the_classes_and_responses(classes, path):
    frame, dataset = classes.to_pandas(), classes.to_xarray()
    assert_allclose(frame["prediction_loo[dog]"], dataset.prediction_loo.sel({"class": "dog"}))
    assert_allclose(frame["eta[cat]"], classes.eta[:, 1])
    assert classes.to_dict()["classes"] == NAMES.tolist()
    assert_allclose(path.best.to_pandas()["y[v]"], Y[:, 1])
    assert path.best.to_xarray().coef.sel(target="w", feature="b") == path.best.coef[2, 1]
    assert_array_equal(path.to_xarray().target_risk.idxmin("lam"), path.lam)
    assert json.loads(json.dumps(path.to_dict()))["lam"] == path.lam.tolist()


@pytest.mark.parametrize("is_large", [False, True])
def test_stored_results_come_back_whole(classes, path, tmp_path, monkeypatch, is_large):
    # So many rows of one value would be held in memory.
    monkeypatch.setattr(columns, "_MOST_ROWS_HELD", 4 * N if is_large else 2**20)
    for name, subject in {"c.zarr": classes, "t.zarr": path}.items():
        subject.save(tmp_path / name)
        stored = dacv.load(tmp_path / name)
        assert stored.to_dict() == pickle.loads(pickle.dumps(stored)).to_dict() == subject.to_dict()
        ours, theirs = (getattr(each, "best", each) for each in (stored, subject))
        assert isinstance(ours._rows._columns["eta"], np.ndarray) != is_large
        assert_array_equal(ours.eta_loo[5:9, 1], theirs.eta_loo[5:9, 1])
        xr.testing.assert_equal(ours.to_xarray(), theirs.to_xarray())
    assert_array_equal(stored.target_risks, path.target_risks)
    opened = xr.open_zarr(tmp_path / "c.zarr")
    assert_array_equal(opened.audit_eta.sel({"class": "cat"}), classes.audit.eta[:, 1])


def test_large_results_stay_chunked_where_they_were_made(classes, monkeypatch, client, tmp_path):
    monkeypatch.setattr(columns, "_MOST_ROWS_HELD", N)
    result = dacv.loo(X, LABELS, family="multinomial", lam=0.1, sample_weight=WEIGHT)
    assert result._rows._table
    assert_allclose(result.prediction_loo, classes.prediction_loo)
    assert_array_equal(result.label_issues(), classes.label_issues())
    result.save(tmp_path / "r.zarr")
    assert_allclose(dacv.load(tmp_path / "r.zarr").eta_upper, classes.eta_upper, atol=1e-6)


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_predictions_with_gaps_come_in_bounded_blocks(missing, monkeypatch):
    monkeypatch.setattr(predicting, "_MOST_VALUES", 100)
    gappy = np.where(np.arange(X.size).reshape(X.shape) % 47, X, np.nan)
    for y, family in ((LABELS, "multinomial"), (Y, "gaussian")):
        result = dacv.loo(gappy, y, family=family, lam=0.1, missing=missing)
        predicted = result.predict(gappy, linear=True)
        assert np.prod(predicted.chunksize) <= 100
        assert_allclose(predicted, result.eta, atol=1e-9)
        assert result.metric("loss").value == pytest.approx(result.risk)


def test_a_sketch_of_classes_says_that_it_has_no_bounds():
    result = dacv.loo(X, LABELS, family="multinomial", lam=0.1, hessian="sketch", rank=3)
    text = " ".join(result._text([]).split())
    assert "none on this route" in text
    assert 'audit="auto"' in text
    assert 'hessian="full"' in text
    assert "raise the rank" not in text
    assert result.metric("error_rate").bounds == (0, 1)


def test_the_confusion_matrix_is_scikit_learns(classes, small_parts):
    ax = dacv.plot.confusion(classes, Figure().subplots())
    guess = classes.eta_loo.argmax(axis=1).compute()
    expected = metrics.confusion_matrix(CODES, guess, sample_weight=WEIGHT, normalize="true")
    assert_allclose(ax.images[0].get_array(), expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES.tolist()


@pytest.mark.slow
def test_reports_keep_names_as_text(classes, path):
    page = render_report(classes)
    assert "The commonest mistakes" in page
    assert "&lt;script" in page
    assert "<script" not in page + classes._repr_html_()
    page = render_report(path)
    assert f"{path.best.target_risks[1]:.4g}" in page
    assert "each response&#x27;s own" in path._repr_html_()


def test_commands_on_classes(tmp_path):
    data, out = tmp_path / "data.csv", tmp_path / "a.zarr"
    TABLE.drop(columns=list("uvw")).to_csv(data, index=False)
    run = ("run", data, "--y", "label", "--family", "multinomial", "--lam")
    assert "'cat'" in invoke(*run, 0.05, "--out", out).stdout
    result = dacv.load(out)
    expected = softmax(X @ result.coef.T + result.intercept, axis=1)
    head, *body = csv.reader(io.StringIO(invoke("predict", out, data).stdout))
    assert head == [f"prediction[{name}]" for name in NAMES] + ["label"]
    assert_allclose(np.array(body)[:, :-1].astype(float), expected)
    invoke("predict", out, data, "--out", tmp_path / "p.zarr")
    stored = xr.open_zarr(tmp_path / "p.zarr").prediction
    assert_allclose(stored.sel({"class": "dog"}), expected[:, 2])

    np.savetxt(tmp_path / "coef.txt", result.coef)
    np.save(tmp_path / "intercept.npy", result.intercept)
    for intercept in (",".join(map(str, result.intercept)), tmp_path / "intercept.npy"):
        given = invoke(
            *run, 0.05, "--coef", tmp_path / "coef.txt", "--intercept", intercept, "--json"
        )
        assert json.loads(given.stdout)["risk"] == pytest.approx(result.risk, rel=1e-5)
    assert invoke(*run, 50, "--baseline", out, "--out", tmp_path / "b.zarr").exit_code == 3
    compare = ("compare", out, tmp_path / "b.zarr")
    text = invoke(*compare, "--metric", "top_2_error").stdout
    assert "Model a is better" in text
    assert "likeliest then" in text
    assert len(json.loads(invoke(*compare, "--json").stdout)["worst_rows_a"][0]["prediction"]) == 4


def test_commands_and_batches_on_responses(path, tmp_path):
    TABLE.drop(columns="label").to_csv(data := tmp_path / "data.csv", index=False)
    flags = (data, "--y", "u", "--y", "v", "--y", "w", "--family", "gaussian", "--per-target")
    printed = json.loads(
        invoke("tune", *flags, "--lams", ",".join(map(str, LAMS)), "--json").stdout
    )
    assert (printed["lam"], printed["targets"]) == (path.lam.tolist(), list("uvw"))
    assert "cannot go with --lam" in invoke("run", *flags, "--lam", 1).stderr

    job = f'data = "data.csv"\nfamily = "gaussian"\ny = ["u", "v", "w"]\nlams = {LAMS}'
    (tmp_path / "jobs.toml").write_text(f"[[job]]\n{job}\nper_target = true\n")
    assert f"{path.best.risk:.5g}" in invoke("batch", tmp_path / "jobs.toml").stdout
    (row,) = json.loads(invoke("batch", tmp_path / "jobs.toml", "--json").stdout)["jobs"]
    assert (row["status"], row["lam"]) == ("skipped", path.lam.tolist())
    predicted = pd.read_csv(io.StringIO(invoke("predict", row["output"], data).stdout))
    assert_allclose(predicted["prediction[v]"], path.best.eta[:, 1])


def test_the_classifier_is_scikit_learns_with_many_classes():
    model = LogisticRegressionLOO([0.1]).fit(X, LABELS)
    twin = lm.LogisticRegression(C=1 / (0.1 * N), tol=1e-12).fit(X, LABELS)
    assert_allclose(model.coef_, twin.coef_, atol=1e-5, strict=True)
    for rows in (X, da.from_array(X, (50, 5))):
        assert_array_equal(model.predict(rows), twin.predict(X))
        assert_allclose(model.predict_log_proba(rows), twin.predict_log_proba(X), atol=1e-4)
    given = dacv.sklearn.loo(twin, X, LABELS)
    assert_allclose(given.eta_loo, model.result_.eta_loo, atol=1e-4)
    with pytest.raises(dacv.InputError, match="lacks the model's classes 'eel'"):
        dacv.sklearn.loo(twin, X[CODES < 3], LABELS[CODES < 3])


@pytest.mark.parametrize("per_target", [False, True])
def test_ridge_is_scikit_learns_with_several_responses(per_target):
    model = RidgeLOO(LAMS, per_target=per_target).fit(X, TABLE[list("uvw")])
    twin = lm.RidgeCV(N * np.array(LAMS), alpha_per_target=per_target).fit(X, Y)
    assert_allclose(N * model.lam_, twin.alpha_)
    for rows in (X, da.from_array(X, (50, 5))):
        assert_allclose(model.predict(rows), twin.predict(X), atol=1e-7)
    assert model.result_.to_dict()["targets"] == list("uvw")
    assert model.fit(X, Y[:, :1]).predict(X).shape == (N,)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_fitted_ridge_with_several_responses(fit_intercept):
    options = {"fit_intercept": fit_intercept}
    result = dacv.sklearn.loo(lm.Ridge(7.0, **options).fit(X, Y), X, Y)
    assert result.risk == pytest.approx(-lm.RidgeCV([7.0], **options).fit(X, Y).best_score_)
    with pytest.raises(dacv.InputError, match="alpha for each target"):
        dacv.sklearn.loo(lm.Ridge(np.arange(1.0, 4)).fit(X, Y), X, Y)


def test_few_draws_need_students_margin():
    three = LeftOut("future", n_folds=3)
    assert three.margin == pytest.approx(stats.t.ppf(stats.norm.cdf(2), 2))
    comparison = dacv.Comparison("log loss", 1.0, 1.3, -0.3, 0.1, None)
    assert "better, by more than two standard errors" in comparison.summary()
    assert "within 4.5 standard errors" in replace(comparison, _left_out=three).summary()
