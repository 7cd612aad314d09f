"""Intervals and sets from left-out residuals, judged by fresh rows."""

import json

import dask
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit

import dacv
from dacv._math.families import Gaussian, Logistic, Multinomial, Poisson, Tweedie
from dacv._math.quantiles import Quantiles
from dacv._results.values import misses
from tests.support.cautions import NO_BETTER_THAN_NULL, SMALLEST_LAM, tolerating


def draws(kind, rng, n):
    """A family, predictors, weights and responses whose spread is not the family's own."""
    z, weight = rng.standard_normal(n), np.ones(n)
    if kind == "counts":
        return Poisson(), z + 3, weight, 1.0 * rng.poisson(np.exp(z + 3) * rng.gamma(2, 0.5, n))
    if kind == "amounts":
        return Tweedie(1.5), z, weight, rng.gamma(rng.poisson(np.exp(z)), 1.0)
    weight = 1.0 * rng.integers(5, 200, n)
    if kind == "shares":
        return Logistic(), z, weight, rng.binomial(weight.astype(int), expit(z)) / weight
    return Gaussian(), z, weight, z + rng.exponential(size=n) * np.exp(z / 2) / np.sqrt(weight)


@pytest.mark.parametrize("kind", ["counts", "amounts", "shares", "means"])
def test_intervals_cover_fresh_rows_in_every_fifth_and_stay_in_range(kind):
    rng = np.random.default_rng(0)
    family, z, weight, y = draws(kind, rng, 12_000)
    stored = json.dumps(Quantiles.of(family, z, y, weight, False).to_json(), allow_nan=False)
    _, z, weight, y = draws(kind, rng, 20_000)
    ends = Quantiles.from_json(json.loads(stored)).interval(family, z, weight, 0.9)
    is_held = (ends[:, 0] <= y) & (y <= ends[:, 1])
    # No interval can shut out just some of the zeros.
    assert 0.89 < is_held.mean() < (0.96 if kind == "amounts" else 0.925)
    for order in (z, weight):
        assert is_held[np.argsort(order, kind="stable")].reshape(5, -1).mean(axis=1).min() > 0.875
    assert family.limits[0] <= ends.min() <= ends.max() <= family.limits[1]
    assert (ends % 1).any() == (kind != "counts")


def test_a_few_rows_cover_at_their_level_on_average_and_say_what_they_cannot_vouch_for():
    rng, zeros, shares = np.random.default_rng(0), np.zeros(39), []
    for _ in range(400):
        found = Quantiles.of(Gaussian(), zeros, rng.standard_normal(39), zeros + 1, False)
        shares.append(np.diff(stats.norm.cdf(found.interval(Gaussian(), zeros[:1], 1.0, 0.9))))
    assert np.mean(shares) == pytest.approx(0.9, abs=0.006)
    assert not list(found.doubts(0.95))
    assert "only 0.95, and not 0.99" in str(*found.doubts(0.99))


def test_sets_cover_and_always_hold_the_likeliest_class():
    rng, family = np.random.default_rng(0), Multinomial(6)
    z = 2 * rng.standard_normal((20_000, 6))
    y = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    found = Quantiles.of(family, 2 * z[:8000], y[:8000] * 1.0, np.ones(8000), True)
    assert found.members(family, 2 * z, 0.95)[np.arange(20_000), y].mean() == pytest.approx(
        0.95, abs=0.007
    )
    assert found.members(family, z, 0.01)[np.arange(20_000), z.argmax(axis=1)].all()


def overdispersed(n=1500, size=2.0):
    rng = np.random.default_rng(0)
    X, years = rng.standard_normal((n, 3)), rng.uniform(0.5, 2, n)
    return X, rng.poisson(years * np.exp(1 + X[:, 0]) * rng.gamma(size, 1 / size, n)), years


def test_a_sample_of_the_rows_does_not_depend_on_how_they_are_cut(monkeypatch):
    X, y, _ = overdispersed()
    monkeypatch.setattr(misses, "_MOST_ROWS", 900)
    whole = dacv.loo(X, y, family="poisson", lam=0.01)._quantiles
    monkeypatch.setattr("dacv._results.values.columns.CHUNK_ROWS", 128)
    with dask.config.set({"dacv.band-size": "2kB"}):
        cut = dacv.loo(X, y, family="poisson", lam=0.01)._quantiles
    assert 400 < whole.n_rows < 500
    np.testing.assert_allclose(cut.bands[0].values, whole.bands[0].values, atol=1e-6)


def test_rows_on_the_workers_give_the_same_quantiles_and_dispersion(client, monkeypatch):
    X, y, _ = overdispersed()
    options = {"family": "poisson", "lam": 0.01, "time": np.arange(1500), "folds": 2}
    held = dacv.loo(X, y, **options)
    monkeypatch.setattr("dacv._results.values.columns._MOST_ROWS_HELD", 0)
    spread = dacv.loo(X, y, **options)
    assert spread._rows.on_workers
    assert 400 < spread._known_quantiles.n_rows <= 500  # half of those predicted forwards
    assert spread.dispersion == pytest.approx(held.dispersion)
    np.testing.assert_allclose(spread._quantiles.bands[0].values, held._quantiles.bands[0].values)


def test_overdispersion_is_measured_and_mentioned():
    X, y, years = overdispersed()
    result = dacv.loo(X, y, family="poisson", lam=1e-3, exposure=years)
    mean = result.prediction_loo.compute()
    assert result.dispersion == pytest.approx(np.mean((y - mean) ** 2 / mean))
    assert "The response is overdispersed" in result.summary()
    calm = np.random.default_rng(1).poisson(mean)
    assert (
        "overdispersed"
        not in dacv.loo(X, calm, family="poisson", lam=1e-3, exposure=years).summary()
    )
    assert dacv.loo(X, y > 2, family="logistic", lam=1e-3).dispersion is None


@pytest.mark.parametrize("options", [{}, {"hessian": "gram"}, {"l1_ratio": 1.0}])
def test_an_estimated_size_is_the_likeliest_for_its_own_predictions(options):
    X, y, years = overdispersed(400)
    options = options | {"family": "negative_binomial", "lam": 1e-3, "exposure": years}
    result = dacv.loo(X, y, size="auto", **options)
    mean, size = result.prediction_loo.compute(), result.settings["size"]
    best = minimize_scalar(
        lambda k: -stats.nbinom.logpmf(y, k, k / (k + mean)).sum(), bounds=(0.1, 50)
    )
    assert size == pytest.approx(best.x, rel=0.04)
    assert 1.6 < size < 2.5
    assert result.risk == pytest.approx(dacv.loo(X, y, size=size, **options).risk)
    assert f"{size:.3g} (estimated; risks at different sizes" in result.summary()


def test_a_tuning_of_the_size_warns_once_and_is_stored(tmp_path):
    X, y, _ = overdispersed(400)
    options = {"family": "negative_binomial", "size": "auto", "lams": [1.0, 10.0]}
    with pytest.warns(dacv.DacvWarning, match=SMALLEST_LAM) as caught:
        path = dacv.tune(X, y, output=tmp_path / "a.zarr", **options)
    assert len(caught) == len(path.best.warnings) == 1
    assert dacv.load(tmp_path / "a.zarr").best.settings["size"] == path.best.settings["size"]


def test_poisson_counts_get_a_size_that_changes_nothing():
    X = np.random.default_rng(0).standard_normal((500, 2))
    y = np.random.default_rng(1).binomial(8, expit(X[:, 0] - 1))
    result = dacv.loo(X, y, family="negative_binomial", size="auto", lam=1e-3)
    assert result.risk == pytest.approx(dacv.loo(X, y, family="poisson", lam=1e-3).risk, rel=0.005)
    with pytest.raises(dacv.InputError, match="exact_loo needs the size as a number"):
        dacv.exact_loo(X, y, rows=[0], family="negative_binomial", size="auto", lam=1e-3)


@pytest.mark.parametrize(
    "options", [{"lam": 1e-6}, {"lam": 1e3}, {"lam": 1e-6, "groups": np.arange(5000) // 5}]
)
def test_rows_that_the_model_cannot_tell_apart_are_not_banded_by_their_own_outcome(options):
    rng = np.random.default_rng(0)
    X = np.eye(3)[rng.integers(0, 3, 15_000)]
    y = X @ [0, 1, 2] + rng.standard_normal(15_000)
    ends = dacv.loo(X[:5000], y[:5000], family="gaussian", **options).model.predict_interval(
        X[5000:]
    )
    assert np.mean((ends[:, 0] <= y[5000:]) & (y[5000:] <= ends[:, 1])) == pytest.approx(
        0.9, abs=0.02
    )


def test_a_heavy_row_does_not_reach_the_zeros_of_light_ones():
    rng, z = np.random.default_rng(0), np.full(3000, -2.0)
    trials = np.exp(rng.uniform(0, 7, 3000)).astype(int)
    found = Quantiles.of(
        Logistic(), z, rng.binomial(trials, expit(z)) / trials, trials * 1.0, False
    )
    light, heavy = found.interval(Logistic(), z[:2], np.array([2.0, 1000.0]), 0.9)
    assert light[0] == 0
    np.testing.assert_allclose(
        heavy, stats.binom.ppf([0.05, 0.95], 1000, expit(-2)) / 1000, atol=0.005
    )


def test_a_weak_model_does_not_seem_to_rank_backwards():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((2000, 1)), rng.poisson(1, 2000)
    with tolerating(NO_BETTER_THAN_NULL):
        result = dacv.loo(X, y, family="poisson", lam=100)
    assert abs(result.metric("gini").value) < 0.06
    assert result.metric("calibration_error").value < 0.2
