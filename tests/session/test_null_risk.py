"""The null model's risk, against a refit of its intercept for everything that is left out."""

import dask.array
import numpy as np
import pytest
from scipy.optimize import brentq

import dacv
from tests.support import oracle
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerating

N = 72
GROUPS = np.random.default_rng(1).permutation(N) // 3
WAYS = {
    "rows": {},
    "groups": {"groups": GROUPS},
    "folds": {"folds": 4},
    "future": {"folds": 3, "time": np.arange(N), "gap": 2},
}


def sets(result, way):
    """Masks of the rows that are predicted, and of those that predict them."""
    if "folds" in way:
        labels = result.fold.compute(scheduler="sync")
    else:
        labels = way.get("groups", np.arange(result.n_rows))
    for held in labels == np.unique(labels[labels >= 0])[:, None]:
        yield held, way["time"] < way["time"][held].min() - way["gap"] if "time" in way else ~held


def brute_force(family, y, weight, offset, splits):
    total = mass = 0
    for held, trained in splits:

        def slope(b, trained=trained):
            return weight[trained] @ oracle.terms(family, b + offset[trained], y[trained])[1]

        z = brentq(slope, -40, 40, xtol=1e-13) + offset[held]
        total += weight[held] @ oracle.loss(family, z, y[held])
        mass += weight[held].sum()
    return total / mass


def check(case, way, **changes):
    options = case.kwargs | changes
    with tolerating(NO_BETTER_THAN_NULL):
        result = dacv.loo(case.X, case.y, **options, **way)
    offset = np.zeros(len(case.y)) if options["offset"] is None else options["offset"]
    expected = brute_force(case.family, case.y, case.w, offset, sets(result, way))
    assert result.null_risk == pytest.approx(expected, rel=1e-8)
    return result


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("family", oracle.FAMILIES)
def test_it_is_that_of_refits_with_weights_and_offsets(family, way):
    check(oracle.make_case(family, N, 2, extras=True), WAYS[way])


@pytest.mark.parametrize("family", ["logistic", "negative_binomial"])
@pytest.mark.parametrize("scale", [None, 4])
def test_offsets_may_be_absent_or_far_apart(family, scale):
    case = oracle.make_case(family, N, 2, extras=True)
    check(case, {}, offset=scale and scale * np.random.default_rng(2).standard_normal(N))


@pytest.mark.parametrize("hessian", ["full", "gram"])
def test_some_groups_may_be_refitted_and_others_stepped(hessian, small_bands):
    groups = np.random.default_rng(3).permutation(np.maximum(np.arange(200) // 2, 25))
    case = oracle.make_case("logistic", 200, 2, extras=True)
    assert check(case, {"groups": groups}, hessian=hessian)._left_out.n_exact == 1


def test_it_is_the_same_in_many_parts():
    case = oracle.make_case("negative_binomial", N, 2, extras=True)
    case.X = dask.array.from_array(case.X, (10, 2))
    with dask.config.set({"num_workers": 3, "dacv.band-size": "200 B"}):
        check(case, WAYS["groups"])


@pytest.mark.parametrize("way", ["rows", "future"])
def test_without_an_intercept_it_is_the_loss_at_the_offset(way):
    case = oracle.make_case("poisson", N, 2, extras=True, fit_intercept=False)
    result = dacv.loo(case.X, case.y, **case.kwargs, **WAYS[way])
    weight = case.w * sum(held for held, _ in sets(result, WAYS[way]))
    expected = np.average(oracle.loss("poisson", case.o, case.y), weights=weight)
    assert result.null_risk == pytest.approx(expected)


@pytest.mark.parametrize("way", WAYS)
def test_of_classes_it_is_that_of_their_shares(way):
    case = oracle.make_classes(N, 2, 3, weights=True)
    result = dacv.loo(case.X, case.y, **case.kwargs, **WAYS[way])
    total = mass = 0
    for held, trained in sets(result, WAYS[way]):
        shares = np.bincount(case.y, case.w * trained) / (case.w @ trained)
        total, mass = total - case.w[held] @ np.log(shares[case.y[held]]), mass + case.w @ held
    assert result.null_risk == pytest.approx(total / mass)


def test_of_several_responses_it_is_their_mean():
    case = oracle.make_case("gaussian", N, 2, extras=True)
    Y = np.column_stack([case.y, 1e6 + case.X[:, 0]])
    result = dacv.loo(case.X, Y, **case.kwargs, groups=GROUPS)
    each = [
        brute_force("gaussian", y - y.mean(), case.w, case.o, sets(result, WAYS["groups"]))
        for y in Y.T
    ]
    assert result.null_risk == pytest.approx(np.mean(each))
    assert result.to_dict()["explained"] == pytest.approx(1 - result.risk / np.mean(each))


def test_a_lone_row_of_a_class_leaves_no_baseline():
    X = np.random.default_rng(0).standard_normal((20, 2))
    with pytest.warns(dacv.DacvWarning, match="only one row"):
        result = dacv.loo(X, np.arange(20) == 3, family="logistic", lam=1.0)
    assert result.null_risk is result.to_dict()["explained"] is None


def test_a_constant_response_leaves_nothing_to_explain():
    X = np.random.default_rng(0).standard_normal((20, 2))
    result = dacv.loo(X, np.full(20, 3), family="poisson", lam=1.0)
    assert (result.null_risk, result.to_dict()["explained"]) == (0, None)


def test_a_model_of_noise_is_warned_of(tmp_path):
    X, y = np.split(np.random.default_rng(0).standard_normal((60, 11)), [10], axis=1)
    with pytest.warns(dacv.DacvWarning, match="no better than the null model") as caught:
        result = dacv.loo(X, y, family="gaussian", lam=0.01, output=tmp_path / "noise.zarr")
    stored = dacv.load(tmp_path / "noise.zarr")
    assert stored.null_risk == result.null_risk < result.risk
    assert stored.warnings == [str(caught[0].message)]
    assert not dacv.loo(X, y[:, 0] + X[:, 0], family="gaussian", lam=0.01).warnings
