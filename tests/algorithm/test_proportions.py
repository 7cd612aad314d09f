"""Proportions, with trials as weights, are the rows split into successes and failures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, xlogy
from sklearn import metrics

import dacv
from dacv._math.families import Logistic
from dacv._results.display.report import render_report
from tests.support.cautions import NO_BETTER_THAN_NULL, ROUGH_SKETCH, tolerates
from tests.support.checks import assert_same_result
from tests.support.oracle import Case

N = 120
rng = np.random.default_rng(0)
X = rng.standard_normal((N, 5))
TRIALS = rng.integers(1, 20, N).astype(float)
SHARE = rng.binomial(TRIALS.astype(int), expit(X[:, 0] - X[:, 1] / 2)) / TRIALS
SPLIT_Y = np.repeat([1.0, 0.0], N)
SCORERS = {
    "log_loss": metrics.log_loss,
    "brier": metrics.brier_score_loss,
    "error_rate": lambda y, p, **k: metrics.zero_one_loss(y, p > 0.5, **k),
    "auc": metrics.roc_auc_score,
}


def run(y=SHARE, X=X, **options):
    return dacv.loo(X, y, **{"family": "logistic", "lam": 0.02, "sample_weight": TRIALS} | options)


def split_score(name, eta, share=SHARE, trials=TRIALS):
    weight = np.r_[trials * share, trials * (1 - share)]
    return SCORERS[name](SPLIT_Y, expit(np.r_[eta, eta]), sample_weight=weight)


@pytest.fixture(scope="module")
def split():
    weight = np.r_[TRIALS * SHARE, TRIALS * (1 - SHARE)]
    return Case(np.r_[X, X], SPLIT_Y, "logistic", 0.02, sample_weight=weight)


@pytest.fixture(scope="module")
def exact(split):
    """Each row's predictor from a refit without any of its trials."""
    rows = np.tile(np.arange(N), 2)
    return np.array(
        [split.design[n] @ split.solve(split.w * (rows != n), split.theta) for n in range(N)]
    )


def test_the_loss_and_its_slope_mix_those_of_the_classes():
    family, z = Logistic(), np.linspace(-30, 30, N)
    one, zero = np.ones(N), np.zeros(N)
    mixed = SHARE * np.logaddexp(0, -z) + (1 - SHARE) * np.logaddexp(0, z)
    assert_allclose(family.loss(z, SHARE), mixed, rtol=1e-13)
    assert_allclose(family.derivatives(z, SHARE)[0], expit(z) - SHARE, atol=1e-15)
    assert_allclose(family.derivatives(z, SHARE)[1], expit(z) * expit(-z), rtol=1e-13)
    # A confident row keeps its relative precision.
    assert_allclose(family.derivatives(20 * z, one)[0], -expit(-20 * z), rtol=1e-13)
    assert_allclose(family.derivatives(20 * z, zero)[0], expit(20 * z), rtol=1e-13)
    assert_allclose(family.loss(20 * z, one), np.logaddexp(0, -20 * z), rtol=1e-13)


def test_the_loss_has_limits_at_both_infinities():
    family, y = Logistic(), np.array([0, 0.3, 1])
    assert family.loss(np.full(3, np.inf), y).tolist() == [np.inf, np.inf, 0]
    assert family.loss(np.full(3, -np.inf), y).tolist() == [0, np.inf, np.inf]
    assert np.isnan(family.loss(np.full(3, np.nan), y)).all()
    assert_allclose(family.loss(family.link(y), y), family.least_loss(y))


@tolerates(ROUGH_SKETCH)
@pytest.mark.parametrize("hessian", ["full", "gram", "sketch", "nystrom"])
def test_the_fit_is_that_of_the_split_rows_and_the_bounds_hold(split, exact, hessian):
    result = run(hessian=hessian, rank=3 if hessian in ("sketch", "nystrom") else None)
    assert_allclose(result.coef, split.coef, atol=1e-5)
    assert (np.asarray(result.eta_lower) <= exact).all()
    assert (exact <= np.asarray(result.eta_upper)).all()
    assert result.risk_bounds[0] <= split_score("log_loss", exact) <= result.risk_bounds[1]
    assert result.positive is None


def test_estimates_and_refits_agree_with_brute_force(exact):
    assert_allclose(run().eta_loo, exact, atol=5e-3)
    assert_allclose(run(refit=N).eta_loo, exact, atol=1e-5)


@pytest.mark.parametrize("name", SCORERS)
@pytest.mark.parametrize("sign", [1, -1])
def test_metrics_are_those_of_the_split_rows(monkeypatch, exact, name, sign):
    monkeypatch.setattr("dacv._results.values.columns.CHUNK_ROWS", 32)
    share = SHARE if sign > 0 else 1 - SHARE
    result = run(share)
    found = result.metric(name)
    assert found.value == pytest.approx(split_score(name, np.asarray(result.eta_loo), share))
    low, high = found.bounds
    assert low - 1e-12 <= split_score(name, sign * exact, share) <= high + 1e-12


def test_the_deviance_is_measured_from_a_perfect_fit():
    result = run()
    p = np.asarray(result.prediction_loo)
    rows = xlogy(SHARE, SHARE / p) + xlogy(1 - SHARE, (1 - SHARE) / (1 - p))
    assert result.metric("deviance").value == pytest.approx(2 * np.average(rows, weights=TRIALS))


def test_the_standard_error_of_auc_agrees_with_a_bootstrap_of_whole_rows():
    result = run()
    eta, samples = np.asarray(result.eta_loo), np.random.default_rng(1).integers(0, N, (300, N))
    spread = np.std([split_score("auc", eta[s], SHARE[s], TRIALS[s]) for s in samples])
    assert result.metric("auc").se == pytest.approx(spread, rel=0.15)


def test_two_values_or_a_positive_label_are_classes():
    high = SHARE > 0.5
    result = run(np.where(high, 0.8, 0.2))
    assert result.positive == 0.8
    assert_same_result(result, run(high))
    assert_same_result(run(positive=1), run(SHARE == 1))
    assert run(np.where(high, "1", np.resize(["0", "0.0"], N))).positive == "1"


@pytest.mark.usefixtures("small_bands")
def test_proportions_come_in_any_form(tmp_path):
    pd.DataFrame(X).add_prefix("x").assign(y=SHARE, n=TRIALS).to_csv(tmp_path / "t.csv")
    expected = run()
    assert_same_result(run("y", tmp_path / "t.csv", sample_weight="n"), expected)
    for kind in (object, str, ">f8"):
        assert_same_result(run(SHARE.astype(kind)), expected)
    assert_same_result(run(sample_weight=None), run(sample_weight=np.ones(N)))


@pytest.mark.parametrize("last", [0.5, 1.5, -0.5, np.nan])
def test_every_row_is_checked_past_the_limit_on_labels(monkeypatch, last):
    monkeypatch.setattr("dacv._data.labels.MOST_LABELS", 10)
    monkeypatch.setattr("dacv._engine.plan._MOST_PART_ROWS", 30)
    y = np.append(expit(X[:-1, 0]), last)
    if last == 0.5:
        assert_allclose(run(y).y, y)
    else:
        with pytest.raises(dacv.InputError, match="row 119" if np.isnan(last) else "proportions"):
            run(y)


@pytest.mark.filterwarnings("ignore:One row holds")
def test_successes_and_failures_must_both_have_weight():
    for only in (0, 1):
        with pytest.raises(dacv.InputError, match="Only one class"):
            run(sample_weight=TRIALS * np.equal(SHARE, only))
    inside = (SHARE > 0) & (SHARE < 1)
    run(sample_weight=TRIALS * inside)
    with pytest.warns(dacv.DacvWarning, match="only one row"):
        run(sample_weight=TRIALS * (np.equal(SHARE, 1) | (np.arange(N) == inside.argmax())))


def test_rare_events_are_not_taken_for_separable_classes():
    with pytest.warns(dacv.DacvWarning, match=NO_BETTER_THAN_NULL):
        result = run(1e-5 * np.exp(X[:30, 0] + X[30:60, 1]), X[:30], sample_weight=None, lam=1e-9)
    assert result.train_risk < 2e-3
    assert result.risk_bounds[1] > 2 * result.risk
    assert not any("separable" in warning for warning in result.warnings)


def test_a_tuning_is_stored_and_reported(tmp_path):
    dacv.tune(X, SHARE, family="logistic", sample_weight=TRIALS, output=tmp_path / "t.zarr")
    path = dacv.load(tmp_path / "t.zarr")
    assert path.best.risk == pytest.approx(run(lam=path.lam).risk, rel=1e-6)
    assert "Brier score" in render_report(path)
