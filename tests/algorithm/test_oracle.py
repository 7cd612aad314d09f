"""Estimates against dense algebra, brute-force refits and scikit-learn."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, PoissonRegressor, RidgeCV

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_matches
from tests.support.oracle import FAMILIES, Case, make_case
from tests.support.pairs import all_pairs


@tolerates(NO_BETTER_THAN_NULL)
@all_pairs(
    family=FAMILIES, fit_intercept=[True, False], standardize=[True, False], approx=["ns", "ij"]
)
def test_full_equals_the_oracle(family, fit_intercept, standardize, approx):
    case = make_case(family, extras=True, fit_intercept=fit_intercept, standardize=standardize)
    assert_matches(
        dacv.loo(case.X, case.y, hessian="full", approx=approx, **case.kwargs), case, approx
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_full_needs_no_penalty(family):
    case = make_case(family, n=150, d=5, lam=0.0, extras=True)
    assert_matches(dacv.loo(case.X, case.y, **case.kwargs), case)


@all_pairs(
    hessian=["sketch", "nystrom"],
    family=["gaussian", "logistic", "poisson"],
    fit_intercept=[True, False],
    form=[np.asarray, sp.csr_array],
    rank=[7, 20],
)
def test_sketches_are_exact_from_the_rank_of_x(hessian, family, fit_intercept, form, rank):
    case = make_case(family, n=120, d=60, rank=7, extras=True, fit_intercept=fit_intercept)
    result = dacv.loo(form(case.X), case.y, hessian=hessian, rank=rank, **case.kwargs)
    assert (result.hessian, result.rank) == (hessian, rank)
    assert_matches(result, case)


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("density", [0.03, 0.3])
@pytest.mark.parametrize("hessian", ["full", "sketch"])
def test_sparse_x_is_centred_and_scaled_implicitly(density, hessian):
    X = sp.random_array((200, 40), density=density, format="csr", rng=0)
    y = np.random.default_rng(0).poisson(2, 200)
    case = Case(X.toarray(), y, "poisson", 0.1, standardize=True)
    assert_matches(dacv.loo(X, y, hessian=hessian, **case.kwargs), case)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_gaussian_newton_step_is_exact_leave_one_out(fit_intercept):
    case = make_case("gaussian", extras=True, fit_intercept=fit_intercept)
    result = dacv.loo(case.X, case.y, **case.kwargs)
    assert_allclose(result.eta_loo, case.exact(), atol=1e-9)
    assert_allclose(result.risk_bounds, result.risk, rtol=1e-8)


def test_gaussian_equals_ridgecv():
    case = make_case("gaussian")
    ridge = RidgeCV([case.lam * len(case.y)], store_cv_results=True).fit(case.X, case.y)
    result = dacv.loo(case.X, case.y, **case.kwargs)
    losses = ridge.cv_results_[:, 0]
    assert_allclose(result.loss, losses, atol=1e-9)
    assert result.risk_se == pytest.approx(losses.std(ddof=1) / len(losses) ** 0.5)


def test_lam_is_scikit_learns_penalty():
    case = make_case("logistic")
    model = LogisticRegression(C=1 / (case.lam * len(case.y)), tol=1e-12).fit(case.X, case.y)
    assert_allclose(dacv.loo(case.X, case.y, **case.kwargs).coef, model.coef_[0], atol=1e-6)
    case = make_case("poisson")
    model = PoissonRegressor(alpha=case.lam, tol=1e-12).fit(case.X, case.y)
    assert_allclose(dacv.loo(case.X, case.y, **case.kwargs).coef, model.coef_, atol=1e-6)


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("hessian", ["full", "sketch", "nystrom", "gram"])
def test_coefficients_from_elsewhere_are_used_as_they_are(hessian):
    case = make_case(extras=True, standardize=True)
    fit = {"coef": case.coef, "intercept": case.intercept}
    result = dacv.loo(case.X, case.y, hessian=hessian, **fit, **case.kwargs)
    assert (result.coef == case.coef).all()
    assert_matches(result, case)


def test_nystrom_is_algorithm_2():
    case = make_case("poisson", n=90, d=40, rank=10, noise=0.3, lam=0.5, fit_intercept=False)
    X, alpha, d2 = case.X, case.lam * 90, np.exp(case.eta)
    B = X.T @ (X * d2[:, None])
    gaussian = np.random.default_rng(3).standard_normal((40, 12))
    omega = np.linalg.qr(X.T @ X @ gaussian / (np.diag(B) + alpha)[:, None])[0]
    M = B @ omega
    H = M @ np.linalg.solve(omega.T @ M, M.T) + alpha * np.eye(40)
    norms = (X**2).sum(axis=1)
    q = np.minimum(np.einsum("ij,ji->i", X, np.linalg.solve(H, X.T)), norms / (alpha + d2 * norms))
    options = {"hessian": "nystrom", "rank": 12, "seed": 3, "coef": case.coef}
    result = dacv.loo(X, case.y, **options, **case.kwargs)
    assert_allclose(result.eta_loo, case.eta + (d2 - case.y) * q / (1 - d2 * q), atol=1e-8)


def test_float32_agrees_to_its_own_precision():
    case = make_case(n=300, d=40, rank=10)
    for hessian in ("full", "sketch"):
        result = dacv.loo(case.X.astype(np.float32), case.y, hessian=hessian, **case.kwargs)
        assert_matches(result, case, atol=2e-4)


def test_whole_weights_fit_as_repeated_rows_do():
    case = make_case("poisson")
    counts = np.random.default_rng(0).integers(0, 4, len(case.y))
    options = case.kwargs | {"standardize": True}
    weighted = dacv.loo(case.X, case.y, **options | {"sample_weight": counts})
    with pytest.warns(dacv.DacvWarning, match="exact copies"):
        repeated = dacv.loo(case.X.repeat(counts, axis=0), case.y.repeat(counts), **options)
    assert_allclose(weighted.coef, repeated.coef, atol=1e-9)
    assert weighted.train_risk == pytest.approx(repeated.train_risk)


def test_long_parts_equal_the_closed_form_of_ridge_regression():
    case = make_case("gaussian", n=70_000, d=3, fit_intercept=False)
    X, y, alpha = case.X, case.y, case.lam * 70_000
    solved = np.linalg.solve(X.T @ X + alpha * np.eye(3), X.T)
    residual = (y - X @ (solved @ y)) / (1 - np.einsum("ij,ji->i", X, solved))
    result = dacv.loo(X, y, **case.kwargs)
    assert_allclose(result.eta_loo, y - residual, atol=1e-10)
    assert_allclose([result.risk, *result.risk_bounds], np.mean(residual**2), rtol=1e-8)
