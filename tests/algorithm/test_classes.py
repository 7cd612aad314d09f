"""The multinomial family, against dense algebra and refits by scikit-learn."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneOut, PredefinedSplit, cross_val_predict

import dacv
from dacv._algorithm.hessians.base import Size
from dacv._algorithm.job import Job
from dacv._engine.engine import Engine
from dacv._session.routes import choose_route
from tests.support.cautions import (
    NO_BETTER_THAN_NULL,
    NOT_THE_OPTIMUM,
    SEPARABLE,
    tolerates,
)
from tests.support.checks import (
    assert_bounded,
    assert_same_result,
    error_in_optimism,
    relative_width,
    values,
)
from tests.support.inputs import scattered, write_store
from tests.support.oracle import Classes, make_classes
from tests.support.pairs import all_pairs


def scikit_learn(case):
    C = 1 / (case.kwargs["lam"] * case.w.sum())
    return LogisticRegression(C=C, solver="newton-cg", tol=1e-10)


@all_pairs(route=["full", "gram"], intercept=[True, False], groups=[None, scattered(150, 70)])
def test_an_exact_route_takes_the_newton_step(route, intercept, groups, small_bands):
    case = make_classes(weights=True, fit_intercept=intercept)
    result = dacv.loo(case.X, case.y, hessian=route, groups=groups, **case.kwargs)
    sets = np.arange(150) if groups is None else groups
    eta, estimate = values(result, "eta", "eta_loo")
    stepped = ~np.isin(np.arange(150), result.refit_rows)
    np.testing.assert_allclose(eta, case.eta, atol=1e-8)
    np.testing.assert_allclose(
        estimate[stepped], case.without(sets, one_step=True)[stepped], atol=1e-7
    )
    assert_bounded(result, case.without(sets))


def test_the_model_and_its_refits_are_scikit_learns():
    case = make_classes(90, 4, 3)
    names = np.array(["b", "c", "a"])[case.y]
    result, model = dacv.loo(case.X, names, **case.kwargs), scikit_learn(case).fit(case.X, names)
    assert list(result.classes) == list(model.classes_)
    np.testing.assert_allclose(result.coef, model.coef_, atol=1e-6)
    np.testing.assert_allclose(result.intercept, model.intercept_, atol=1e-6)
    theirs = cross_val_predict(model, case.X, names, cv=LeaveOneOut(), method="decision_function")
    np.testing.assert_allclose(
        dacv.exact_loo(case.X, names, np.arange(90), **case.kwargs), theirs, atol=1e-5
    )
    again = dacv.loo(case.X, names, coef=model.coef_, intercept=model.intercept_, **case.kwargs)
    assert again.risk == pytest.approx(result.risk, rel=1e-5)


@pytest.mark.parametrize("route", ["full", "sketch"])
def test_two_classes_agree_with_logistic_at_half_the_penalty(route):
    case = make_classes(600, 20, 2, lam=0.02)
    many = dacv.loo(case.X, case.y, hessian=route, **case.kwargs)
    two = dacv.loo(case.X, case.y, family="logistic", lam=0.01)
    np.testing.assert_allclose(many.coef[1] - many.coef[0], two.coef, atol=1e-4)
    assert (
        abs(many.risk - two.risk)
        <= 3 * many.sketch_error + 1e-9
        < 0.02 * (two.risk - two.train_risk)
    )


@all_pairs(
    route=["full", "gram", "sketch"],
    count=[2, 3, 6],
    lam=[0.003, 0.1, 3.0],
    scale=[0.125, 1, 8],
    form=[np.asarray, np.float32, sp.csr_array],
    intercept=[False, True],
    stops_early=[False, True],
    n_groups=[4, 70, 140],
)
@pytest.mark.parametrize("seed", [0, 1])
@tolerates(NO_BETTER_THAN_NULL, NOT_THE_OPTIMUM)
def test_no_bound_is_violated(
    route, count, lam, scale, form, intercept, stops_early, n_groups, seed
):
    case = make_classes(
        140, 3, count, lam, weights=True, scale=scale, seed=seed, fit_intercept=intercept
    )
    groups, fitted = scattered(140, n_groups, seed), {}
    if stops_early:
        fitted = {"coef": case.theta[intercept:].T * 0.99, "intercept": case.theta[0] * intercept}
    result = dacv.loo(form(case.X), case.y, hessian=route, groups=groups, **fitted, **case.kwargs)
    exact = case.without(groups)
    assert_bounded(result, exact)
    assert result.risk_bounds[0] - 1e-8 <= case.risk(exact) <= result.risk_bounds[1] + 1e-8
    if n_groups == 4:  # so few are refitted
        assert relative_width(result, case, exact) < 1e-3
    elif route != "sketch":  # which takes the classes apart, and proves nothing
        assert relative_width(result, case, exact) < 6


@pytest.mark.parametrize("form", [np.asarray, np.float32, sp.csr_array])
@pytest.mark.parametrize(("rank", "n_groups"), [(None, 500), (8, 500), (8, 100)])
def test_classes_taken_apart_are_calibrated_and_prove_nothing(form, rank, n_groups):
    case, groups = make_classes(500, 25, 7, weights=True), scattered(500, n_groups)
    result = dacv.loo(
        form(case.X), case.y, hessian="sketch", rank=rank, groups=groups, **case.kwargs
    )
    np.testing.assert_allclose(*values(result, "eta"), case.eta, atol=1e-3)
    steps = case.without(groups, one_step=True)
    assert abs(result.risk - case.risk(steps)) < 3 * result.sketch_error
    assert error_in_optimism(case, result, steps) < 0.02
    assert result.n_uncertified == 500 - len(result.refit_rows)


@pytest.mark.parametrize("route", ["full", "sketch"])
@pytest.mark.parametrize("audit", [12, "auto"])
def test_refits_and_the_audit_are_exact(route, audit):
    case = make_classes(120, 15, 4, lam=0.01)
    result = dacv.loo(case.X, case.y, hessian=route, refit=3, audit=audit, **case.kwargs)
    exact, (eta,) = case.without(np.arange(120)), values(result, "eta_loo")
    np.testing.assert_allclose(eta[result.refit_rows], exact[result.refit_rows], atol=1e-6)
    np.testing.assert_allclose(result.audit.eta, exact[result.audit.rows], atol=1e-6)
    assert result.audit.interval[0] <= case.risk(exact) <= result.audit.interval[1]


@pytest.mark.parametrize("route", ["full", "sketch"])
def test_folds_match_cross_val_predict(route):
    case = make_classes(200, 8, 5)
    result = dacv.loo(case.X, case.y, folds=4, hessian=route, **case.kwargs)
    fold, chances = values(result, "fold", "prediction_loo")
    theirs = cross_val_predict(
        scikit_learn(case), case.X, case.y, cv=PredefinedSplit(fold), method="predict_proba"
    )
    np.testing.assert_allclose(chances, theirs, atol=1e-5)
    assert all(np.ptp(np.bincount(fold[case.y == c])) <= 1 for c in range(5))


@pytest.mark.parametrize(
    "options", [{"refit": 4, "audit": 8}, {"folds": 3}, {"groups": np.arange(120) // 20}]
)
@pytest.mark.parametrize("route", ["full", "sketch"])
def test_a_class_that_a_fit_lacks_is_named_and_leaves_the_risk_finite(options, route):
    case = make_classes(120, 4, 3)
    names = np.array(["a", "b", "c", "lone"])[np.append(case.y[:-1], 3)]
    with pytest.warns(dacv.DacvWarning) as caught:
        result = dacv.loo(case.X, names, hessian=route, **options, **case.kwargs)
    assert all("'lone'" in str(warning.message) for warning in caught)
    assert np.isfinite(result.risk + result.risk_se)
    if "folds" in options:
        fold, chances = values(result, "fold", "prediction_loo")
        held = fold == fold[-1]
        others = Classes(case.X[~held], case.y[~held], 0.03 * 120 / (~held).sum())
        theirs = np.exp(case.design[held] @ others.theta)
        np.testing.assert_allclose(
            chances[held, :3], theirs / theirs.sum(1)[:, None] * 120 / 121, atol=1e-5
        )


@pytest.mark.parametrize("route", ["full", "sketch"])
def test_tuning_finds_the_best_penalty(route):
    made = make_classes(200, 12, 3)
    path = dacv.tune(made.X, made.y, family="multinomial", hessian=route)
    near = path.lams[(path.lams > path.lam / 5) & (path.lams < path.lam * 5)]
    cases = [Classes(made.X, made.y, lam) for lam in near]
    truth = {c.kwargs["lam"]: c.risk(c.without(np.arange(200), one_step=True)) for c in cases}
    assert len(near) >= 5
    assert truth[path.lam] - min(truth.values()) <= 0.2 * path.best.risk_se


def test_penalties_share_passes_only_where_x_must_be_read(tmp_path):
    case = make_classes(300, 20, 4)
    store = write_store(tmp_path / "x.zarr", case.X, (100, 20), y=case.y)
    options = {"family": "multinomial", "hessian": "sketch", "lams": np.logspace(-3, 0, 4)}
    kept = dacv.tune(store, **options)
    with dask.config.set({"dacv.keep": False}):
        streamed = dacv.tune(store, **options)
    np.testing.assert_allclose(kept.risks, streamed.risks, rtol=1e-3)
    assert streamed.best.passes < 0.7 * kept.best.passes


def test_classes_taken_apart_over_more_columns_than_one_panel_of_their_triangles():
    case = make_classes(400, 150, 3, lam=0.1)
    exact, result = (
        dacv.loo(np.float32(case.X), case.y, hessian=route, **case.kwargs)
        for route in ("full", "sketch")
    )
    assert result.rank == 150
    assert abs(result.risk - exact.risk) < 0.02 * (exact.risk - exact.train_risk)
    assert result.effective_df == pytest.approx(exact.effective_df, rel=0.1)


def test_a_streamed_job_on_a_cluster_gives_the_same_result(tmp_path, client):
    case = make_classes(600, 30, 5)
    options = {"hessian": "sketch", "rank": 10, **case.kwargs}
    with dask.config.set(scheduler="sync"):
        expected = dacv.loo(case.X, case.y, **options)
    store = write_store(tmp_path / "x.zarr", case.X, (50, 30), y=case.y)
    with dask.config.set({"dacv.keep": False, "dacv.band-size": "32 KiB"}):
        result = dacv.loo(store, output=tmp_path / "out.zarr", **options)
    assert_same_result(result, expected, 1e-6)
    assert result.passes <= 40


@pytest.mark.parametrize("groups", [None, scattered(500, 100)])
def test_probes_multiply_all_classes_at_once_as_they_do_one_by_one(groups, monkeypatch):
    case, results = make_classes(500, 25, 7, lam=0.003, weights=True), []
    for gathering in (-np.inf, np.inf):
        monkeypatch.setattr("dacv._algorithm.hessians.products._GATHERING", gathering)
        results.append(dacv.loo(case.X, case.y, hessian="sketch", groups=groups, **case.kwargs))
    assert_same_result(*results, 1e-6)


@pytest.mark.parametrize(
    ("form", "n_groups", "has_room"),
    [(np.asarray, 350, True), (sp.csr_array, 500, True), (np.asarray, 500, False)],
)
def test_narrow_blocks_of_probes_share_one_fetch(form, n_groups, has_room, tmp_path, monkeypatch):
    case, groups = make_classes(500, 25, 12, weights=True), scattered(500, n_groups)
    run, fetches = Engine._pass, []

    def counting(engine, scans):
        fetches.extend(scan for scan in scans if scan.phase == "probes" and scan.only_picks)
        return run(engine, scans)

    monkeypatch.setattr(Engine, "_pass", counting)
    monkeypatch.setattr(Job, "columns_at_once", lambda *_: 16)
    if not has_room:
        monkeypatch.setattr(Job, "can_fetch", lambda *_: False)
    store = write_store(tmp_path / "x.zarr", form(case.X), y=case.y)
    with dask.config.set({"dacv.keep": False}):
        result = dacv.loo(store, hessian="sketch", groups=groups, **case.kwargs)
    assert len(fetches) == (1 if has_room else 4)
    assert error_in_optimism(case, result, case.without(groups, one_step=True)) < 0.02


def test_a_rank_that_cannot_grow_starts_near_the_greatest_that_fits():
    size, room = Size(470_000, 8000, None, 10), {"driver_memory": 1e10, "has_classes": True}
    ample = choose_route("sketch", None, 0, size, task_memory=1e9, **room)
    tight = choose_route("sketch", None, 0, size, task_memory=ample.task_bytes() - 1, **room)
    assert 0.9 * ample.rank < tight.rank < ample.rank


def test_folds_without_a_penalty_are_proved():
    case, groups = make_classes(300, 4, 3, lam=0.0), scattered(300, 5)
    result = dacv.loo(case.X, case.y, groups=groups, **case.kwargs)
    assert_bounded(result, case.without(groups))
    assert np.ptp(result.risk_bounds) < 1e-6


def test_separable_classes_are_named():
    X = np.random.default_rng(0).standard_normal((150, 5))
    with pytest.warns(dacv.DacvWarning, match="separable"):
        dacv.loo(X, X[:, :3].argmax(axis=1), family="multinomial", lam=1e-8)


def test_warnings_for_single_rows_do_not_speak_of_groups():
    case = make_classes()
    X = np.column_stack([case.X, np.arange(150) == 20])
    with pytest.warns(dacv.DacvWarning) as caught:
        dacv.loo(X, case.y, family="multinomial", lam=0)
    assert not any("group" in str(warning.message) for warning in caught)


def test_the_rough_refits_of_an_audit_go_all_the_way_on_separable_classes(monkeypatch):
    monkeypatch.setattr("dacv._algorithm.refits.audit._SMALL_ENTRIES", 0)
    X = np.random.default_rng(0).standard_normal((200, 20))
    y = (X @ np.random.default_rng(0).standard_normal((20, 3))).argmax(axis=1)
    case = Classes(X, np.append(np.arange(9) % 3, y[9:]), 1e-5)  # but for a few wrong labels
    with pytest.warns(dacv.DacvWarning, match=NO_BETTER_THAN_NULL):
        audit = dacv.loo(X, case.y, hessian="sketch", audit="auto", **case.kwargs).audit
    exact = case.without(np.arange(200))
    np.testing.assert_allclose(audit.eta, exact[audit.rows], atol=0.2)


@tolerates(SEPARABLE, NO_BETTER_THAN_NULL)
def test_probes_are_not_biased_where_slight_curvatures_are_all_there_is():
    case = make_classes(80, 60, 3, lam=1e-4)
    exact, result = (
        dacv.loo(case.X, case.y, hessian=route, **case.kwargs) for route in ("full", "sketch")
    )
    assert abs(result.risk - exact.risk) < 0.005 * (exact.risk - exact.train_risk)


def sketch_errors(X, y, lam, seeds):
    """For each seed, the error that was made and the one that was stated, over the optimism."""
    options = {"family": "multinomial", "lam": lam}
    exact = dacv.loo(X, y, hessian="full", **options)
    results = [dacv.loo(X, y, hessian="sketch", seed=seed, **options) for seed in range(seeds)]
    errors = [(abs(result.risk - exact.risk), result.sketch_error) for result in results]
    return np.transpose(errors) / (exact.risk - exact.train_risk)


@pytest.mark.parametrize(("n", "d", "gap", "seed"), [(3000, 10, 5, 2), (2000, 5, 6, 8)])
def test_thinning_adds_no_hidden_error_to_a_model_of_few_parameters(n, d, gap, seed):
    rng = np.random.default_rng(seed)
    y = rng.choice(3, n)
    X = gap / np.sqrt(d) * rng.standard_normal((3, d))[y] + rng.standard_normal((n, d))
    made, stated = sketch_errors(X, y, 1e-6, 2)
    assert (made < 3 * stated).all()


def test_rows_that_pull_between_clusters_of_classes_are_told_apart():
    rng = np.random.default_rng(0)
    y = rng.integers(0, 6, 1500)
    X = rng.standard_normal((1500, 20)) + 4 * np.eye(2, 20)[y // 3] + np.eye(6, 20, 2)[y]
    made, stated = sketch_errors(X, y, 1e-3, 5)
    assert (made < 3 * stated).all()
    assert made.max() < 0.02


@pytest.mark.parametrize(("sketch_errors_off", "is_blamed"), [(2, True), (20, False)])
def test_the_sketch_is_blamed_only_for_a_bias_that_it_could_cause(sketch_errors_off, is_blamed):
    case = make_classes(100, 5, 3)
    result = dacv.loo(case.X, case.y, hessian="sketch", audit=4, **case.kwargs)
    exact = result.risk + 2 * result.risk_se
    result.audit = replace(result.audit, risk=exact, interval=(exact, exact))
    result.sketch_error = 2 * result.risk_se / sketch_errors_off
    assert "Biased" in result.summary()
    assert ('hessian="full"' in result.summary()) is is_blamed
