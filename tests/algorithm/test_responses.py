"""Several responses at once, against one at a time and against scikit-learn."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import RidgeCV

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, ROUGH_SKETCH, tolerates
from tests.support.checks import assert_bounded, values
from tests.support.inputs import scattered
from tests.support.oracle import Case, make_case
from tests.support.pairs import all_pairs

LEFT_OUT = {
    "rows": ({}, np.arange(240)),
    "groups": ({"groups": scattered(240, 80)}, scattered(240, 80)),
    "few groups": ({"groups": scattered(240, 5)}, scattered(240, 5)),
}


def responses(lams=(0.05, 0.05, 0.05), **kwargs):
    """With signals of different strengths, so that they want different penalties."""
    made, rng = (
        make_case("gaussian", 240, 30, rank=6, noise=0.5, extras=True),
        np.random.default_rng(1),
    )
    Y = (
        made.X @ rng.standard_normal((30, 3)) * [1, 0.1, 0.02]
        + rng.standard_normal((240, 3))
        + [5, 0, -2]
    )
    cases = [
        Case(made.X, y, "gaussian", lam, sample_weight=made.w, offset=made.o, **kwargs)
        for y, lam in zip(Y.T, lams, strict=True)
    ]
    return Y, cases


@tolerates(ROUGH_SKETCH, NO_BETTER_THAN_NULL)
@all_pairs(
    route=["full", "gram", "sketch", "nystrom"],
    kind=LEFT_OUT,
    form=[np.asarray, sp.csr_array],
    intercept=[True, False],
)
def test_each_response_gets_what_it_would_alone(route, kind, form, intercept, small_bands):
    (Y, cases), (options, sets) = responses(fit_intercept=intercept), LEFT_OUT[kind]
    result = dacv.loo(form(cases[0].X), Y, hessian=route, rank=12, **options, **cases[0].kwargs)
    exact = np.column_stack([case.without(sets) for case in cases])
    risks = [case.risk(eta) for case, eta in zip(cases, exact.T, strict=True)]
    np.testing.assert_allclose(result.coef, [case.coef for case in cases], atol=1e-3)
    assert_bounded(result, exact)
    assert result.risk == pytest.approx(np.mean(result.target_risks))
    assert abs(result.risk - np.mean(risks)) <= 3 * result.sketch_error + 1e-4 * result.risk
    if route in ("full", "gram"):
        np.testing.assert_allclose(*values(result, "eta_loo"), exact, atol=1e-8)
        np.testing.assert_allclose(result.target_risks, risks)


def test_a_sketch_is_refitted_and_audited():
    Y, cases = responses()
    options = {"hessian": "sketch", "rank": 4, **cases[0].kwargs}
    result = dacv.loo(cases[0].X, Y, refit=3, audit=16, **options)
    exact = np.column_stack([case.exact() for case in cases])
    np.testing.assert_allclose(result.audit.eta, exact[result.audit.rows], atol=1e-5)
    np.testing.assert_allclose(
        dacv.exact_loo(cases[0].X, Y, [9, 2], **options), exact[[9, 2]], atol=1e-5
    )
    risk = np.mean([case.risk(eta) for case, eta in zip(cases, exact.T, strict=True)])
    assert result.audit.interval[0] <= risk <= result.audit.interval[1]


@pytest.mark.parametrize("route", ["full", "gram", "sketch"])
@pytest.mark.parametrize("kind", LEFT_OUT)
def test_each_response_can_have_its_own_penalty(route, kind):
    (Y, cases), (options, sets) = responses(), LEFT_OUT[kind]
    kwargs = {name: value for name, value in cases[0].kwargs.items() if name != "lam"}
    path = dacv.tune(cases[0].X, Y, per_target=True, hessian=route, **options, **kwargs)
    assert path.lam[0] < path.lam[1] < path.lam[2]
    cases = responses(path.lam)[1]
    exact = np.column_stack([case.without(sets) for case in cases])
    np.testing.assert_allclose(*values(path.best, "eta_loo"), exact, atol=1e-4)
    np.testing.assert_allclose(path.best.coef, [case.coef for case in cases], atol=1e-4)
    np.testing.assert_allclose(path.best.target_risks, path.target_risks.min(axis=0), rtol=1e-4)
    assert_bounded(path.best, exact)


def assert_matches_ridge_cv(X, Y, lams):
    path = dacv.tune(X, Y, family="gaussian", lams=lams, per_target=True)
    model = RidgeCV(lams * len(X), alpha_per_target=True).fit(X, Y)
    np.testing.assert_allclose(path.lam * len(X), model.alpha_)
    np.testing.assert_allclose(path.best.target_risks, -model.best_score_, rtol=1e-8)
    np.testing.assert_allclose(path.target_risks.min(axis=0), -model.best_score_, rtol=1e-7)
    np.testing.assert_allclose(path.best.coef, model.coef_, atol=1e-9)
    np.testing.assert_allclose(path.best.intercept, model.intercept_, atol=1e-9)


def test_many_penalties_are_mixed_from_few_and_still_match_ridge_cv():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((700, 300))
    Y = X @ rng.standard_normal((300, 30)) * np.logspace(-2.5, 0, 30) + rng.standard_normal(
        (700, 30)
    )
    assert_matches_ridge_cv(X, Y, np.logspace(-4, 3, 20))


def test_yeast_matches_ridge_cv(real_data):
    yeast = np.load(real_data / "yeast.npz")
    assert_matches_ridge_cv(
        yeast["X"].astype(float), yeast["y"].astype(float), np.logspace(-4, 2, 25)
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_small_response_is_solved_as_finely_as_a_large_one(dtype):
    rng, scales = np.random.default_rng(0), np.array([1e-6, 1, 1e6])
    X = (rng.standard_normal((300, 40)) * np.logspace(0, -2, 40)).astype(dtype)
    Y = X @ rng.standard_normal((40, 3)) + 0.3 * rng.standard_normal((300, 3))
    options = {"family": "gaussian", "lam": 1e-4, "folds": 4}
    exact = dacv.loo(X, Y, hessian="full", **options)
    result = dacv.loo(X, Y * scales, hessian="sketch", rank=8, **options)
    for found, expected in zip(
        *(values(r, "eta", "eta_loo") for r in (result, exact)), strict=True
    ):
        np.testing.assert_allclose(found / scales, expected, atol=1e-3)


def test_the_search_goes_on_for_a_small_response_of_small_columns():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 6))
    Y = (X[:, [0, 3]] + rng.standard_normal((300, 2)) * [1, 0.1]) * [1e3, 1]
    path = dacv.tune(X * np.repeat([100, 1e-4], 3), Y, family="gaussian", per_target=True)
    assert path.best.target_risks[1] < 0.02


def test_penalties_by_response_keep_the_warning_of_an_undetermined_training_set():
    rng, time = np.random.default_rng(0), np.arange(200)
    X = np.column_stack([rng.standard_normal((200, 3)), time > 190])
    Y = X[:, :2] + 0.1 * rng.standard_normal((200, 2))
    with pytest.warns(dacv.DacvWarning, match="does not determine"):
        dacv.tune(X, Y, family="gaussian", lams=[0, 100], per_target=True, time=time, folds=4)


@tolerates(NO_BETTER_THAN_NULL)
def test_exact_refits_are_not_blamed_for_a_row_of_leverage_one():
    rng, time = np.random.default_rng(0), np.arange(200)
    X = np.column_stack([rng.standard_normal((200, 3)), time == 0])
    X, y = np.column_stack([X, X[:, 0]]), rng.standard_normal(200)
    options = {"family": "gaussian", "lam": 1e-9, "standardize": True}
    assert not dacv.loo(X, y + X[:, 0], time=time, folds=4, **options).warnings
    with pytest.warns(dacv.DacvWarning, match="ill-conditioned(?!.*(standardize|group))"):
        dacv.loo(X, y, **options)


def test_probes_of_groups_do_not_ruin_a_small_response():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 40)) * np.logspace(0, -2, 40)
    Y = X @ rng.standard_normal((40, 3)) * [3, 1, 0.3] + 0.3 * rng.standard_normal((300, 3))
    options = {"family": "gaussian", "lam": 1e-4, "groups": np.arange(300) // 2}
    exact = dacv.loo(X, Y * [1e-6, 1, 1e6], **options)
    result = dacv.loo(X, Y * [1e-6, 1, 1e6], hessian="sketch", rank=8, **options)
    np.testing.assert_allclose(result.target_risks, exact.target_risks, rtol=0.03)
