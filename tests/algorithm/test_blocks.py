"""A penalty for each block of columns, tuned by the gradient of the risk."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dacv
from dacv._session import terms
from tests.support.cautions import MANY_PENALTIES, NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_bounded, assert_matches, relative_width, values
from tests.support.oracle import FAMILIES, Case, draw_response, make_case, make_classes
from tests.support.pairs import all_pairs

N = 150
HOLDOUTS = {
    "rows": {},
    "groups": {"groups": np.arange(N) % 70},
    "large groups": {"groups": np.where(np.arange(N) < 40, -1, np.arange(N) % 70)},
    "folds": {"folds": 3},
    "time": {"time": np.arange(N), "folds": 2},
}


def crossed(family, seed=0, n=N, **options):
    """A table with numbers and two factors, and the oracle for its encoded columns."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5)) + 1, columns=list("vwxuz"))
    frame["g"] = [f"g{code:02}" for code in rng.permutation(n) % 60]
    frame["h"] = [f"h{code:02}" for code in rng.permutation(n) % 30]
    X = pd.get_dummies(frame).to_numpy(float)
    y = draw_response(rng, family, (X - X.mean(axis=0)) @ rng.normal(0, 0.4, X.shape[1]))
    extras = {"sample_weight": rng.uniform(0.3, 2, n), "offset": rng.normal(0, 0.2, n)}
    extras["sample_weight"][7] = 0
    return frame, Case(X, y, family, 1.0, **extras, **options)


LABELS = np.repeat(["free", "numbers", "g", "h"], [1, 4, 60, 30])
FACTORS = np.append([0, 1, 2, 0.5], np.ones(91))


def at(case, lams):
    each = np.array([{"free": 1.0, **lams}[label] for label in LABELS])
    return replace(case, penalty_factor=FACTORS * each)


def keywords(case):
    return case.kwargs | {"penalty_factor": FACTORS, "blocks": LABELS, "one_hot": True}


def estimates(case, kind, fold):
    """As dacv takes them: Newton steps, or refits where it refits."""
    if kind in ("rows", "folds"):
        return case.approximate()[0] if kind == "rows" else case.without(fold)
    if kind == "time":
        fits = case.refits(case.w * (fold < np.arange(2)[:, None]))
        return np.where(fold < 0, np.nan, np.vecdot(case.design, fits[fold]) + case.o)
    groups = HOLDOUTS[kind]["groups"]
    steps = case.block_steps(groups)
    return steps if kind == "groups" else np.where(groups < 0, case.without(groups < 0), steps)


def risk(case, kind, fold):
    eta = estimates(case, kind, fold)
    scored = replace(case)
    scored.w = case.w * ~np.isnan(eta)
    return scored.risk(np.nan_to_num(eta))


class FirstPositionError(Exception):
    pass


@tolerates(NO_BETTER_THAN_NULL)
@all_pairs(family=FAMILIES, kind=list(HOLDOUTS), route=["levels", "full", "gram", "sketch"])
def test_gradients_match_finite_differences(family, kind, route, monkeypatch):
    def stop(measure, here, enough):
        raise FirstPositionError(measure(here.logs + np.array([0.5, -1, 0.3])))

    frame, case = crossed(family)
    options = keywords(case) | HOLDOUTS[kind] | {"hessian": route.replace("levels", "full")}
    del options["lam"]
    X = frame if route == "levels" else [case.X, sp.csr_array(case.X)][FAMILIES.index(family) % 2]
    monkeypatch.setattr(terms, "descend", stop)
    with pytest.raises(FirstPositionError) as stopped:
        dacv.tune(X, case.y, rank=16, **options)
    (position,), fold = stopped.value.args, None
    if "folds" in options:
        (fold,) = values(dacv.loo(X, case.y, lam=1.0, **options), "fold")

    def oracle(logs):
        return risk(
            at(case, dict(zip(["numbers", "g", "h"], np.exp(logs), strict=True))), kind, fold
        )

    assert position.risk == pytest.approx(oracle(position.logs), rel=1e-4)
    slopes = [
        (oracle(position.logs + d) - oracle(position.logs - d)) / 2e-4 for d in 1e-4 * np.eye(3)
    ]
    assert_allclose(position.gradient, slopes, atol=3e-3 * np.abs(slopes).max())


@tolerates(NO_BETTER_THAN_NULL)
@all_pairs(family=FAMILIES, kind=list(HOLDOUTS), intercept=[True, False])
def test_eliminating_a_factor_is_exact(family, kind, intercept):
    frame, case = crossed(family, 1, fit_intercept=intercept)
    lams = {"numbers": 0.3, "g": 0.1, "h": 0.5}
    result = dacv.loo(frame, case.y, **keywords(case) | HOLDOUTS[kind] | {"lam": lams})
    assert (result.hessian, result.rank) == ("full", 1 + 5 + 30)
    case, (eta,) = at(case, lams), values(result, "eta_loo")
    fold = None if result.fold is None else values(result, "fold")[0]
    assert_allclose(eta, estimates(case, kind, fold), atol=1e-6)
    if kind == "rows":
        assert_matches(result, case)
    if fold is None:
        exact = case.without(HOLDOUTS[kind].get("groups", np.arange(N)))
        assert_bounded(result, exact)
        assert relative_width(result, case, exact) < 1


@all_pairs(hessian=["full", "gram", "sketch"], X=["table", "array"])
def test_each_term_has_its_effective_parameters(hessian, X):
    frame, case = crossed("poisson")
    lams = {"numbers": 0.3, "g": 0.02, "h": 0.5}
    options = keywords(case) | {"lam": lams, "hessian": hessian}
    result = dacv.loo(frame if X == "table" else case.X, case.y, **options)
    case = at(case, lams)
    B = case.design.T * (case.w * np.exp(case.eta)) @ case.design
    each = (
        pd.Series(np.diag(np.linalg.solve(B + np.diag(case.penalty), B))[1:]).groupby(LABELS).sum()
    )
    found = result.terms()
    error = np.sqrt(each[found.index]) * 0.75 if hessian == "sketch" else 1e-6
    assert (abs(found["effective_df"] - each[found.index]) <= error).all()
    assert found["columns"].tolist() == [1, 4, 60, 30]
    assert found["penalties"].tolist() == [{}, *({name: lam} for name, lam in lams.items())]


def unequal_blocks(family, n, widths, sizes, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, sum(widths)))
    coef = np.repeat(sizes / np.sqrt(widths), widths) * rng.normal(size=X.shape[1])
    return Case(X, draw_response(rng, family, X @ coef), family, 1.0), np.repeat(range(3), widths)


@tolerates(MANY_PENALTIES)
@pytest.mark.parametrize(
    ("family", "hessian", "n", "options"),
    [
        ("gaussian", "full", 300, {}),
        ("gaussian", "gram", 100, {}),
        ("logistic", "sketch", 400, {}),
        ("poisson", "full", 300, {"groups": np.arange(300) // 3}),
        ("gaussian", "sketch", 300, {"folds": 4}),
    ],
)
def test_the_search_ends_near_the_least_risk(family, hessian, n, options):
    case, labels = unequal_blocks(family, n, [5, 20, 60], np.array([1.2, 0.5, 0.0]))
    path = dacv.tune(case.X, case.y, family=family, blocks=labels, hessian=hessian, **options)
    fold = values(path.best, "fold")[0] if "folds" in options else None

    def oracle(logs):
        own = replace(case, penalty_factor=np.exp(logs)[labels])
        if "groups" in options:
            return own.risk(own.block_steps(options["groups"]))
        return own.risk(own.approximate()[0] if fold is None else own.without(fold))

    logs = np.log([path.lam[label] for label in range(3)])
    least = minimize(oracle, logs.clip(-6, 2), method="L-BFGS-B", options={"maxiter": 12}).fun
    assert oracle(logs) < least + 0.05 * path.best.risk_se
    single = dacv.tune(case.X, case.y, family=family, hessian=hessian, **options).best
    assert path.best.risk < single.risk - 0.5 * single.risk_se

    again = dacv.loo(case.X, case.y, family=family, blocks=labels, lam=path.lam, **options)
    assert again.risk == pytest.approx(
        path.risks[path.lams == 1].item(), abs=3 * path.best.sketch_error + 1e-5
    )
    assert path.lam_1se[0] / path.lam[0] == pytest.approx(path.lam_1se[2] / path.lam[2])


def test_a_column_in_small_units_is_found_behind_a_plateau():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 8))
    y = X[:, 0] + 2 * X[:, 3] + X[:, 5] + 0.3 * rng.normal(size=400)
    X[:, 3] *= 1e-5
    path = dacv.tune(X, y, family="gaussian", blocks=np.arange(8) // 4)
    assert path.best.risk < 0.11


@tolerates(NO_BETTER_THAN_NULL)
def test_many_penalties_on_few_rows_draw_a_warning():
    X, y = (rng := np.random.default_rng(0)).normal(size=(100, 20)), rng.normal(size=100)
    with pytest.warns(dacv.DacvWarning, match="The 20 penalties were tuned on the same rows"):
        dacv.tune(X, y, family="gaussian", blocks=range(20))


def test_a_dict_of_blocks_leaves_the_other_columns_to_the_rest():
    frame, case = crossed("gaussian")
    options = {"family": "gaussian", "one_hot": True, "lam": {7: 0.0, "levels": 0.1, "rest": 2}}
    result = dacv.loo(frame, case.y, blocks={7: ["v", 1], "levels": ["G", "h"]}, **options)
    factors = np.repeat([0, 2, 0.1], [2, 3, 90])
    assert_matches(result, Case(case.X, case.y, "gaussian", 1.0, penalty_factor=factors))
    assert result.lam == options["lam"]
    assert result.effect(7)["feature"].tolist() == ["v", "w"]


def test_classes_take_given_penalties_and_refuse_to_tune_many():
    case = make_classes(penalty_factor=np.repeat([0.5, 4.0], 3))
    options = {"family": "multinomial", "blocks": list("aaabbb")}
    result = dacv.loo(case.X, case.y, lam={"a": 0.015, "b": 0.12}, **options)
    assert_allclose(result.eta, case.eta, atol=1e-7)
    assert result.terms()["effective_df"].sum() + 3 == pytest.approx(result.effective_df)
    with pytest.raises(dacv.InputError, match="cannot be tuned for the multinomial family"):
        dacv.tune(case.X, case.y, **options)
    with pytest.raises(dacv.InputError, match="cannot be tuned for several responses"):
        dacv.tune(case.X, case.eta, **options | {"family": "gaussian"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [0, 1]}, r"blocks has shape \(2,\)"),
        ({"blocks": {"a": [0, 1], "b": [1]}}, "'column 1' is in the blocks 'a' and 'b'"),
        ({"blocks": {"a": []}}, "has no columns"),
        ({"blocks": {"a": "age"}}, "have no names"),
        ({"blocks": list("abb"), "lam": {"a": 1}}, "'b' has no value"),
        ({"blocks": list("abb"), "lam": {"a": 1, "b": 1, "c": 1}}, "'c' names no penalty"),
        ({"blocks": list("abb"), "lam": None}, "lam is needed for 'a', 'b'"),
        ({"lam": {"a": 1}}, "needs the blocks= or formula="),
    ],
)
def test_bad_blocks_are_refused(options, message):
    case = make_case("gaussian", d=3)
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(case.X, case.y, **{"family": "gaussian", "lam": 1.0} | options)
