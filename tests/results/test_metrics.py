"""What a result can do without X: metrics, comparisons and listings; and predictions."""

import json

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import metrics

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.commands import invoke
from tests.support.inputs import write_store
from tests.support.oracle import loss, make_case

CASE = make_case(n=300, d=8, extras=True)
SCORERS = {
    "squared_error": metrics.mean_squared_error,
    "absolute_error": metrics.mean_absolute_error,
    "log_loss": metrics.log_loss,
    "deviance": lambda *a, **k: 2 * metrics.log_loss(*a, **k),
    "brier": metrics.brier_score_loss,
    "error_rate": lambda y, p, **k: metrics.zero_one_loss(y, p > 0.5, **k),
    "auc": metrics.roc_auc_score,
}


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr("dacv._results.values.columns.CHUNK_ROWS", 64)


@pytest.fixture(scope="module")
def result():
    return dacv.loo(CASE.X, CASE.y, **CASE.kwargs)


@pytest.mark.parametrize("name", SCORERS)
@pytest.mark.parametrize("positive", [0, 1])
def test_metrics_are_scikit_learns_and_their_bounds_hold(name, positive):
    sign, y = 2 * positive - 1, CASE.y == positive
    result = dacv.loo(CASE.X, CASE.y, positive=positive, **CASE.kwargs | {"offset": sign * CASE.o})
    found = result.metric(name)
    assert float(found) == pytest.approx(
        SCORERS[name](y, np.asarray(result.prediction_loo), sample_weight=CASE.w)
    )
    exact = SCORERS[name](y, expit(sign * CASE.exact()), sample_weight=CASE.w)
    assert found.bounds[0] - 1e-12 <= exact <= found.bounds[1] + 1e-12
    assert np.ptp(found.bounds) < found.se


def test_the_standard_error_of_auc_agrees_with_a_bootstrap(result):
    scores, samples = (
        np.asarray(result.eta_loo),
        np.random.default_rng(0).integers(0, 300, (300, 300)),
    )
    spread = np.std(
        [metrics.roc_auc_score(CASE.y[s], scores[s], sample_weight=CASE.w[s]) for s in samples]
    )
    assert result.metric("auc").se == pytest.approx(spread, rel=0.15)


def test_a_users_function_gets_bounds_only_by_promise(result):
    def cubed(y, prediction):
        return np.abs(y - prediction) ** 3

    assert result.metric(cubed).bounds is None
    low, high = result.metric(cubed, unimodal=True).bounds
    assert low <= np.average(cubed(CASE.y, expit(CASE.exact())), weights=CASE.w) <= high
    with pytest.raises(dacv.InputError, match="one value for each row"):
        result.metric(metrics.mean_squared_error)


def test_metrics_that_do_not_apply_are_refused():
    counts = dacv.loo(CASE.X, CASE.y, family="poisson", lam=1)
    for name in ("auc", "brier", "r2"):
        with pytest.raises(dacv.InputError, match=name):
            counts.metric(name)


def test_compare_is_paired():
    a, b = (dacv.loo(CASE.X[:, :d], CASE.y, family="logistic", lam=0.05) for d in (8, 1))
    gaps, found = np.asarray(a.loss - b.loss), dacv.compare(a, b)
    assert_allclose(
        [found.difference, found.difference_se], [gaps.mean(), gaps.std(ddof=1) / 300**0.5]
    )
    assert found.difference_bounds[0] < found.difference < found.difference_bounds[1] < 0
    assert "Model a is better" in found.summary()
    assert "Neither" in dacv.compare(a, a).summary()


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": CASE.y[::-1]}, "different responses"),
        ({"sample_weight": None}, "different responses"),
        (
            {"X": CASE.X[:9], "y": CASE.y[:9], "sample_weight": None, "offset": None},
            "300 and 9 rows",
        ),
        ({"family": "gaussian"}, "common measure"),
    ],
)
def test_compare_refuses_what_cannot_be_paired(result, change, message):
    with pytest.raises(dacv.InputError, match=message):
        dacv.compare(result, dacv.loo(**{"X": CASE.X, "y": CASE.y} | CASE.kwargs | change))


def test_families_compare_under_a_common_metric(result):
    linear = dacv.loo(CASE.X, CASE.y, **CASE.kwargs | {"family": "gaussian"})
    difference = dacv.compare(result, linear, metric="squared_error").difference
    assert difference == pytest.approx(result.metric("brier").value - linear.risk)


def test_listings(result):
    left_out = loss("logistic", CASE.approximate()[0], CASE.y)
    influence = CASE.w * (left_out - loss("logistic", CASE.eta, CASE.y))
    assert result.influential_rows(4)["row"].tolist() == np.argsort(-influence)[:4].tolist()
    assert result.worst_rows(4)["row"].tolist() == np.argsort(-left_out * (CASE.w > 0))[:4].tolist()


@pytest.mark.usefixtures("small_bands")
def test_predictions_stream_from_any_form(tmp_path, result):
    store = write_store(tmp_path / "new.zarr", CASE.X, (40, 3), offset=CASE.o)
    assert_allclose(result.predict(store, linear=True), CASE.eta, atol=1e-9)
    for X in (CASE.X, sp.csr_array(CASE.X), da.from_array(CASE.X, (70, 5))):
        assert_allclose(result.predict(X, offset=CASE.o), expit(CASE.eta), atol=1e-9)
    with pytest.warns(dacv.DacvWarning, match="offset"):
        result.predict(CASE.X)
    with pytest.raises(dacv.InputError, match="7 columns"):
        result.predict(CASE.X[:, 1:], offset=CASE.o)
    with pytest.raises(dacv.InputError, match="row 200"):
        result.predict(
            np.where(np.arange(300)[:, None] == 200, np.nan, CASE.X), offset=CASE.o
        ).compute()


def test_the_commands(tmp_path, result):
    a, b = tmp_path / "a.zarr", tmp_path / "b.zarr"
    result.save(a)
    other = dacv.loo(CASE.X, CASE.y, output=b, **CASE.kwargs | {"lam": 9})
    printed = json.loads(invoke("compare", a, b, "--json").stdout)
    assert printed["difference"] == pytest.approx(result.risk - other.risk)
    assert printed["worst_rows_a"][0]["row"] == result.worst_rows(1)["row"][0]
    assert "Most influential rows under b" in invoke("compare", a, b).stdout

    store = write_store(tmp_path / "new.zarr", CASE.X, offset=CASE.o)
    lines = invoke("predict", a, store).stdout.split()[1:]
    assert_allclose([float(line.split(",")[0]) for line in lines], expit(CASE.eta))
    invoke("predict", a, store, "--linear", "--out", tmp_path / "p.zarr")
    assert_allclose(xr.open_zarr(tmp_path / "p.zarr").prediction, CASE.eta, atol=1e-9)
    assert [invoke("predict", a, store, "--out", tmp_path / "p.csv").exit_code for _ in "12"] == [
        0,
        2,
    ]


def test_a_users_metric_is_not_taken_for_a_loss(result):
    other = dacv.loo(CASE.X, CASE.y, **CASE.kwargs | {"lam": 9})
    assert "a is better" in dacv.compare(result, other).summary()
    assert (
        "b is lower" in dacv.compare(result, other, metric=lambda y, p: -((y - p) ** 2)).summary()
    )


def test_a_store_is_not_given_the_name_of_another_format(result, tmp_path):
    with pytest.raises(dacv.InputError, match="would be a Zarr store"):
        result.save(tmp_path / "r.parquet")


@pytest.mark.parametrize("names", [["no", "yes"], ["cat", "dog", "emu"]])
def test_listings_and_frames_give_labels_beside_codes(names):
    rng, names = np.random.default_rng(0), np.array(names, object)
    codes, ids = np.arange(150) % len(names), [f"p{n}" for n in range(150)]
    X, swapped = rng.normal(size=(150, 3)) + 7 * np.eye(3)[codes], [3, 70, 140]
    given = names[codes]
    given[swapped], X[9, 0] = names[(codes[swapped] + 1) % len(names)], np.nan
    family = "logistic" if len(names) == 2 else "multinomial"
    result = dacv.loo(X, given, family=family, lam=0.1, row_id=ids, missing="drop")

    found, frame = result.suspect_labels(10).sort_values("row"), result.to_pandas()
    assert found.index.tolist() == ["p3", "p70", "p140"]
    assert found.label.tolist() == given[swapped].tolist()
    assert found.likelier_label.tolist() == names[codes[swapped]].tolist()
    chances = np.asarray(result.prediction_loo)[swapped]
    chances = np.column_stack([1 - chances, chances]) if len(names) == 2 else chances
    assert_allclose(found.likelier_probability, chances.max(axis=1))
    assert_allclose(found.probability, np.exp(-frame.loss[found.index]))
    assert result.suspect_labels(0).empty

    assert frame.loc["p9", ["label", "predicted_label"]].isna().all()
    assert frame.label.dropna().tolist() == np.delete(given, 9).tolist()
    assert frame.predicted_label.dropna().tolist() == np.delete(names[codes], 9).tolist()
    for listing in (result.worst_rows(3), result.influential_rows(3)):
        assert listing["label"].tolist() == names[listing["y"].astype(int)].tolist()
        assert listing["predicted_label"].tolist() == names[codes[listing["row"]]].tolist()
