"""Comparisons of a result with another, or with the oracle."""

import dask
import numpy as np
from numpy.testing import assert_allclose


def values(result, *names):
    arrays = [getattr(result, name) for name in names]
    return list(dask.compute(*arrays, scheduler="sync", optimize_graph=False))


def assert_same_result(result, expected, tolerance=1e-8):
    close = {"rtol": tolerance, "atol": tolerance}
    assert_allclose(result.risk, expected.risk, **close)
    assert_allclose(result.coef, expected.coef, **close)
    names = ("eta", "eta_loo", "leverage")
    for ours, theirs in zip(values(result, *names), values(expected, *names), strict=True):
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


def relative_width(result, case, exact):
    """A typical interval's width, over how far leaving out moves a typical predictor."""
    lower, upper = values(result, "eta_lower", "eta_upper")
    return np.median((upper - lower)[case.w > 0]) / np.median(np.abs(exact - case.eta)[case.w > 0])
