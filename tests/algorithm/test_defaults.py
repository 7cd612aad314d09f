"""Calls with no settings, on the kinds of data that are hard for them."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeCV

import dacv
from benchmarks.exact_path import ExactPath
from dacv._algorithm.hessians import sketch
from tests.support.cautions import (
    NO_BETTER_THAN_NULL,
    NOT_THE_OPTIMUM,
    ROUGH_SKETCH,
    SMALLEST_LAM,
    tolerates,
)
from tests.support.draws import slow
from tests.support.oracle import Case, make_case


def claims_with_an_identifier(n=1000):
    rng = np.random.default_rng(1)
    real, years = rng.standard_normal((n, 4)), rng.uniform(0.1, 1, n)
    y = rng.poisson(years * np.exp(-1.2 + real @ np.full(4, 0.3)))
    X = sp.hstack([sp.csr_array(real), sp.eye(n)], format="csr")
    return X, y, {"family": "poisson", "standardize": True, "offset": np.log(years)}


def test_an_identifier_fools_no_point_of_the_curve():
    X, y, model = claims_with_an_identifier()
    path, exact = dacv.tune(X, y, hessian="sketch", **model), ExactPath(X, y, **model)
    truth = np.array([exact.at(lam).risk for lam in path.lams[::-1]])[::-1]
    assert (np.abs(path.risks - truth) <= 3 * path.sketch_errors + path.risk_ses / 20).all()
    assert exact.at(path.lam).risk - truth.min() <= path.best.risk_se / 5


@pytest.mark.parametrize("checks", [{}, {"refit": 8}, {"refit": "auto", "audit": "auto"}])
def test_the_curve_and_the_best_result_agree_and_effort_goes_to_contenders(checks):
    case = make_case(n=700, d=500, rank=150, noise=0.3)
    lams = np.logspace(-3, 1, 5)  # the first is far from the best, and slow to estimate well
    path = dacv.tune(case.X, case.y, family="logistic", lams=lams, hessian="sketch", **checks)
    best = np.argmin(path.risks)
    assert (path.lams[best], path.risks[best]) == (path.lam, path.best.risk)
    assert path.sketch_errors[best] == path.best.sketch_error <= path.best.risk_se / 5
    assert path.sketch_errors[0] > path.risk_ses[0] / 5
    assert "sketch error" in path.summary()


def test_a_fit_that_did_not_converge_cannot_win_and_ends_the_search():
    case = make_case(n=300, d=200, rank=100, noise=0.05, seed=3)
    y = case.X[:, 0] > 0
    with pytest.warns(dacv.DacvWarning) as caught:
        path = dacv.tune(case.X, y, family="logistic", hessian="sketch", rank=4, max_iter=12)
    assert path.best.converged
    assert path.risks.min() < path.best.risk
    assert any("could not be chosen" in str(warning.message) for warning in caught)
    assert "did not converge." in path.summary().partition("The search stopped")[2]


def test_the_search_says_whether_the_curve_rose_or_went_flat(tmp_path):
    wide = make_case(n=100, d=80)
    assert "had risen" in dacv.tune(wide.X, wide.y, family="logistic").summary()
    tall = make_case("gaussian", n=5000, d=3)
    path = dacv.tune(tall.X, 30 * tall.eta + tall.y, family="gaussian", output=tmp_path / "t.zarr")
    assert path.lams[0] > 1e-9
    assert "gone flat" in dacv.load(tmp_path / "t.zarr").summary()
    assert path.to_dict()["stopped"] == "flat"


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
@pytest.mark.parametrize("hessian", ["full", "sketch"])
def test_the_search_goes_on_past_a_plateau_to_columns_in_small_units(family, hessian):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 160))
    y = X[:, 0] + 3 * X[:, -1] + rng.logistic(size=2000)
    y = y > 0 if family == "logistic" else y
    X[:, 5:] *= 1e-5
    path = dacv.tune(X, y, family=family, hessian=hessian)
    assert path.best.risk < 0.7 * path.risks[np.searchsorted(path.lams, 1e-4)]


def collinear_counts():
    """Nearly dependent columns, whose differences float32 products cannot resolve."""
    rng = np.random.default_rng(0)
    base = rng.lognormal(size=(3000, 8))
    X = np.hstack(
        [base, base @ rng.standard_normal((8, 8)) + 1e-3 * rng.standard_normal((3000, 8))]
    )
    return X.astype("f4"), rng.poisson(np.exp(np.tanh(base[:, 0] - base[:, 1])))


@pytest.mark.parametrize("route", [{}, {"hessian": "sketch", "rank": 12}])
def test_a_fit_leaves_float32_as_soon_as_it_stalls(route):
    X, y = collinear_counts()
    options = {"family": "poisson", "lam": 1e-9, "standardize": True} | route
    single, double = dacv.loo(X, y, **options), dacv.loo(X.astype("f8"), y, **options)
    assert single.converged
    assert single.passes <= double.passes + 10
    assert_allclose(single.eta, double.eta, atol=1e-3)


def test_tuning_a_real_float32_table_takes_few_passes(real_data):
    blog = np.load(real_data / "blogfeedback.npz")
    path = dacv.tune(blog["X"].astype("f4"), blog["y"], family="poisson", standardize=True)
    assert path.best.converged
    assert path.passes <= 120


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(300, 40), (60, 400)])
def test_a_ridge_path_takes_the_same_passes_for_any_number_of_penalties(shape, form):
    case = make_case("gaussian", *shape, rank=15, noise=0.3)
    lams = np.logspace(-3, 2, 40)
    path = dacv.tune(form(case.X), case.y, family="gaussian", lams=lams)
    peer = RidgeCV(lams * len(case.y), store_cv_results=True).fit(case.X, case.y)
    assert_allclose(path.risks, peer.cv_results_.mean(axis=0), rtol=1e-8)
    assert_allclose(path.best.coef, peer.coef_, atol=1e-9)
    assert path.passes == (5 if path.best.hessian == "full" else 3)
    assert dacv.tune(case.X, case.y, family="gaussian").passes == path.passes
    exact = Case(case.X, case.y, "gaussian", path.lam).exact()
    assert (path.best.eta_lower <= exact).all()
    assert (exact <= path.best.eta_upper).all()


def test_a_ridge_path_on_lopsided_columns_is_as_exact_as_single_runs():
    case = make_case("gaussian", 200, 8)
    X, lams = case.X * np.logspace(-5, 5, 8), np.logspace(-12, 8, 6)
    with pytest.warns(dacv.DacvWarning, match=SMALLEST_LAM):
        path = dacv.tune(X, case.y, family="gaussian", lams=lams)
    exact = [Case(X, case.y, "gaussian", lam) for lam in lams]
    assert_allclose(path.risks, [c.risk(c.approximate()[0]) for c in exact], rtol=1e-7)


def test_one_sketch_serves_a_whole_ridge_path(monkeypatch):
    case, built, measure = (
        make_case("gaussian", 500, 300, rank=40, noise=0.3),
        [],
        sketch.measure_curvature,
    )
    monkeypatch.setattr(
        sketch, "measure_curvature", lambda *a, **k: built.append(1) or measure(*a, **k)
    )
    dacv.tune(
        case.X, case.y, family="gaussian", lams=np.logspace(-2, 2, 9), hessian="sketch", rank=50
    )
    assert len(built) == 2  # from random columns, and from their product


def test_auto_refits_the_few_rows_that_keep_the_risk_from_being_certified():
    case = make_case("poisson", 1500, 6)
    X = case.X.copy()
    X[:3] *= 5
    options = {"family": "poisson", "lam": 0.01}
    plain, auto = (dacv.loo(X, case.y, refit=refit, **options) for refit in (0, "auto"))
    assert "Not certified" in plain.summary()
    assert "Certified" in auto.summary()
    assert 0 < len(auto.refit_rows) <= 32
    assert auto.passes <= 3 * plain.passes
    exact = Case(X, case.y, "poisson", 0.01).exact(auto.refit_rows)
    assert_allclose(np.asarray(auto.eta_loo)[auto.refit_rows], exact, atol=1e-6)


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("shape", [(2000, 5), (300, 280)])
def test_auto_refits_nothing_where_it_is_needless_or_would_not_be_enough(shape):
    case = make_case("logistic", *shape)
    plain, auto = (dacv.loo(case.X, case.y, refit=r, **case.kwargs) for r in (0, "auto"))
    assert (len(auto.refit_rows), auto.passes) == (0, plain.passes)


def test_the_summary_leads_with_what_is_known():
    case = make_case("poisson", n=60, d=50, lam=0.2)
    text = dacv.loo(case.X, case.y, audit="auto", **case.kwargs).summary()
    labels = [line.split()[0] for line in text.splitlines()[1:5]]
    assert labels == ["risk", "audited", "audit", "bounds"]
    assert "confirmed by audit" in text.splitlines()[1]
    assert "infinity" not in text


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("hessian", ["full", "sketch"])
@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.slow
def test_the_default_audit_of_larger_data_is_short_and_its_refits_are_good_enough(family, hessian):
    case = make_case(family, n=2500, d=450, rank=200, noise=0.2, lam=0.003, extras=True)
    plain = dacv.loo(case.X, case.y, hessian=hessian, **case.kwargs)
    result = dacv.loo(case.X, case.y, hessian=hessian, audit="auto", **case.kwargs)
    assert "Confirmed by audit" in result.summary()
    assert len(result.audit.rows) == 16
    assert result.passes <= 1.5 * plain.passes
    exact = dacv.exact_loo(case.X, case.y, result.audit.rows, **case.kwargs)
    moves = exact - case.eta[result.audit.rows]
    assert np.median(np.abs(result.audit.eta - exact) / np.abs(moves)) < 0.01


@tolerates(NO_BETTER_THAN_NULL)
def test_a_bias_that_does_not_matter_is_not_called_one():
    case = make_case("logistic", n=80, d=70, lam=0.02)
    result = dacv.loo(case.X, case.y, audit=80, **case.kwargs)
    assert not result.audit.interval[0] <= result.risk <= result.audit.interval[1]
    assert "Confirmed by audit" in result.summary()


def test_tuning_ends_when_contenders_are_more_than_can_be_kept():
    case = make_case("gaussian", 400, 300)
    X = np.column_stack([case.X, np.zeros(400)])
    path = dacv.tune(X, case.y, family="gaussian", hessian="nystrom")
    assert path.best.risk == pytest.approx(
        dacv.tune(X, case.y, family="gaussian").best.risk, rel=0.03
    )


@cache
def holds_the_exact_risk(flaw, seed):
    case = make_case("poisson", 150, 60, lam=0.02, extras=True)
    shrunk = {"coef": 0.9 * case.coef, "intercept": case.intercept}
    options = {
        "low rank": {"hessian": "nystrom", "rank": 30},
        "jackknife": {"approx": "ij"},
        "shrunk": {"hessian": "sketch", "rank": 8, **shrunk},
    }[flaw]
    audit = dacv.loo(case.X, case.y, audit="auto", seed=seed, **options, **case.kwargs).audit
    return audit.interval[0] <= case.risk(case.exact()) <= audit.interval[1]


@tolerates(ROUGH_SKETCH, NOT_THE_OPTIMUM, NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("count", [5, slow(30)])
@pytest.mark.parametrize("flaw", ["low rank", "jackknife", "shrunk"])
def test_the_audit_holds_when_the_estimate_is_poor(flaw, count):
    assert sum(holds_the_exact_risk(flaw, seed) for seed in range(count)) >= int(0.9 * count)
