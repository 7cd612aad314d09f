"""Exact refits, and the audit that is built on them."""

from functools import cache

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, NOT_THE_OPTIMUM, tolerates
from tests.support.checks import assert_bounded, relative_width
from tests.support.draws import slow
from tests.support.inputs import Counted
from tests.support.oracle import FAMILIES, Case, loss, make_case
from tests.support.pairs import all_pairs


@all_pairs(
    family=FAMILIES, hessian=["full", "sketch", "nystrom", "gram"], fit_intercept=[True, False]
)
def test_exact_loo_equals_brute_force(family, hessian, fit_intercept):
    case = make_case(family, 40, 32, lam=0.01, extras=True, fit_intercept=fit_intercept)
    eta = dacv.exact_loo(case.X, case.y, range(40), hessian=hessian, rank=5, **case.kwargs)
    assert_allclose(eta, case.exact(), rtol=0, atol=1e-6)


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_exact_loo_keeps_the_order_of_rows_and_ignores_float32_and_the_start(form):
    base = make_case("poisson")
    case = Case(base.X.astype("f4"), base.y, "poisson", 0.05, standardize=True)
    rows, start = [70, 3, -1, 3], {"coef": case.coef / 2, "intercept": 0}
    eta = dacv.exact_loo(form(case.X), case.y, rows, **start, **case.kwargs)
    assert_allclose(eta, case.exact(np.array(rows) % 80), rtol=0, atol=1e-6)


@pytest.mark.parametrize("rows", [[80], [0.5], [[1]], None])
def test_bad_rows_are_refused(rows):
    case = make_case()
    with pytest.raises(dacv.InputError, match="row"):
        dacv.exact_loo(case.X, case.y, rows, **case.kwargs)


@pytest.mark.parametrize("hessian", ["full", "sketch"])
def test_64_rows_take_few_more_passes_than_one(hessian):
    case, passes = make_case(n=600, d=200, rank=40, noise=0.3, lam=0.02), []
    for rows in ([7], range(64)):
        X = Counted(case.X)
        with dask.config.set({"dacv.keep": False}):
            dacv.exact_loo(X.dask(), case.y, rows, hessian=hessian, rank=50, **case.kwargs)
        passes.append(X.passes)
    assert passes[1] <= 1.5 * passes[0]


def test_a_fold_with_no_optimum_warns():
    X, y = make_case().X, np.arange(80) == 4
    with pytest.warns(dacv.DacvWarning) as caught:
        dacv.exact_loo(X, y, [4], family="logistic", lam=1.0, max_iter=30)
    assert "only one row" in str(caught[0].message)
    assert "without row 4" in str(caught[-1].message)


@pytest.mark.usefixtures("small_bands")
def test_refit_replaces_the_rows_that_widen_the_bounds_most():
    case = make_case("poisson", 200, 10, fit_intercept=False)
    plain, refitted = (dacv.loo(case.X, case.y, refit=m, **case.kwargs) for m in (0, 6))
    ends = [np.asarray(plain.eta_lower), np.asarray(plain.eta_upper)]
    grid = np.linspace(*ends, 2001)

    rows = np.sort(np.argsort(-np.ptp(loss("poisson", grid, case.y), axis=0))[:6])
    np.testing.assert_array_equal(refitted.refit_rows, rows)
    exact, lower, upper = (
        case.exact(rows),
        np.asarray(refitted.eta_lower),
        np.asarray(refitted.eta_upper),
    )
    assert_allclose(np.asarray(refitted.eta_loo)[rows], exact, atol=1e-6)
    assert ((lower[rows] <= exact) & (exact <= upper[rows]) & ((upper - lower)[rows] < 1e-6)).all()
    assert np.ptp(refitted.risk_bounds) < np.ptp(plain.risk_bounds) / 2
    assert refitted.risk == pytest.approx(float(refitted.loss.mean()))


@cache
def audit_of_a_random_problem(seed):
    """Whether its interval holds the exact risk, and its width in standard errors."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(50, 90))
    case = make_case(
        FAMILIES[1 + seed % 5],
        n,
        int(n * rng.choice([0.1, 0.4, 0.9, 1.1])),
        lam=float(rng.choice([0.01, 0.1, 1])),
        extras=seed % 3 == 0,
        fit_intercept=seed % 4 > 0,
        seed=seed,
    )
    route = {"hessian": "sketch", "rank": 10} if seed % 7 == 0 else {}
    result = dacv.loo(case.X, case.y, audit=24, seed=seed, **route, **case.kwargs)
    low, high = result.audit.interval
    return low <= case.risk(case.exact()) <= high, (high - low) / result.risk_se


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("count", [40, slow(200)])
def test_the_audit_covers_the_exact_risk(count):
    covered, widths = zip(*map(audit_of_a_random_problem, range(count)), strict=True)
    assert np.mean(covered) >= 0.95
    assert np.median(widths) < 0.5


def test_the_audit_corrects_a_biased_estimate():
    case = make_case("poisson", 150, 60, lam=0.02)
    exact = case.risk(case.exact())
    results = [
        dacv.loo(case.X, case.y, approx="ij", audit=32, seed=s, **case.kwargs) for s in range(20)
    ]
    errors = np.array([result.audit.risk for result in results]) - exact
    assert abs(errors.mean()) < 3 * errors.std() / 20**0.5 < (exact - results[0].risk) / 2
    assert "Biased" in results[0].summary()


@tolerates(NO_BETTER_THAN_NULL)
def test_auditing_every_row_gives_the_exact_risk(tmp_path):
    case = make_case(n=40, d=30, extras=True)
    dacv.loo(case.X, case.y, refit=3, audit=99, output=tmp_path / "r.zarr", **case.kwargs)
    audit = dacv.load(tmp_path / "r.zarr").audit
    assert_allclose([audit.risk, *audit.interval], case.risk(case.exact()), atol=1e-6)
    assert_allclose(audit.eta, case.exact(audit.rows), atol=1e-6)


def test_the_audit_does_not_depend_on_chunking_or_scheduler(client, small_bands):
    case = make_case("poisson", 150, 60)
    spread = dacv.loo(case.X, case.y, refit=2, audit=12, **case.kwargs)
    with dask.config.set({"scheduler": "sync", "dacv.band-size": "1 GB"}):
        whole = dacv.loo(case.X, case.y, refit=2, audit=12, **case.kwargs)
    np.testing.assert_array_equal(spread.audit.rows, whole.audit.rows)
    assert_allclose(spread.audit.interval, whole.audit.interval, atol=1e-6)


@tolerates(NO_BETTER_THAN_NULL)
def test_auto_audits_only_when_the_bounds_say_little():
    tall, wide = make_case(n=2000, d=5), make_case(n=80, d=70)
    assert dacv.loo(tall.X, tall.y, audit="auto", **tall.kwargs).audit is None
    assert "Confirmed by audit" in dacv.loo(wide.X, wide.y, audit="auto", **wide.kwargs).summary()


@tolerates(NOT_THE_OPTIMUM)
def test_a_refit_that_is_cut_short_still_holds_the_exact_predictor():
    """Its certificate is then narrower than the step's interval, and all that counts."""
    case = make_case(n=400, d=3, lam=0.01)
    given = {"coef": 0.95 * case.coef, "intercept": case.intercept, **case.kwargs}
    with pytest.warns(dacv.ConvergenceWarning, match="certified only to within"):
        result = dacv.loo(case.X, case.y, refit=400, max_iter=1, **given)
    exact = case.exact()
    assert_bounded(result, exact)
    assert relative_width(result, case, exact) < 0.5
