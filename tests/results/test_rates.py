"""Gini, calibration error, the lift chart and the gain over the null model, against brute force."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_auc_score

import dacv
import dacv.plot
from dacv._results.scoring.null_gain import gain_error
from dacv._results.values.columns import RowValues
from tests.support.cautions import COPIES, NO_BETTER_THAN_NULL, tolerates
from tests.support.commands import invoke

N = 400
RNG = np.random.default_rng(0)
X, YEARS, WEIGHT = RNG.normal(size=(N, 3)), RNG.uniform(0.05, 2, N), RNG.integers(0, 4, N) / 2
GROUPS = RNG.integers(0, 25, N)
COUNTS = RNG.poisson(YEARS * np.exp(X[:, 0] / 2 + RNG.normal(size=25)[GROUPS] / 2))
LABELS = X[:, 0] + RNG.logistic(size=N) > 1
POISSON = {"family": "poisson", "lam": 0.01}


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr("dacv._results.values.columns.CHUNK_ROWS", 64)


@pytest.fixture(scope="module")
def claims():
    return dacv.loo(X, COUNTS, exposure=YEARS, sample_weight=WEIGHT, **POISSON)


def gini(rate, y, exposure, weight):
    """By the trapezia under the Lorenz curve."""
    sums = pd.DataFrame({"y": weight * y, "exposure": weight * exposure}).groupby(rate).sum()
    curve = np.vstack([[0, 0], sums.cumsum() / sums.sum()])
    return 1 - 2 * np.trapezoid(curve[:, 0], curve[:, 1])


def bands(mean, y, exposure, weight):
    rows = pd.DataFrame({"y": y, "mean": mean, "exposure": exposure}).mul(weight, axis=0)
    rows = rows.iloc[np.argsort(mean / exposure)].query("exposure > 0")
    return rows, (10 * (rows.exposure.cumsum() - rows.exposure / 2) // rows.exposure.sum())


def calibration_error(*columns):
    rows, band = bands(*columns)
    return (rows["y"] - rows["mean"]).groupby(band).sum().abs().sum() / rows.exposure.sum()


def test_rates_are_ordered_and_weighed_by_exposure(claims):
    mean = np.asarray(claims.prediction_loo)
    by_offset = dacv.loo(X, COUNTS, offset=np.log(YEARS), sample_weight=WEIGHT, **POISSON)
    for result in (claims, by_offset):
        assert result.metric("gini").value == pytest.approx(
            gini(mean / YEARS, COUNTS, YEARS, WEIGHT)
        )
        assert result.metric("calibration_error").value == pytest.approx(
            calibration_error(mean, COUNTS, YEARS, WEIGHT)
        )


def test_two_classes_agree_with_scikit_learn():
    result = dacv.loo(X, LABELS, family="logistic", lam=0.01)
    chance = np.asarray(result.prediction_loo)
    scaled = result.metric("gini").value / (1 - LABELS.mean())
    assert scaled == pytest.approx(2 * roc_auc_score(LABELS, chance) - 1)
    observed, predicted = calibration_curve(LABELS, chance, n_bins=10, strategy="quantile")
    assert result.metric("calibration_error").value == pytest.approx(
        np.abs(observed - predicted).mean()
    )


def test_many_classes_are_calibrated_by_the_likeliest():
    y = np.argmax(X + RNG.gumbel(size=X.shape), axis=1)
    result = dacv.loo(X, y, family="multinomial", lam=0.1)
    chances = np.asarray(result.prediction_loo)
    curve = calibration_curve(
        chances.argmax(axis=1) == y, chances.max(axis=1), n_bins=10, strategy="quantile"
    )
    assert result.metric("calibration_error").value == pytest.approx(
        np.abs(np.subtract(*curve)).mean()
    )
    for refused in (lambda: result.metric("gini"), lambda: dacv.plot.lift(result)):
        with pytest.raises(dacv.InputError, match="each of 3 classes"):
            refused()


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
def test_the_error_of_gini_is_the_jackknifes(groups):
    result = dacv.loo(X, COUNTS, exposure=YEARS, groups=groups, **POISSON)
    rate, units = (
        np.asarray(result.prediction_loo) / YEARS,
        GROUPS if result.group is not None else np.arange(N),
    )
    without = [gini(rate, COUNTS, YEARS, 1.0 * (units != unit)) for unit in np.unique(units)]
    jackknife = np.std(without) * np.sqrt(len(without) - 1)
    assert result.metric("gini").se == pytest.approx(jackknife, rel=0.08)


def test_the_error_of_a_plain_miscalibration_follows_the_groups(claims):
    mean, y = np.asarray(claims.predict(X, exposure=YEARS)), 5 * COUNTS
    new = {"exposure": YEARS, "sample_weight": np.ones(N), "metric": "calibration_error"}
    for units, groups in ((np.arange(N), None), (GROUPS, GROUPS)):
        without = [calibration_error(mean, y, YEARS, 1.0 * (units != u)) for u in np.unique(units)]
        found = claims.score(X, y, groups=groups, **new)
        assert found.value == pytest.approx(calibration_error(mean, y, YEARS, np.ones(N)))
        assert found.se == pytest.approx(np.std(without) * np.sqrt(len(without) - 1), rel=0.08)


def test_new_rows_with_one_rate_are_tied_whatever_their_exposure(claims):
    coarse = np.sign(X[::-1])
    rate = np.asarray(claims.predict(coarse, exposure=1)).round(9)
    found = claims.score(coarse, COUNTS, exposure=YEARS, sample_weight=WEIGHT, metric="gini")
    assert found.value == pytest.approx(gini(rate, COUNTS, YEARS, WEIGHT))


@tolerates(COPIES, NO_BETTER_THAN_NULL)
def test_leaving_out_does_not_sort_a_cell_by_its_own_outcomes():
    cell = 1.0 * (X[:, :1] > 0)
    result = dacv.loo(cell, COUNTS, exposure=YEARS, **POISSON)
    by_cell = gini(cell[:, 0], COUNTS, YEARS, 1)
    assert gini(np.asarray(result.prediction_loo) / YEARS, COUNTS, YEARS, 1) < by_cell - 0.2
    assert result.metric("gini").value == pytest.approx(by_cell)
    excess = pd.Series(COUNTS - np.asarray(result.prediction_loo)).groupby(cell[:, 0]).sum()
    assert result.metric("calibration_error").value == pytest.approx(
        excess.abs().sum() / YEARS.sum()
    )


@tolerates(COPIES)
def test_an_auc_that_broken_ties_have_moved_comes_with_a_warning():
    cell = 1.0 * (X[:, :1] > 0)
    result = dacv.loo(cell, LABELS, family="logistic", lam=0.01)
    with pytest.warns(dacv.DacvWarning, match=f"it is {roc_auc_score(LABELS, cell[:, 0]):.3f}"):
        result.metric("auc")


def test_more_rows_than_are_held_are_placed_among_a_sample(claims, monkeypatch):
    exact = claims.metric("gini")
    monkeypatch.setattr("dacv._results.scoring.rates.MOST_ORDERED", 100)
    found = claims.metric("gini")
    assert 0 < abs(found.value - exact.value) < exact.se / 10
    assert found.se == pytest.approx(exact.se, rel=0.02)


def test_the_plots_draw_rates_in_bands_of_equal_exposure(claims):
    rows, band = bands(np.asarray(claims.prediction_loo), COUNTS, YEARS, WEIGHT)
    sums = rows.groupby(band).sum()
    ax = dacv.plot.lift(claims, Figure().subplots())
    predicted, edges, _ = ax.patches[0].get_data()
    assert_allclose(edges, np.linspace(0, 1, 11), atol=0.01)
    assert_allclose(predicted, sums["mean"] / sums.exposure)
    assert_allclose(ax.containers[0].lines[0].get_ydata().astype(float), sums.y / sums.exposure)

    misses = (rows.y - rows.exposure * band.map(sums.y / sums.exposure)).groupby(band)
    bars = np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 1]
    assert_allclose(np.ptp(bars, axis=1) / 2, misses.std() * misses.size() ** 0.5 / sums.exposure)

    ax = dacv.plot.calibration(claims, Figure().subplots())
    assert_allclose(ax.containers[1].lines[0].get_xydata()[:, 0], predicted)


def test_a_result_stored_without_its_exposure_has_no_rates(tmp_path):
    old = dacv.loo(X, COUNTS, exposure=YEARS, **POISSON)
    old._rows = RowValues({k: v for k, v in old._rows.loaded().items() if k != "exposure"})
    for name in ("gini", "calibration_error"):
        with pytest.raises(dacv.InputError, match="rates are not available"):
            old.metric(name)
    with pytest.raises(dacv.InputError, match="rates are not available"):
        dacv.plot.lift(old)
    assert "not available" in dacv.plot.calibration(old, Figure().subplots()).get_xlabel()
    assert gain_error(old) is None


def test_what_has_no_gini_is_refused(claims, tmp_path):
    with pytest.raises(dacv.InputError, match="never be negative"):
        dacv.loo(X[:, :2], X.sum(axis=1), family="gaussian", lam=0.01).metric("gini")
    claims.save(store := tmp_path / "r.zarr")
    refused = invoke("compare", store, store, "--metric", "gini")
    assert refused.exit_code == 2
    assert "not a mean over rows" in refused.output


@tolerates(COPIES, NO_BETTER_THAN_NULL)
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (COUNTS, {"family": "poisson", "exposure": YEARS, "sample_weight": WEIGHT}),
        (COUNTS, {"family": "negative_binomial", "size": 2, "exposure": YEARS, "groups": GROUPS}),
        (LABELS, {"family": "logistic", "folds": 4}),
        (np.digitize(X[:, 0] + X[::-1, 1], [-1, 1]), {"family": "multinomial"}),
        (X[:, 0] + np.arange(N) / 99, {"family": "gaussian", "time": np.arange(N), "folds": 5}),
    ],
    ids=["exposure", "groups", "folds", "classes", "future"],
)
def test_the_gain_over_the_null_model_is_paired(y, options):
    model, null = (dacv.loo(X, y, lam=lam, **options) for lam in (0.01, 1e9))
    assert gain_error(model) == pytest.approx(dacv.compare(model, null).difference_se, rel=0.03)
