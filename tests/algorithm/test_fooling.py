"""A quick, seeded part of `python -m benchmarks.fooling`, and a check of its reference."""

from functools import cache

import numpy as np
import pytest

from benchmarks.exact_path import ExactPath
from benchmarks.fooling.report import describe
from benchmarks.fooling.trials import Trials, one_thread
from tests.support.draws import slow
from tests.support.oracle import FAMILIES, loss, make_case

#: By kind and family, the penalties: near the best and well below it, with None to tune.
CALLS = {
    ("identifiers", "poisson"): [None, 0.01, 0.01, 0.01],
    ("rare_levels", "negative_binomial"): [1, 0.01] * 2,
    ("text", "logistic"): [1e-4, 1e-5] * 2,
    ("heavy_rows", "gamma"): [0.1, 0.01] * 2,
    ("heavy_columns", "gaussian"): [None, *[0.1, 1e-3] * 2],
    ("duplicates", "tweedie"): [0.1, 1e-3] * 2,
    ("rare_classes", "logistic"): [None, *[1e-2, 1e-4] * 2],
    ("hidden_group", "gaussian"): [0.1, 1e-3] * 2,
}


@cache
def runs_of(names):
    with one_thread():
        trials = Trials(*names)
        return [trials.run(lam, seed) for seed, lam in enumerate(CALLS[names])]


@pytest.mark.parametrize("kinds", [2, slow(len(CALLS))])
def test_the_sketch_is_not_fooled(kinds):
    runs = [run for names in list(CALLS)[-kinds:] for run in runs_of(names)]
    grave = [r for r in runs if r.estimate is None or r.is_silently_wrong or r.chose_badly]
    assert not grave, "\n".join(map(describe, grave))
    missed = [run for run in runs if not run.is_covered]
    assert len(missed) <= 0.03 * len(runs), "\n".join(map(describe, missed))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "settings",
    [
        {"fit_intercept": False},
        {"d": 120, "extras": True, "standardize": True},
        {"extras": True, "standardize": True, "fit_intercept": False},
    ],
)
def test_the_reference_agrees_with_the_oracle(family, settings):
    case = make_case(family, **settings)
    model = case.kwargs
    lam, eta = model.pop("lam"), case.approximate()[0]
    exact = ExactPath(case.X, case.y, **model).at(lam)
    assert exact.risk == pytest.approx(case.risk(eta), rel=1e-5)
    if case.sample_weight is None:
        spread = np.std(loss(family, eta, case.y), ddof=1)
        assert exact.standard_error == pytest.approx(spread / len(eta) ** 0.5, rel=1e-5)
