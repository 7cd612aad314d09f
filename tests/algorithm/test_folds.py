"""Exact folds and forward validation, against scikit-learn and brute-force refits."""

import datetime

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import PredefinedSplit, TimeSeriesSplit, cross_val_predict

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, SMALLEST_LAM, tolerates
from tests.support.checks import assert_bounded, values
from tests.support.inputs import scattered, write_store
from tests.support.oracle import FAMILIES, Case, draw_response, make_case


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("family", ["gaussian", "logistic"])
@pytest.mark.parametrize("route", ["full", "gram", "sketch"])
def test_folds_match_cross_val_predict(family, route):
    case = make_case(family, 300, 40)
    result = dacv.loo(case.X, case.y, folds=5, hessian=route, rank=8, **case.kwargs)
    fold, eta = values(result, "fold", "eta_loo")
    model, method = Ridge(0.05 * 300), "predict"
    if family == "logistic":
        model, method = (
            LogisticRegression(C=1 / (0.05 * 300), solver="newton-cholesky", tol=1e-12),
            "decision_function",
        )
    theirs = cross_val_predict(model, case.X, case.y, cv=PredefinedSplit(fold), method=method)
    np.testing.assert_allclose(eta, theirs, atol=1e-5 if route == "sketch" else 1e-7)
    assert_bounded(result, theirs)
    assert result.risk_bounds[1] - result.risk_bounds[0] < result.risk_se


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", [np.asarray, np.float32, sp.csr_array])
def test_folds_of_groups_match_refits(family, form, small_bands):
    made, groups = make_case(family, 300, 10, extras=True), scattered(300, 43)
    case = Case(
        made.X.astype(np.float32).astype(float), made.y, family, 0.05, True, True, made.w, made.o
    )
    result = dacv.loo(form(case.X), case.y, groups=groups, folds=4, **case.kwargs)
    fold, eta = values(result, "fold", "eta_loo")
    assert all(len(set(fold[groups == group])) == 1 for group in range(43))
    np.testing.assert_allclose(
        eta, exact := case.without(fold), atol=1e-4 if form is np.float32 else 1e-7
    )
    assert_bounded(result, exact)
    assert result.risk_se == pytest.approx(case.error_by(groups, eta))


def test_many_folds_share_one_hessian_and_are_still_exact():
    case = make_case("logistic", 330, 15)
    result = dacv.loo(case.X, case.y, folds=300, **case.kwargs)
    fold, eta = values(result, "fold", "eta_loo")
    np.testing.assert_allclose(eta, exact := case.without(fold), atol=1e-6)
    assert_bounded(result, exact)


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("grouped", [False, True])
def test_folds_are_even_and_follow_the_seed_and_not_the_chunking(grouped, tmp_path):
    X, y = np.random.default_rng(0).standard_normal((1003, 3)), np.arange(1003) % 10 == 0
    options = {"family": "logistic", "lam": 0.1, "folds": 5}
    options |= {"groups": np.arange(1003) % 200} if grouped else {}
    (fold,) = values(dacv.loo(X, y, **options), "fold")
    with dask.config.set({"dacv.band-size": "2 KiB", "num_workers": 7}):
        store = write_store(tmp_path / "x.zarr", X, (37, 3))
        np.testing.assert_array_equal(*values(dacv.loo(store, y, **options), "fold"), fold)
    assert (values(dacv.loo(X, y, seed=1, **options), "fold")[0] != fold).mean() > 0.6
    for rows in (y, ~y):
        assert np.ptp(np.bincount(fold[rows])) <= (6 if grouped else 1)


@pytest.mark.parametrize("route", ["full", "sketch"])
def test_folds_and_penalties_share_their_passes(route):
    case = make_case("logistic", 4000, 300, rank=20, noise=0.3)
    options = {"family": "logistic", "hessian": route}
    one_fit = dacv.loo(case.X, case.y, lam=0.05, **options).passes
    five = dacv.loo(case.X, case.y, lam=0.05, folds=5, **options).passes
    assert five <= 2 * one_fit
    with pytest.warns(dacv.DacvWarning, match=SMALLEST_LAM):
        path = dacv.tune(case.X, case.y, lams=[0.05, 0.1, 0.2, 0.4], folds=5, **options)
    assert path.passes <= 1.5 * five


def past_only(case, times, fold, gap):
    exact = np.full(len(fold), np.nan)
    for block in range(fold.max() + 1):
        past = times < times[fold == block].min() - gap
        exact[fold == block] = (case.design @ case.solve(case.w * past, case.theta) + case.o)[
            fold == block
        ]
    return exact


@pytest.mark.parametrize("route", ["full", "sketch"])
@pytest.mark.parametrize(
    ("as_times", "gap", "days"),
    [
        (lambda days: days, 0, 0),
        (lambda days: days / 4 - 9, 0.75, 3),
        (lambda days: np.datetime64("2024-02-20") + days, 2, 2),
        (lambda days: (np.datetime64("2024-02-20") + days).astype("M8[ns]"), "36h", 1),
        (lambda days: np.datetime64("2024-02-20") + days, datetime.timedelta(days=4), 4),
    ],
)
def test_each_block_is_predicted_from_its_past(as_times, gap, days, route, small_bands):
    case, day = make_case("poisson", 500, 8, extras=True), scattered(500, 61)
    result = dacv.loo(
        case.X, case.y, time=as_times(day), folds=4, gap=gap, hessian=route, **case.kwargs
    )
    fold, eta = values(result, "fold", "eta_loo")
    by_day = [set(fold[day == each]) for each in range(61)]
    assert all(len(folds) == 1 for folds in by_day)
    assert list(map(min, by_day)) == sorted(map(min, by_day))
    assert set(fold) == {-1, 0, 1, 2, 3}
    np.testing.assert_allclose(eta, past_only(case, day, fold, days), atol=1e-5)
    scored = fold >= 0
    (loss,) = values(result, "loss")
    assert result.risk == pytest.approx(np.average(loss[scored], weights=case.w[scored]))
    assert result.risk_se == pytest.approx(case.error_by(fold, eta))


def test_distinct_times_are_cut_as_scikit_learn_cuts_them():
    case = make_case("gaussian", 103, 3)
    (fold,) = values(
        dacv.loo(case.X, case.y, time=np.arange(103.0), folds=5, **case.kwargs), "fold"
    )
    for block, (_, rows) in enumerate(TimeSeriesSplit(5).split(case.X)):
        np.testing.assert_array_equal(np.flatnonzero(fold == block), rows)


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("crowded", [0, 2, 3])
def test_a_time_that_holds_most_rows_still_leaves_every_block_some(crowded):
    case, times = make_case("gaussian", 200, 2), np.append(np.arange(20) % 4, [crowded] * 180)
    (fold,) = values(dacv.loo(case.X, case.y, time=times, folds=3, **case.kwargs), "fold")
    np.testing.assert_array_equal(fold, times - 1)


def test_forward_validation_matches_refits_on_bikeshare(real_data):
    pandas = pytest.importorskip("pandas")
    frame = pandas.read_csv(real_data / "bikeshare.csv").drop(columns=["casual", "registered"])
    result = dacv.loo(
        frame, "bikers", family="poisson", lam=0.1, time="day", folds=5, gap=2, one_hot=True
    )
    X = pandas.get_dummies(frame.drop(columns=["bikers", "day"])).to_numpy(float)
    case = Case(X, frame["bikers"].to_numpy(float), "poisson", 0.1)
    fold, eta = values(result, "fold", "eta_loo")
    np.testing.assert_allclose(eta, past_only(case, frame["day"].to_numpy(), fold, 2), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be a whole number, at least 2"),
        ({"folds": 61}, "more folds than rows"),
        ({"time": np.arange(60)}, "time needs folds"),
        ({"folds": 3, "gap": 1}, "needs time="),
        ({"folds": 3, "time": np.arange(60) % 3}, "at least 4 different times"),
        ({"folds": 3, "time": np.arange(60)}, "block 0 has no rows of the positive class"),
        ({"folds": 3, "time": np.arange(60) % 9, "gap": 8}, "block 0 has no rows\\."),
        ({"folds": 3, "time": np.arange(60), "gap": "2D"}, "time holds numbers"),
        ({"folds": 3, "time": np.arange(60).astype("M8[s]"), "gap": 2}, "needs a unit"),
        ({"folds": 3, "time": np.arange(60).astype("M8[D]"), "gap": "1M"}, "give them in days"),
        ({"folds": 3, "time": np.arange(60), "gap": -1}, "zero or more"),
    ],
)
def test_folds_that_cannot_be_made_are_refused(options, message):
    X = np.random.default_rng(0).standard_normal((60, 2))
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(X, np.arange(60) >= 40, family="logistic", lam=0.1, **options)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_training_set_that_does_not_determine_the_model_draws_a_warning(family):
    case, rows = make_case(family, 400, 5), np.arange(400)
    X, options = np.column_stack([case.X, rows < 3]), {"family": family, "lam": 0, "folds": 4}
    with pytest.warns(dacv.ConvergenceWarning, match="lam > 0"):
        result = dacv.loo(X, case.y, groups=rows // 4, **options)
    assert (np.ptp(values(result, "eta_lower", "eta_upper"), axis=0)[:3] > 100).all()
    X[:, -1] = 3  # a column that is constant everywhere does no harm
    assert np.isfinite(dacv.loo(X, case.y, **options).risk_bounds[1])


def test_refits_that_stop_early_draw_a_warning_though_coef_is_given():
    case = make_case("logistic", 400, 20, lam=1e-3)
    given = {"coef": case.coef, "intercept": case.intercept}
    with pytest.warns(dacv.ConvergenceWarning, match="may not be exact"):
        dacv.loo(case.X, case.y, folds=5, max_iter=2, **given, **case.kwargs)


@pytest.mark.parametrize("seed", range(4))
def test_a_sketch_finds_the_columns_that_only_the_future_has(seed):
    rng, times = np.random.default_rng(seed), np.arange(400)
    X = np.column_stack([rng.standard_normal((400, 20)), np.eye(10)[times // 40]])
    case = Case(X, draw_response(rng, "gamma", X[:, 0] + np.sin(times // 40)), "gamma", 1e-7)
    result = dacv.loo(X, case.y, time=times, folds=4, hessian="sketch", rank=6, **case.kwargs)
    fold, eta = values(result, "fold", "eta_loo")
    np.testing.assert_allclose(eta, past_only(case, times, fold, 0), atol=1e-3)
