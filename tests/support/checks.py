"""Comparisons of a result with another, or with the oracle."""

import numpy as np
from numpy.testing import assert_allclose


def values(result, *names):
    return [getattr(result, name).compute(scheduler="sync") for name in names]


def assert_same_result(result, expected, tolerance=1e-8):
    close = {"rtol": tolerance, "atol": tolerance}
    assert_allclose(result.risk, expected.risk, **close)
    assert_allclose(result.coef, expected.coef, **close)
    for name in ("eta", "eta_loo", "leverage"):
        ours, theirs = (getattr(r, name).compute(scheduler="sync") for r in (result, expected))
        assert_allclose(ours, theirs, **close)


def assert_matches(result, case, approx="ns", atol=1e-8):
    eta, leverage = case.approximate(approx)
    assert_allclose(result.coef, case.coef, atol=atol)
    assert_allclose(result.intercept, case.intercept, atol=atol)
    assert_allclose(result.eta, case.eta, atol=atol)
    assert_allclose(result.eta_loo, eta, atol=atol)
    assert_allclose(result.leverage, leverage, atol=atol)
    assert_allclose(
        [result.risk, result.train_risk], [case.risk(eta), case.risk(case.eta)], atol=atol
    )


def assert_bounded(result, exact):
    lower, upper = values(result, "eta_lower", "eta_upper")
    slack = 1e-8 * (1 + np.abs(exact))  # the oracle's own error
    assert (lower - slack <= exact).all()
    assert (exact <= upper + slack).all()


def error_in_optimism(case, result, exact):
    truth = case.risk(exact)
    return abs(result.risk - truth) / (truth - case.risk(case.eta))
