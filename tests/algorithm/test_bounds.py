"""No exact leave-one-out predictor may lie outside its interval."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dacv
from tests.support.cautions import ignoring_warnings
from tests.support.oracle import FAMILIES, Case, make_case


@st.composite
def jobs(draw):
    n, d = draw(st.integers(12, 45)), draw(st.integers(1, 40))
    base = make_case(
        draw(st.sampled_from(FAMILIES)),
        n,
        d,
        lam=draw(st.sampled_from([0.003, 0.1, 1.0, 20.0])),
        rank=draw(st.none() | st.integers(1, 6)),
        noise=draw(st.sampled_from([0.0, 0.01, 0.3])),
        extras=draw(st.booleans()),
        fit_intercept=draw(st.booleans()),
        standardize=draw(st.booleans()),
        seed=draw(st.integers(0, 2**20)),
    )
    scale = draw(st.sampled_from([1.0, 0.01, 100.0]))
    shift = draw(st.sampled_from([0.0, 0.0, 3.0, 300.0])) * base.fit_intercept
    X = ((base.X + shift) * scale).astype(draw(st.sampled_from([np.float64, np.float32])))
    lam = base.lam if base.standardize else base.lam * scale**2
    case = Case(
        X,
        base.y,
        base.family,
        lam,
        base.fit_intercept,
        base.standardize,
        base.sample_weight,
        base.offset,
    )
    options = {
        "hessian": draw(st.sampled_from(["sketch", "nystrom", "full", "gram"])),
        "rank": draw(st.integers(1, d + 1)),
        "approx": draw(st.sampled_from(["ns", "ij"])),
        "seed": draw(st.integers(0, 9)),
    }
    if (error := draw(st.sampled_from([None, None, 0.0, 1e-3, 0.05, 0.5]))) is not None:
        coef = case.coef + error * np.random.default_rng(0).standard_normal(d) / d**0.5 / scale
        intercept = case.intercept - case.centre @ (coef - case.coef) + error * case.fit_intercept
        options |= {"coef": coef, "intercept": intercept}
    else:
        options["max_iter"] = draw(st.sampled_from([500, 500, 1, 3]))
    return case, sp.csr_array(X) if draw(st.integers(0, 3)) == 0 else X, options


@settings(max_examples=600)
@given(jobs())
def test_intervals_hold_the_exact_predictors(job):
    case, X, options = job
    with ignoring_warnings():
        result = dacv.loo(X, case.y, **case.kwargs, **options)
    exact = case.exact()
    assert (np.asarray(result.eta_lower) <= exact).all()
    assert (exact <= np.asarray(result.eta_upper)).all()
    assert result.risk_bounds[0] <= case.risk(exact) <= result.risk_bounds[1]
    assert not np.isnan(np.asarray(result.eta_loo)).any()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("hessian", ["full", "sketch", "nystrom"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_intervals_are_narrow_when_rows_outnumber_parameters(family, hessian, dtype):
    case = make_case(family, n=2000, d=30, rank=5)
    result = dacv.loo(case.X.astype(dtype), case.y, hessian=hessian, rank=8, **case.kwargs)
    width, move = (
        np.asarray(result.eta_upper - result.eta_lower),
        np.asarray(result.eta_loo - result.eta),
    )
    assert result.n_uncertified == 0
    assert np.median(width / np.abs(move)) < 0.1
    assert "Certified" in result.summary()


def test_intervals_do_not_depend_on_the_units_of_x():
    case = make_case("poisson", n=300, d=6)
    plain = dacv.loo(case.X, case.y, **case.kwargs)
    scaled = dacv.loo(100 * case.X, case.y, **case.kwargs | {"lam": case.lam * 1e4})
    np.testing.assert_allclose(scaled.eta_upper, plain.eta_upper, atol=1e-8)


def test_uncertified_rows_are_counted_and_stay_in_the_risk_bounds():
    case = make_case("poisson", n=40, d=35, lam=0.01)
    result = dacv.loo(case.X, case.y, **case.kwargs)
    count = np.isinf(np.asarray(result.eta_upper - result.eta_lower)).sum()
    assert result.n_uncertified == count > 0
    assert result.risk_bounds[1] == np.inf
    assert f"{count} of 40 rows" in result.summary()
    assert "Not certified" in result.summary()
