"""The default choice of penalty, against fresh rows, fine grids and brute force."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeCV

import dacv
from benchmarks.fooling.choices import tune_and_judge
from tests.support.draws import first_quick
from tests.support.oracle import Case, Classes, draw_response, loss, make_case


def hidden_signal(family, rows=600, large=40, small=4, ratio=1e4, seed=0):
    """Useless columns in large units, so the risk rises before the useful ones come free."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, large + small))
    y = draw_response(rng, family, X[:, large:].sum(axis=1) / small**0.5)
    X[:, :large] *= ratio
    return X, y


def assert_no_grid_does_better(X, y, **settings):
    path = dacv.tune(X, y, **settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best lam, .* is the smallest tried")
        grid = dacv.tune(X, y, lams=np.logspace(-3, 9, 25), **settings).best
    assert path.best.risk < grid.risk + 0.2 * grid.risk_se
    assert grid.lam < 10


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gaussian", {}),
        ("gaussian", {"hessian": "sketch", "folds": 5}),
        ("logistic", {"groups": np.arange(600) // 3}),
        ("poisson", {"time": np.arange(600), "folds": 3}),
        ("gamma", {"hessian": "sketch", "rank": 16}),
        ("multinomial", {}),
    ],
)
@pytest.mark.slow
def test_the_search_goes_past_a_rise_to_columns_in_small_units(family, settings):
    X, y = hidden_signal("logistic" if family == "multinomial" else family)
    assert_no_grid_does_better(X, y, family=family, **settings)


def test_the_search_does_not_trust_a_forecast_where_leverages_are_large_and_uneven():
    rng = np.random.default_rng(2)
    marks = rng.random((2200, 230)) < 0.05
    y = rng.gamma(2, np.exp(0.4 * marks @ rng.normal(size=230)) / 2)
    X = np.column_stack([1e4 * rng.normal(size=2200), marks])
    path = dacv.tune(X[:200], y[:200], family="gamma")
    grid = dacv.tune(X[:200], y[:200], family="gamma", lams=np.logspace(-4, 10, 29)).best
    assert path.best.risk < grid.risk + 0.2 * grid.risk_se
    assert path.lam < 10


@pytest.mark.slow
def test_a_sketch_too_wide_for_a_forecast_goes_on_to_its_smallest_column():
    X, y = hidden_signal("gaussian", rows=200, large=20, small=2, ratio=1e3)
    junk = 1e-3 * np.random.default_rng(1).standard_normal((200, 3000))
    path = dacv.tune(np.hstack([X, junk]), y, family="gaussian", hessian="sketch")
    assert path.best.risk < 0.7 * y.var()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_search_finds_a_signal_in_the_difference_between_two_columns(dtype):
    X, y = hidden_signal("logistic", small=1, ratio=1)
    X[:, -1] = X[:, 0] + 3e-4 * X[:, -1]
    assert dacv.tune(X.astype(dtype), y, family="logistic").best.risk < 0.66


@pytest.mark.parametrize("settings", [{}, {"folds": 5}])
def test_each_response_is_followed_to_its_own_scale(settings):
    X, y = hidden_signal("gaussian")
    Y = np.column_stack([1e3 * (X[:, 0] / 1e4 + np.random.default_rng(1).normal(size=600)), y])
    path = dacv.tune(X, Y, family="gaussian", per_target=True, **settings)
    assert path.best.target_risks[1] < 1.2
    assert path.lam[0] > 1e6 * path.lam[1]


def test_a_response_that_one_large_column_rules_is_fitted_down_to_its_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 10)) * np.append(1e7, np.ones(9))
    y = X.sum(axis=1) + 0.01 * rng.normal(size=500)
    assert dacv.tune(X, y, family="gaussian").best.risk < 1.2e-4


def test_without_noise_the_search_ends_where_no_penalty_could_change_the_model():
    X = np.random.default_rng(0).normal(size=(200, 5))
    path = dacv.tune(X, X.sum(axis=1), family="gaussian")
    assert (path.lam, path.unused_df) == (path.lams[0], 0)
    assert_allclose(path.coef, 1, rtol=1e-6)
    assert len(path.lams) < 15


def test_a_search_that_stops_short_says_what_it_left(tmp_path):
    case = make_case(n=1100, d=150)
    dacv.tune(case.X, case.y, family="logistic", output=tmp_path / "t.zarr")
    path = dacv.load(tmp_path / "t.zarr")
    assert path.unused_df == pytest.approx(151 - path.effective_dfs[0], rel=1e-3)
    assert f"not searched. They could add up to {path.unused_df:.0f} eff" in path.summary()


@pytest.mark.parametrize("ratio", [1e6, 1e9])
def test_columns_that_rounding_hides_from_the_search_are_warned_of(ratio):
    X, y = hidden_signal("gaussian", rows=60, large=3, small=100, ratio=ratio)
    with pytest.warns(dacv.DacvWarning) as caught:
        dacv.tune(X, y, family="gaussian", hessian="gram")
    assert any("could not go below" in str(each.message) for each in caught)


@pytest.mark.parametrize("settings", [{}, {"groups": np.arange(100) // 2}])
def test_a_risk_that_is_only_rounding_cannot_win(settings):
    rng = np.random.default_rng(0)
    X, y = 1e3 * rng.normal(size=(100, 300)), rng.normal(size=100)
    y += X[:, :5].sum(axis=1) / 1e3
    with pytest.warns(dacv.DacvWarning, match="nothing more than rounding"):
        path = dacv.tune(X, y, family="gaussian", lams=np.logspace(-16, 10, 14), **settings)
    assert path.risks.min() < 1 < 0.5 * y.var() < path.best.risk


@pytest.mark.parametrize(("family", "is_rotated"), [("gaussian", False), ("multinomial", True)])
def test_a_sketched_fit_does_not_end_before_its_small_directions_have_moved(family, is_rotated):
    X, y = hidden_signal("logistic", rows=1000, large=60, ratio=1e4 if is_rotated else 1e6)
    if is_rotated:
        X = X @ np.linalg.qr(np.random.default_rng(0).normal(size=(64, 64)))[0]
    sketched = dacv.loo(X, y, family=family, lam=1e-3, hessian="sketch", rank=32)
    whole = dacv.loo(X, y, family=family, lam=1e-3, hessian="full")
    assert sketched.train_risk == pytest.approx(whole.train_risk, rel=1e-4)


def test_probes_that_outnumber_the_directions_outside_the_sketch_stay_right():
    X, y = hidden_signal("gaussian", rows=1500, large=300, ratio=1e3)
    sketched = dacv.loo(X, y, family="gaussian", lam=1e-3, hessian="sketch")
    whole = dacv.loo(X, y, family="gaussian", lam=1e-3, hessian="full")
    assert abs(sketched.risk - whole.risk) < 0.2 * whole.risk_se


@pytest.mark.parametrize("seed", first_quick((0, 3, 9, 11, 16, 20, 26, 29, 42, 72, 85, 224), 3))
def test_random_problems_cost_little_more_than_their_own_luck(seed):
    """A quick, seeded part of `python -m benchmarks.fooling.choices`."""
    outcome = tune_and_judge(seed)
    assert outcome.own < 0.2, str(outcome)


def wrong_labels():
    rng, y = np.random.default_rng(3), np.arange(120) % 6
    X = 2 * rng.normal(size=(6, 14))[y] + rng.normal(size=(120, 14))
    y[:3] += 1
    return X, y


def two_groups_on_the_wrong_side():
    rng, groups = np.random.default_rng(4), np.arange(600) // 4
    X = rng.normal(size=(150, 12))[groups] + 0.1 * rng.normal(size=(600, 12))
    side = np.sign(rng.normal(size=150))[groups]
    X[:, 0] += 3 * side
    return X, ((side > 0) ^ (groups < 2)) * 1.0, groups


@pytest.mark.parametrize("kind", ["classes", "groups"])
def test_a_biased_step_is_corrected_by_refits_without_an_audit(kind, tmp_path):
    if kind == "classes":
        (X, y), groups, settings = wrong_labels(), np.arange(120), {"family": "multinomial"}
    else:
        X, y, groups = two_groups_on_the_wrong_side()
        settings = {"family": "logistic", "groups": groups}
    dacv.tune(X, y, output=tmp_path / "t.zarr", **settings)
    path = dacv.load(tmp_path / "t.zarr")
    measured = np.isfinite(path.corrected_risks)
    models = [
        Classes(X, y, lam) if kind == "classes" else Case(X, y, "logistic", lam)
        for lam in path.lams[measured]
    ]
    exact, error = np.array([m.risk(m.without(groups)) for m in models]), path.best.risk_se
    assert_allclose(path.corrected_risks[measured], exact, atol=0.3 * error)
    assert exact[path.lams[measured] == path.lam] < exact.min() + 0.1 * error
    assert path.lam > path.lams[path.risks.argmin()]
    assert path.best.audit is None
    assert path.best.risk == pytest.approx(path.best.loss.mean().compute())
    assert "corrected" in path.summary()


def test_a_step_that_has_no_bias_costs_few_passes(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, size=(2000, 100))
    y = draw_response(rng, "logistic", X[:, 0])
    path = dacv.tune(X, y, family="logistic")
    monkeypatch.setattr("dacv._algorithm.tuning.choice.may_be_biased", lambda *_: False)
    assert path.passes <= dacv.tune(X, y, family="logistic").passes + 5
    assert path.best.risk_bounds[1] > path.best.risk + path.best.risk_se
    assert path.corrected_risks is None


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize(("family", "size"), [("gaussian", 1), ("poisson", 1), ("logistic", 4)])
def test_differences_along_the_curve_have_errors_of_their_own(family, size):
    case, groups = make_case(family, 200, 10, extras=True), np.arange(200) // size
    settings = {name: value for name, value in case.kwargs.items() if name != "lam"}
    settings |= {"groups": groups} if size > 1 else {}
    path = dacv.tune(case.X, case.y, lams=[1e-3, 0.05, 10], **settings)
    last = dacv.loo(case.X, case.y, lam=10, **settings)
    gaps = np.subtract(*(loss(family, r.eta_loo.compute(), case.y) for r in (last, path.best)))
    sums = np.bincount(groups, case.w * (gaps - np.average(gaps, weights=case.w)))
    assert path.difference_ses[-1] == pytest.approx(np.linalg.norm(sums) / case.w.sum(), rel=0.02)


def test_the_summary_says_when_the_simpler_model_is_clearly_worse():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 5))
    y = 0.06 * X.sum(axis=1) + rng.normal(size=10_000)
    path = dacv.tune(X, y, family="gaussian")
    assert "1 s.e. rule is clearly worse" in path.summary()
    ridge = RidgeCV(10_000 * np.array([path.lam, path.lam_1se]), store_cv_results=True).fit(X, y)
    error = np.diff(ridge.cv_results_).std() / 100
    assert path.difference_ses[path.lams == path.lam_1se] == pytest.approx(error, rel=0.1)
    level = dacv.tune(X, y, family="gaussian", lams=[1e-6, path.lam, 1.5 * path.lam, 1e3])
    assert "clearly worse" not in level.summary()


def test_a_risk_that_soars_on_square_data_is_not_blamed_on_rounding():
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((100, 600)).repeat(6, axis=0)
    markers = np.digitize(shared + rng.standard_normal((600, 600)), [-0.5, 1.5])
    X = np.column_stack([markers, rng.integers(0, 2, 600), rng.normal(60, 5, 600)])
    y = X[:, :5].sum(axis=1) / 2 + rng.normal(size=600)
    path = dacv.tune(X, y, family="gaussian", penalty_factor=np.arange(602) < 600)
    assert path.best.warnings == []
