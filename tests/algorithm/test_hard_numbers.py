"""Each gives the right answer or a warning that names the trouble."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL
from tests.support.checks import values
from tests.support.oracle import Case, make_case

ROUTES = ["auto", "full", "sketch", "nystrom", "gram"]


def edited(X, where, value):
    X = X.copy()
    X[where] = value
    return X


def hard_cases():
    base = make_case("poisson", 60, 8)
    X, ones = base.X, np.ones(60)
    yield "lopsided columns", {"X": X * np.logspace(-6, 6, 8)}
    yield "lopsided, standardised", {"X": X * np.logspace(-9, 9, 8), "standardize": True}
    yield "lopsided float32", {"X": (X * np.logspace(-3, 3, 8)).astype("f4")}
    yield "large means in float32", {"X": (X + 1e5).astype("f4")}
    yield "large means, standardised", {"X": (X / 50 + 1e4).astype("f4"), "standardize": True}
    yield "timestamps", {"X": edited(X, np.s_[:, 0], 1e15 + np.round(3 * X[:, 0]))}
    yield "tiny float32", {"X": (X * 1e-24).astype("f4"), "lam": 1e-49}
    for intercept in (True, False):
        constants = edited(X, np.s_[:, :3], [0.3, 0.0, 7.7])
        yield (
            f"constant and empty columns {intercept}",
            {"X": constants, "fit_intercept": intercept, "standardize": True},
        )
        yield f"zero rows {intercept}", {"X": edited(X, np.s_[:9], 0), "fit_intercept": intercept}
        yield f"X of zeros {intercept}", {"X": 0 * X, "fit_intercept": intercept}
    yield "duplicated columns", {"X": np.hstack([X, X])}
    yield "duplicated rows", {"X": np.vstack([X[:30]] * 2)}
    yield "zero weights", {"sample_weight": edited(ones, np.s_[::2], 0)}
    yield (
        "a masked marker",
        {"X": edited(X, 3, 1e20).astype("f4"), "sample_weight": edited(ones, 3, 0)},
    )
    yield "tiny weights", {"X": X.astype("f4"), "sample_weight": 1e-50 * ones}
    yield "separable", {"family": "logistic", "y": (X[:, 0] > 0) * 1.0, "lam": 1e-7}
    yield "very large counts", {"y": np.round(1e12 * (1 + base.y))}
    yield "constant y", {"family": "gaussian", "y": 4 * ones}
    yield "tiny lam", {"lam": 1e-14}
    yield "huge lam", {"lam": 1e14}
    yield "one column", {"X": X[:, :1]}
    yield "tiny lam and wide", {"X": make_case(n=60, d=90).X, "family": "gaussian", "lam": 1e-7}


CASES = dict(hard_cases())
#: Where a route may give up on accuracy, so long as it says so.
MAY_WARN = {
    "lopsided columns": "ill-conditioned",
    "tiny lam": "ill-conditioned",
    "very large counts": "ill-conditioned",
    "a masked marker": "ill-conditioned",
    "separable": "separable",
    "tiny lam and wide": "ill-conditioned",
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_right_answer_or_named_trouble(name, form):
    base = make_case("poisson", 60, 8)
    arguments = {"X": base.X, "y": base.y, "family": "poisson", "lam": 0.05} | CASES[name]
    case = Case(**arguments)
    used = case.w > 0
    with np.errstate(all="ignore"):
        estimate, exact = case.approximate()[0][used], case.exact()[used]
    for hessian in ROUTES:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", NO_BETTER_THAN_NULL)
            result = dacv.loo(form(case.X), case.y, hessian=hessian, rank=500, **case.kwargs)
        eta, lower, upper = values(result, "eta_loo", "eta_lower", "eta_upper")
        assert not np.isnan([*eta, *lower, *upper, result.risk, *result.risk_bounds]).any()
        assert ((lower[used] - 1e-9 <= exact) & (exact <= upper[used] + 1e-9)).all(), hessian
        if caught:
            said = " ".join(str(warning.message) for warning in caught)
            assert MAY_WARN.get(name, "no warning is due") in said, hessian
        else:
            assert_allclose(eta[used], estimate, atol=1e-3, err_msg=hessian)


def test_a_sparse_constant_column_is_recognised_in_a_long_sum():
    case = make_case("gaussian", 700, 3)
    X, options = (
        edited(case.X, np.s_[:, 0], 0.3),
        {"family": "gaussian", "lam": 1, "standardize": True, "fit_intercept": False},
    )
    risks = [dacv.loo(form(X), case.y + 5, **options).risk for form in (np.asarray, sp.csr_array)]
    assert risks[0] == pytest.approx(risks[1])


def test_no_penalty_names_collinearity_and_separation():
    case = make_case(n=200, d=4, lam=0.0)
    with pytest.warns(dacv.DacvWarning, match="collinear"):
        result = dacv.loo(np.hstack([case.X, case.X]), case.y, **case.kwargs)
    assert_allclose(result.eta_loo, case.approximate()[0], atol=1e-5)
    with pytest.warns(dacv.DacvWarning) as caught:
        result = dacv.loo(case.X, case.X[:, 0] > 0, **case.kwargs)
    assert any("separable" in str(warning.message) for warning in caught)
    assert not np.isnan(result.risk)
