"""Factors on the penalty, of which zero leaves a column as free as the intercept."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dacv
from tests.support.cautions import (
    NO_BETTER_THAN_NULL,
    NOT_CONVERGED,
    NOT_THE_OPTIMUM,
    OVERFLOW,
    ROUGH_SKETCH,
    SMALLEST_LAM,
    tolerates,
)
from tests.support.checks import assert_bounded, assert_matches, relative_width, values
from tests.support.draws import first_quick
from tests.support.oracle import FAMILIES, Case, make_case, make_classes
from tests.support.pairs import all_pairs

ROUTES = ["sketch", "nystrom", "full", "gram"]


def factors(d, free=(1, 4), seed=0):
    found = 10 ** np.random.default_rng(seed).uniform(-1, 1, d)
    found[list(free)] = 0
    return found


@all_pairs(
    family=FAMILIES, hessian=ROUTES, form=[np.asarray, sp.csr_array], intercept=[True, False]
)
def test_every_route_takes_the_newton_step(family, hessian, form, intercept):
    case = make_case(family, 90, 9, extras=True, fit_intercept=intercept, penalty_factor=factors(9))
    result = dacv.loo(form(case.X), case.y, hessian=hessian, **case.kwargs)
    assert_matches(result, case, atol=1e-8 if hessian in ("full", "gram") else 2e-5)
    assert_bounded(result, case.exact())
    alone = replace(case, X=case.X[:, [1, 4]], penalty_factor=np.zeros(2))
    assert result.covariates_risk == pytest.approx(alone.risk(alone.approximate()[0]))


@tolerates(NO_BETTER_THAN_NULL, NOT_CONVERGED, NOT_THE_OPTIMUM, ROUGH_SKETCH, OVERFLOW)
@pytest.mark.parametrize("seed", first_quick(range(3), 1))
def test_no_bound_is_violated(seed):
    rng, widths = np.random.default_rng(seed), defaultdict(list)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    for number, family in enumerate(FAMILIES * 8):
        d, n = int(rng.integers(3, 30)), 200
        free = rng.choice(d, rng.integers(1, 4), replace=False)
        base = make_case(family, n, d, rank=pick(None, 4), noise=0.3, extras=pick(False, True))
        X = (base.X + pick(0, 0, 3, 300)) * 10 ** rng.uniform(-1, 1, d)
        case = replace(
            base,
            X=X.astype(pick(np.float64, np.float32)),
            lam=pick(0.01, 0.3, 10),
            fit_intercept=pick(True, True, False) or bool(abs(X).max() > 100),
            standardize=pick(False, True),
            penalty_factor=factors(d, free, number),
        )
        hessian, groups = pick(*ROUTES), pick(np.arange(n), np.arange(n) % 80, np.arange(n) % 4)
        options = {"hessian": hessian, "rank": int(rng.integers(1, d + 2)), "groups": groups}
        if groups.max() > 4 and (error := pick(0, 0, 1e-3, 0.05)):
            coef = case.coef + error * rng.standard_normal(d) / d**0.5 / X.std(axis=0)
            intercept = case.intercept - case.centre @ (coef - case.coef)
            options |= {"coef": coef, "intercept": intercept}
        result = dacv.loo(pick(np.asarray, sp.csr_array)(case.X), case.y, **case.kwargs, **options)
        assert_bounded(result, exact := case.without(groups))
        widths[hessian].append(relative_width(result, case, exact))
    for hessian, found in widths.items():  # infinite bounds would hold anything
        assert np.less(found, 1).mean() >= 0.25, hessian


@all_pairs(hessian=["sketch", "full", "gram"], family=["gaussian", "poisson"], kind=range(4))
def test_refits_folds_and_time_are_exact(hessian, family, kind):
    case = make_case(family, 150, 40, lam=0.2, penalty_factor=factors(40))
    options = case.kwargs | {"hessian": hessian, "rank": 8}
    if kind == 0:
        assert_allclose(
            dacv.exact_loo(case.X, case.y, [3, 9], **options), case.exact([3, 9]), 0, 1e-6
        )
    elif kind == 1:
        audit = dacv.loo(case.X, case.y, audit=6, **options).audit
        assert_allclose(audit.eta, case.exact(audit.rows), atol=1e-6)
    elif kind == 2:
        eta, fold = values(dacv.loo(case.X, case.y, folds=4, **options), "eta_loo", "fold")
        assert_allclose(eta, case.without(fold), atol=1e-4)
    else:
        result = dacv.loo(case.X, case.y, time=np.arange(150), folds=2, **options)
        past = case.refits(1.0 * (np.arange(150) < 100)[None])[0]
        assert_allclose(result.eta_loo[100:], case.design[100:] @ past, atol=1e-4)


@pytest.mark.parametrize("groups", [None, np.arange(600) // 3])
def test_a_sketch_is_within_its_error(groups):
    case = make_case("logistic", 600, 200, lam=0.1, rank=30, noise=0.5)
    case = replace(case, penalty_factor=factors(200))
    result = dacv.loo(case.X, case.y, hessian="sketch", rank=16, groups=groups, **case.kwargs)
    exact = case.approximate()[0] if groups is None else case.block_steps(groups)
    assert 0 < abs(result.risk - case.risk(exact)) < 3 * result.sketch_error < result.risk_se


@pytest.mark.parametrize(
    ("hessian", "rank"), [("full", 9), ("gram", 9), ("sketch", 9), ("sketch", 2)]
)
def test_classes_may_have_free_columns(hessian, rank):
    case = make_classes(120, 8, 3, penalty_factor=factors(8))
    result = dacv.loo(case.X, case.y, hessian=hessian, rank=rank, **case.kwargs)
    step = case.without(np.arange(120), one_step=True)
    assert_allclose(result.eta, case.eta, atol=5e-3)
    assert abs(result.risk - case.risk(step)) < 3 * result.sketch_error + 1e-4
    assert_bounded(result, case.without(np.arange(120)))


@tolerates(SMALLEST_LAM)
@pytest.mark.parametrize(("hessian", "d"), [("full", 30), ("gram", 200), ("sketch", 30)])
def test_a_tuning_leaves_the_free_columns_alone(hessian, d):
    case = make_case("gaussian", 120, d, rank=5, noise=0.3, penalty_factor=factors(d))
    options = {"family": "gaussian", "hessian": hessian, "penalty_factor": case.penalty_factor}
    path = dacv.tune(case.X, case.y, **options)
    for lam, risk in zip(path.lams[-4:], path.risks[-4:], strict=True):
        own = replace(case, lam=lam)
        assert risk == pytest.approx(own.risk(own.approximate()[0]), rel=1e-4)
    assert_matches(path.best, replace(case, lam=path.lam), atol=1e-4)

    Y = np.column_stack([case.y, case.X[:, 0] + np.sin(case.X[:, 2])])
    each = dacv.tune(case.X, Y, lams=[1e-3, 0.1, 10], per_target=True, **options).best
    for index, lam in enumerate(each.lam):
        own = replace(case, y=Y[:, index], lam=lam)
        assert_allclose(each.eta_loo[:, index], own.approximate()[0], atol=1e-3)


def table(n=200):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 3)) * [1, 10, 0.1], columns=["a", "b", "c"])
    frame["g"] = rng.choice(["p", "q", "r"], n, p=[0.6, 0.3, 0.1])
    return frame, rng.poisson(np.exp(0.8 * frame["a"] + (frame["g"] == "q")))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_numeric_scales_all_but_the_indicators(form):
    frame, y = table()
    X = pd.get_dummies(frame).to_numpy(float)
    case = Case(X, y, "poisson", 0.1, standardize="numeric")
    assert (case.scale == 1).tolist() == [False] * 3 + [True] * 3
    assert_matches(dacv.loo(form(X), y, **case.kwargs), case)


def test_a_dict_names_columns_and_a_free_category_gets_a_base():
    frame, y = table()
    given = {"g": 0, "B": 3, 2: np.inf}
    result = dacv.loo(frame, y, family="poisson", lam=0.1, one_hot=True, penalty_factor=given)
    X = pd.get_dummies(frame)[["a", "b", "g_q", "g_r"]].to_numpy(float)
    case = Case(X, y, "poisson", 0.1, penalty_factor=np.array([1, 3, 0, 0]))
    assert_allclose(result.coef, np.insert(case.coef, 2, [0, 0]), atol=1e-8)


@pytest.mark.parametrize("hessian", ["full", "sketch", "gram"])
@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (lambda frame, y: 2 * frame["a"] + 1, {}, "columns 'a', 'odd' are collinear"),
        (lambda frame, y: (y == 0) & (frame["b"] > 0), {}, "column 'odd' can separate rows"),
        (lambda frame, y: np.arange(200) == np.argmax(y), {}, "'odd', .* all but one row"),
        (lambda frame, y: np.arange(200) > 150, {"time": np.arange(200), "folds": 2}, "earliest"),
        (lambda frame, y: np.arange(200) != np.argmax(y), {}, "Without some row"),
    ],
)
def test_free_columns_that_determine_no_model_are_named(hessian, column, options, message):
    frame, y = table()
    frame = frame.drop(columns="g").assign(odd=1.0 * column(frame, y))
    options = options | {"penalty_factor": {"a": 0, "odd": 0}, "hessian": hessian}
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(frame, y, family="poisson", lam=0.1, **options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2], r"shape \(2,\), but X has 3 columns"),
        ({"age": 0}, "names 'age', which is no column"),
        ({7: 0}, "position 7"),
        ([1, -1, 1], "is -1 for 'b'"),
        ([1, np.nan, 1], "is nan for 'b'"),
        ("none", "must be a number for each column"),
    ],
)
def test_bad_factors_are_refused(given, message):
    frame, y = table()
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(frame.drop(columns="g"), y, family="poisson", lam=0.1, penalty_factor=given)
