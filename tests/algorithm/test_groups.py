"""Leaving out whole groups, against dense algebra and brute-force refits."""

from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dacv
from dacv._algorithm.steps.groups import _GroupForms
from dacv._engine import regrouped
from dacv._engine.program import Band
from tests.support.cautions import (
    NO_BETTER_THAN_NULL,
    NOT_THE_OPTIMUM,
    ROUGH_SKETCH,
    tolerates,
)
from tests.support.checks import (
    assert_bounded,
    assert_same_result,
    error_in_optimism,
    relative_width,
    values,
)
from tests.support.draws import slow
from tests.support.inputs import scattered, write_store
from tests.support.oracle import FAMILIES, Case, draw_response, loss, make_case

ROUTES = ["full", "gram", "sketch", "nystrom"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("route", ["full", "gram"])
def test_an_exact_route_takes_the_block_newton_step(family, route, small_bands):
    case, groups = make_case(family, 400, 12, extras=True), scattered(400, 90)
    result = dacv.loo(case.X, case.y, groups=groups, hessian=route, **case.kwargs)
    eta, leverage = values(result, "eta_loo", "leverage")
    np.testing.assert_allclose(eta, case.block_steps(groups), atol=1e-7)
    np.testing.assert_allclose(leverage, case.approximate()[1], atol=1e-8)
    exact = case.without(groups)
    assert error_in_optimism(case, result, exact) < (1e-8 if family == "gaussian" else 0.02)
    assert_bounded(result, exact)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", [np.asarray, np.float32, sp.csr_array])
def test_the_sketch_is_within_two_percent_of_refits(family, form):
    case = make_case(family, 1200, 80, lam=0.1, rank=10, noise=0.3, extras=True)
    groups = scattered(1200, 200)
    result = dacv.loo(form(case.X), case.y, groups=groups, hessian="sketch", rank=16, **case.kwargs)
    assert result.sketch_error > 0
    steps = case.block_steps(groups)
    assert abs(result.risk - case.risk(steps)) < 3 * result.sketch_error
    assert error_in_optimism(case, result, case.without(groups)) < 0.02
    assert result.effective_df == pytest.approx(case.approximate()[1].sum(), rel=0.05)


@tolerates(NOT_THE_OPTIMUM, ROUGH_SKETCH, NO_BETTER_THAN_NULL)
@settings(max_examples=60)
@given(
    family=st.sampled_from(FAMILIES),
    route=st.sampled_from(ROUTES),
    rank=st.sampled_from([1, 3, 8, 20]),
    lam=st.sampled_from([0.003, 0.1, 3.0]),
    width=st.sampled_from([2, 8, 20]),
    count=st.sampled_from([5, 70, 130]),
    form=st.sampled_from([np.asarray, np.float32, sp.csr_array]),
    scale=st.sampled_from([0.1, 1, 10]),
    intercept=st.booleans(),
    stops_early=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_no_bound_is_violated(
    family, route, rank, lam, width, count, form, scale, intercept, stops_early, seed
):
    made = make_case(family, 300, width, rank=2, noise=0.2, extras=True, seed=seed)
    X = (made.X * scale).astype(np.float32).astype(float)
    case = Case(X, made.y, family, lam * scale**2, intercept, False, made.w, made.o)
    sizes = np.random.default_rng(seed).exponential(size=count) + 0.3
    groups = np.random.default_rng(seed).choice(count, 300, p=sizes / sizes.sum())
    fitted = {"coef": case.coef * 0.98, "intercept": case.intercept} if stops_early else {}
    result = dacv.loo(
        form(X), case.y, groups=groups, hessian=route, rank=rank, **fitted, **case.kwargs
    )
    exact = case.without(groups)
    assert_bounded(result, exact)
    assert result.risk_bounds[0] - 1e-8 <= case.risk(exact) <= result.risk_bounds[1] + 1e-8


@pytest.mark.parametrize("route", ["full", "sketch"])
def test_the_bounds_of_small_groups_are_narrower_than_their_steps(route):
    """Infinite bounds would pass the test above."""
    case, groups = make_case(n=600, d=20, rank=4, noise=0.1, lam=0.3), scattered(600, 200)
    result = dacv.loo(case.X, case.y, groups=groups, hessian=route, rank=8, **case.kwargs)
    assert result.n_uncertified == 0
    assert relative_width(result, case, case.without(groups)) < 0.5


@pytest.mark.parametrize("route", ["full", "sketch"])
def test_groups_of_one_row_give_the_result_by_rows(route):
    case = make_case(n=200, d=30)
    options = {"hessian": route, "rank": 8, **case.kwargs}
    by_group = dacv.loo(case.X, case.y, groups=[f"id {n}" for n in range(200)], **options)
    assert_same_result(by_group, by_row := dacv.loo(case.X, case.y, **options), 0)
    assert by_group.risk_se == by_row.risk_se


@pytest.mark.parametrize("route", ["full", "sketch"])
def test_few_groups_and_large_ones_are_refitted(route):
    case = make_case("poisson", 600, 10, extras=True)
    few, uneven = scattered(600, 7), np.maximum(scattered(600, 200), 99)
    for groups, refitted in ((few, few >= 0), (uneven, uneven == 99)):
        result = dacv.loo(case.X, case.y, groups=groups, hessian=route, **case.kwargs)
        exact, (eta,) = case.without(groups), values(result, "eta_loo")
        np.testing.assert_allclose(eta[refitted], exact[refitted], atol=1e-5)
        np.testing.assert_allclose(eta[~refitted], case.block_steps(groups)[~refitted], atol=1e-4)
        assert_bounded(result, exact)
        assert result.risk == pytest.approx(case.risk(eta))
        assert result.risk_se == pytest.approx(case.error_by(groups, eta))


def test_the_standard_error_takes_a_group_for_one_draw():
    rng, groups = np.random.default_rng(0), scattered(2000, 100)
    X = rng.standard_normal((2000, 3))
    case = Case(X, X[:, 0] + 2 * rng.standard_normal(100)[groups], "gaussian", 0.01)
    result = dacv.loo(X, case.y, groups=groups, **case.kwargs)
    assert result.risk_se == pytest.approx(case.error_by(groups, case.without(groups)))
    assert result.risk_se > 3 * dacv.loo(X, case.y, **case.kwargs).risk_se
    assert result.metric("loss").se == pytest.approx(result.risk_se)


@pytest.mark.parametrize("route", ["full", "gram", "sketch"])
def test_refits_the_audit_and_exact_loo_leave_out_whole_groups(route):
    case, groups = make_case("logistic", 300, 60, lam=0.01, extras=True), scattered(300, 100)
    options = {"groups": groups, "hessian": route, "rank": 16, **case.kwargs}
    with pytest.warns(dacv.DacvWarning, match=NO_BETTER_THAN_NULL):
        result = dacv.loo(case.X, case.y, refit=5, audit=20, **options)
    exact, (eta,) = case.without(groups), values(result, "eta_loo")
    assert (len(result.refit_rows), len(result.audit.rows)) == (5 * 3, 20 * 3)
    np.testing.assert_allclose(eta[result.refit_rows], exact[result.refit_rows], atol=1e-6)
    np.testing.assert_allclose(result.audit.eta, exact[result.audit.rows], atol=1e-6)
    assert result.audit.interval[0] <= case.risk(exact) <= result.audit.interval[1]
    rows = [7, 250, 3, 7]
    np.testing.assert_allclose(
        dacv.exact_loo(case.X, case.y, rows, **options), exact[rows], atol=1e-6
    )


@pytest.mark.parametrize(("family", "route"), [("gaussian", "full"), ("logistic", "sketch")])
def test_tuning_follows_the_risk_by_group(family, route):
    made, groups = make_case(family, 400, 40), scattered(400, 80)
    lams = [1e-3, 1e-2, 1e-1, 1, 10]
    path = dacv.tune(made.X, made.y, family=family, groups=groups, lams=lams, hessian=route, rank=8)
    cases = [Case(made.X, made.y, family, lam) for lam in lams]
    truth = np.array([case.risk(case.block_steps(groups)) for case in cases])
    assert (np.abs(path.risks - truth) <= 4 * path.sketch_errors + 1e-9).all()
    assert path.lam == lams[truth.argmin()]


@pytest.mark.parametrize(
    ("order", "form", "on_cluster"),
    [
        ("scattered", np.asarray, False),
        ("sorted", sp.csr_array, False),
        slow("scattered", sp.csr_array, True),
        slow("sorted", np.asarray, True),
    ],
)
def test_streaming_changes_nothing_and_costs_few_passes(order, form, on_cluster, tmp_path, request):
    if on_cluster:
        request.getfixturevalue("client")
    case = make_case("poisson", 900, 30, extras=True)
    groups = scattered(900, 150) if order == "scattered" else np.arange(900) // 6
    options = {"groups": groups, "hessian": "sketch", "rank": 8, **case.kwargs}
    with dask.config.set(scheduler="sync"):
        expected = dacv.loo(form(case.X), case.y, **options)
    store = write_store(
        tmp_path / "x.zarr", form(case.X), (40, 30) if form is np.asarray else (900,)
    )
    with dask.config.set({"dacv.keep": False, "dacv.band-size": "16 KiB"}):
        result = dacv.loo(store, case.y, **options)
    assert_same_result(result, expected, 1e-6)
    assert result.passes <= expected.passes + 6


def test_the_copy_by_group_goes_where_scratch_says(tmp_path, small_bands, monkeypatch):
    case, folders, fetch = make_case("poisson", 900, 30), set(), regrouped.from_copy
    store = write_store(tmp_path / "x.zarr", case.X, (40, 30), y=case.y)
    monkeypatch.setattr(regrouped, "from_copy", lambda at, rows: folders.add(at) or fetch(at, rows))
    options = {"groups": scattered(900, 150), **case.kwargs}
    with dask.config.set({"dacv.keep": False, "scheduler": "sync"}):
        result = dacv.loo(store, scratch=tmp_path / "new", **options)
        with pytest.raises(dacv.RunError, match="scratch="):
            dacv.loo(store, scratch=store / "zarr.json", **options)
    assert [Path(folder).parent for folder in folders] == [tmp_path / "new"]
    assert not any((tmp_path / "new").iterdir())
    assert_same_result(result, dacv.loo(case.X, case.y, **options), 1e-6)


def test_a_gaussian_model_agrees_with_refits_on_the_cages_of_mice(real_data):
    mice = np.load(real_data / "mice.npz")
    X, y, cages = mice["X"] - mice["X"].mean(axis=0), mice["y"], mice["cage"]
    result = dacv.loo(X, y, family="gaussian", lam=4.6, groups=cages)
    kernel, (eta,) = X @ X.T, values(result, "eta_loo")
    for cage in np.unique(cages)[::75]:
        held, rest = cages == cage, cages != cage
        system = np.pad(
            kernel[rest][:, rest] + 4.6 * len(y) * np.eye(rest.sum()), (0, 1), constant_values=1
        )
        system[-1, -1] = 0
        *dual, intercept = np.linalg.solve(system, np.append(y[rest], 0))
        np.testing.assert_allclose(eta[held], kernel[held][:, rest] @ dual + intercept, atol=1e-10)
    assert result.risk > 1.05 * dacv.loo(X, y, family="gaussian", lam=4.6).risk


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_patients_of_parkinsons_agree_with_refits(family, real_data):
    pandas = pytest.importorskip("pandas")
    path = real_data / "parkinsons_updrs.tsv"
    frame = pandas.read_csv(path, sep="\t")
    X = frame.drop(columns=["subject#", "motor_UPDRS", "total_UPDRS"]).to_numpy(float)
    case = Case(X, frame["total_UPDRS"].to_numpy(), family, 1e-3, standardize=True)
    result = dacv.loo(path, "total_UPDRS", groups="subject#", drop="motor_UPDRS", **case.kwargs)
    exact = case.without(frame["subject#"].to_numpy())
    np.testing.assert_allclose(*values(result, "eta_loo"), exact, atol=1e-7)
    np.testing.assert_allclose(*values(result, "loss"), loss(family, exact, case.y), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [None, *range(59)]}, "groups is missing at row 0"),
        ({"groups": ["a"] * 60}, "in one group"),
        ({"groups": np.arange(60) % 4, "folds": 5}, "more folds than groups: 5 against 4"),
        ({"groups": np.minimum(np.arange(60) // 10, 3)}, "Without group 3 .* the positive class"),
        ({"groups": np.arange(60) % 4, "approx": "ij"}, "jackknife is for single rows"),
        ({"groups": np.arange(60) % 4, "time": np.arange(60), "folds": 2}, "Give one of them"),
    ],
)
def test_groups_that_cannot_be_left_out_are_refused(options, message):
    X = np.random.default_rng(0).standard_normal((60, 2))
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(X, np.arange(60) >= 50, family="logistic", lam=0.1, **options)


def with_dummies(family, lam):
    """Every group but one has a column to itself."""
    rng, groups = np.random.default_rng(0), scattered(1400, 70)
    X = np.column_stack([rng.standard_normal((1400, 3)), np.eye(70)[groups, 1:]])
    y = draw_response(rng, family, 1 + X[:, 0] / 2 + rng.standard_normal(70)[groups] / 2)
    return Case(X.astype(np.float32).astype(float), y, family, lam), groups


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("lam", [1e-7, 1e-10])
def test_groups_with_their_own_columns_do_not_magnify_float32(family, lam):
    case, groups = with_dummies(family, lam)
    result = dacv.loo(np.float32(case.X), case.y, groups=groups, **case.kwargs)
    assert result.risk == pytest.approx(case.risk(case.block_steps(groups)), rel=1e-3)


@tolerates(NO_BETTER_THAN_NULL)
def test_groups_with_their_own_columns_need_a_penalty_and_a_fine_fit():
    case, groups = with_dummies("gaussian", 0)
    with pytest.warns(dacv.DacvWarning) as caught:
        dacv.loo(case.X, case.y, groups=groups, **case.kwargs)
    assert any("a column to itself" in str(each.message) for each in caught)
    case, groups = with_dummies("gaussian", 1e-6)
    rough = {"coef": case.coef.round(3), "intercept": case.intercept}
    with pytest.warns(dacv.ConvergenceWarning, match="magnifies the fit's own error"):
        dacv.loo(case.X, case.y, groups=groups, **rough, **case.kwargs)


def test_an_audit_allows_for_errors_of_the_sketch_that_it_did_not_draw():
    rng, groups = np.random.default_rng(0), scattered(900, 100)
    X = np.column_stack([rng.standard_normal((900, 10)), np.eye(100)[groups]])
    y = draw_response(rng, "poisson", X[:, 0] / 2 + rng.standard_normal(100)[groups])
    case = Case(X, y, "poisson", 3e-3)
    truth, options = case.risk(case.without(groups)), {"hessian": "sketch", "rank": 12, "audit": 30}
    for seed in range(8):
        result = dacv.loo(X, y, groups=groups, seed=seed, **options, **case.kwargs)
        assert result.audit.interval[0] <= truth <= result.audit.interval[1]
        assert np.ptp(result.audit.interval) > 4 * result.sketch_error


def test_a_group_whose_step_is_most_of_the_risk_draws_a_warning():
    case, groups = make_case("poisson", 800, 3), scattered(800, 80)
    y = np.where(groups == 0, 300, case.y)
    with pytest.warns(dacv.DacvWarning, match="One group holds"):
        dacv.loo(case.X, y, family="poisson", lam=0.01, groups=groups)


def test_the_parts_of_a_step_on_a_sketch_are_those_of_dense_algebra():
    """Probes would make up for a wrong tail in the estimate, but the interval rests on it too."""
    rng = np.random.default_rng(0)
    U, S, d1, d2 = rng.normal(size=(4, 3)) / 4, rng.normal(size=(4, 9)), *rng.random((2, 4))
    forms = SimpleNamespace(
        factored=lambda X, d2: ({}, U), residual_products=lambda X, U, amounts: amounts @ S @ S.T
    )
    band = Band(S, np.arange(4), d1, d2, np.zeros(4), lead=np.arange(4) == 0)
    parts = _GroupForms(forms, 3)(S, band, d1, d2)
    A = np.linalg.inv(np.eye(4) - U @ U.T * d2)
    np.testing.assert_allclose(parts["head_step"], A @ U @ U.T @ d1)
    np.testing.assert_allclose(parts["tail_step"], A @ S @ S.T @ A.T @ d1)
