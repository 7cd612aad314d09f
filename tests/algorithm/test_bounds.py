"""No exact leave-one-out predictor may lie outside its interval."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import dacv
from tests.support.cautions import (
    NO_BETTER_THAN_NULL,
    NOT_CONVERGED,
    NOT_THE_OPTIMUM,
    OVERFLOW,
    ROUGH_SKETCH,
    tolerates,
)
from tests.support.checks import relative_width, values
from tests.support.draws import first_quick
from tests.support.oracle import FAMILIES, make_case
from tests.support.pairs import all_pairs

ROUTES = ["sketch", "nystrom", "full", "gram"]


def random_job(rng, family):
    """A case, its X in the form that dacv gets, and the options."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n, d = int(rng.integers(12, 46)), int(pick(rng.integers(1, 6), rng.integers(1, 41)))
    base = make_case(
        family,
        n,
        d,
        lam=pick(0.003, 0.1, 1.0, 20.0),
        rank=pick(None, int(rng.integers(1, 7))),
        noise=pick(0.0, 0.01, 0.3),
        extras=pick(False, True),
        fit_intercept=pick(False, True),
        standardize=pick(False, True),
        seed=rng.integers(2**20),
    )
    scale, shift = pick(1.0, 0.01, 100.0), pick(0.0, 0.0, 3.0, 300.0) * base.fit_intercept
    X = ((base.X + shift) * scale).astype(pick(np.float64, np.float32))
    case = replace(base, X=X, lam=base.lam if base.standardize else base.lam * scale**2)
    options = {
        "hessian": pick(*ROUTES),
        "rank": int(rng.integers(1, d + 2)),
        "approx": pick("ns", "ij"),
        "seed": pick(*range(10)),
    }
    if (error := pick(None, None, 0.0, 1e-3, 0.05, 0.5)) is not None:
        coef = case.coef + error * rng.standard_normal(d) / d**0.5 / scale
        intercept = case.intercept - case.centre @ (coef - case.coef) + error * case.fit_intercept
        options |= {"coef": coef, "intercept": intercept}
    else:
        options["max_iter"] = pick(500, 500, 1, 3)
    return case, pick(np.asarray, np.asarray, np.asarray, sp.csr_array)(X), options


@tolerates(NO_BETTER_THAN_NULL, NOT_CONVERGED, NOT_THE_OPTIMUM, ROUGH_SKETCH, OVERFLOW)
@pytest.mark.parametrize("seed", first_quick(range(5), 1))
def test_intervals_hold_the_exact_predictors(seed):
    rng, widths = np.random.default_rng(seed), defaultdict(list)
    for number, family in enumerate(FAMILIES * 20):
        case, X, options = random_job(rng, family)
        result, exact = dacv.loo(X, case.y, **case.kwargs, **options), case.exact()
        lower, estimate, upper = values(result, "eta_lower", "eta_loo", "eta_upper")
        job = f"job {number}: {family}, {options}"
        assert ((lower <= exact) & (exact <= upper)).all(), job
        assert result.risk_bounds[0] <= case.risk(exact) <= result.risk_bounds[1], job
        assert not np.isnan(estimate).any(), job
        width = relative_width(result, case, exact)
        for kind in ("all", family, options["hessian"]):
            widths[kind].append(width)
    # Infinite bounds would hold anything. Many of these fits are poor on purpose, so not all can
    # be tight: narrower than the move that they bound.
    for kind, found in widths.items():
        assert np.isfinite(found).mean() >= (0.8 if kind == "all" else 0.6), kind
        assert np.less(found, 1).mean() >= (0.4 if kind == "all" else 0.15), kind


@all_pairs(family=FAMILIES, hessian=["full", "sketch", "nystrom"], dtype=[np.float64, np.float32])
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


@tolerates(NO_BETTER_THAN_NULL)
def test_uncertified_rows_are_counted_and_stay_in_the_risk_bounds():
    case = make_case("poisson", n=40, d=35, lam=0.01)
    result = dacv.loo(case.X, case.y, **case.kwargs)
    count = np.isinf(np.asarray(result.eta_upper - result.eta_lower)).sum()
    assert result.n_uncertified == count > 0
    assert result.risk_bounds[1] == np.inf
    assert f"{count} of 40 rows" in result.summary()
    assert "Not certified" in result.summary()
