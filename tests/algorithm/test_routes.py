"""The choice of route and rank, and what they cost."""

import tracemalloc

import dask
import numpy as np
import pytest
import scipy.sparse as sp

import dacv
from benchmarks import datasets
from benchmarks.accuracy import measure
from dacv._algorithm.hessians.base import Size
from dacv._math import blocks
from dacv._session.routes import choose_route
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.oracle import make_case
from tests.support.pairs import all_pairs


@pytest.mark.parametrize(
    ("size", "memory", "route"),
    [
        (Size(10**6, 100, None), 1e10, "full"),
        (Size(10**5, 20_000, None), 1e10, "sketch"),
        (Size(200, 10**5, None), 1e10, "gram"),
        (Size(24_000, 47_000, 2 * 10**6), 1e10, "sketch"),
        (Size(10**6, 1200, None), 1e10, "full"),
        (Size(10**6, 1200, None), 2e7, "sketch"),
    ],
)
def test_auto_chooses_by_cost_and_memory(size, memory, route):
    assert choose_route("auto", None, 0, size, task_memory=memory, driver_memory=1e10).name == route


def lumpy():
    """A spectrum with no gap, under which one scalar cannot describe the tail of a low rank."""
    rng = np.random.default_rng(0)
    X = np.zeros((600, 500))
    X[:, :150] = rng.standard_normal((600, 150)) * 30
    X[:300, 150:250] = rng.standard_normal((300, 100)) * 3
    X[300:, 250:] = rng.standard_normal((300, 250)) / 30
    return X, rng.standard_normal(600)


@tolerates(NO_BETTER_THAN_NULL)
def test_effort_grows_until_the_sketch_error_is_small():
    X, y = lumpy()
    exact = dacv.loo(X, y, family="gaussian", lam=0.01, hessian="full")
    result = dacv.loo(X, y, family="gaussian", lam=0.01, hessian="sketch")
    assert result.rank < 500
    assert 0 < result.sketch_error <= 0.2 * result.risk_se
    assert abs(result.risk - exact.risk) < 0.3 * result.risk_se


@tolerates(NO_BETTER_THAN_NULL)
def test_rank_grows_when_probes_cannot_and_warns_when_neither_can(monkeypatch):
    monkeypatch.setattr("dacv._algorithm.probes.effort._MOST_PROBES", 64)
    monkeypatch.setattr("dacv._algorithm.hessians.sketch._DENSE_RANK", 32)
    case = make_case("gaussian", n=500, d=450, rank=400, noise=0.01)
    X = case.X * np.random.default_rng(0).lognormal(size=450)
    options = {"family": "gaussian", "lam": 3e-3}
    exact = dacv.loo(X, case.y, hessian="full", **options)
    options |= {"hessian": "sketch", "coef": exact.coef, "intercept": exact.intercept}
    result = dacv.loo(X, case.y, **options)
    assert result.rank > 32
    assert result.sketch_error <= 0.2 * result.risk_se
    monkeypatch.setattr("dacv._session.routes._MOST_RANK", 32)
    with pytest.warns(dacv.DacvWarning, match="error from sketching"):
        dacv.loo(X, case.y, **options)


def test_rank_grows_for_the_sake_of_the_bounds_when_it_can_hold_the_whole_model():
    case = make_case(n=4000, d=300, rank=60, lam=0.01)
    result = dacv.loo(case.X, case.y, hessian="sketch", **case.kwargs)
    assert 60 <= result.rank <= 128
    assert "Certified" in result.summary()


@tolerates(NO_BETTER_THAN_NULL)
def test_sketch_error_describes_the_real_error():
    case = make_case(n=600, d=300, rank=100, noise=0.5, lam=0.02)
    exact = case.risk(case.approximate()[0])
    options = case.kwargs | {"coef": case.coef, "intercept": case.intercept, "hessian": "sketch"}
    results = [dacv.loo(case.X, case.y, rank=40, seed=seed, **options) for seed in range(20)]
    real = np.sqrt(np.mean([(result.risk - exact) ** 2 for result in results]))
    assert 0.5 < real / np.mean([result.sketch_error for result in results]) < 2


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("hessian", ["sketch", "nystrom"])
def test_sketches_never_form_a_square_or_dense_matrix(hessian):
    X = sp.random_array((3000, 30_000), density=1e-3, format="csr", rng=0)
    y = np.random.default_rng(0).integers(0, 2, 3000)
    tracemalloc.start()
    with dask.config.set(scheduler="sync"):
        dacv.loo(X, y, family="logistic", lam=0.01, hessian=hessian, rank=16, standardize=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000 * 30_000 / 3


@pytest.mark.parametrize(
    ("family", "hessian", "given", "passes"),
    [
        ("gaussian", "full", False, 5),
        ("logistic", "full", False, 10),
        ("logistic", "full", True, 3),
        ("logistic", "sketch", True, 4),
        ("logistic", "gram", False, 3),
    ],
)
def test_pass_counts(family, hessian, given, passes):
    case = make_case(family, n=200, d=30, rank=6)
    fit = {"coef": case.coef, "intercept": case.intercept} if given else {}
    assert dacv.loo(case.X, case.y, hessian=hessian, **fit, **case.kwargs).passes == passes


@pytest.mark.parametrize("cut", datasets.CUTS)
def test_sketch_is_accurate_on_real_data_in_few_passes(real_data, cut):
    found = measure(datasets.CUTS[cut](real_data), seeds=1)
    assert found["median error"] < 0.05  # one draw; benchmarks/accuracy.py takes the median of five
    assert found["passes"] <= 30
    assert found["passes with coef"] <= 8


@tolerates(NO_BETTER_THAN_NULL)
def test_probes_that_converge_slowly_are_not_cut_short_in_silence():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 150))
    y = X @ rng.standard_normal(150) / 150**0.5 + rng.standard_normal(60)
    options = {"X": X * np.logspace(0, -4, 150), "y": y, "family": "gaussian", "lam": 1e-5}
    exact = dacv.loo(hessian="full", **options)
    result = dacv.loo(
        hessian="sketch", rank=8, coef=exact.coef, intercept=exact.intercept, **options
    )
    assert abs(result.risk - exact.risk) < 3 * result.sketch_error + 1e-8


@tolerates(NO_BETTER_THAN_NULL)
def test_probes_are_added_where_a_higher_rank_would_buy_little():
    case = make_case("gaussian", n=1500, d=1200, lam=0.01)
    result = dacv.loo(case.X, case.y, hessian="sketch", **case.kwargs)
    assert result.rank == 32
    assert result.sketch_error <= 0.2 * result.risk_se
    assert abs(result.risk - case.risk(case.approximate()[0])) < 3 * result.sketch_error


@all_pairs(keep=[True, False], form=[np.asarray, sp.csr_array], hessian=["sketch", "full", "gram"])
def test_empty_columns_are_in_no_operand(monkeypatch, hessian, form, keep):
    case = make_case("poisson", n=160, d=140, rank=20, noise=0.2, extras=True)
    places = np.sort(np.random.default_rng(0).choice(2000, 140, replace=False))
    X = np.zeros((160, 2000))
    X[:, places] = case.X
    X[5, places[0] + 1] = 7  # in a row of no weight
    options = case.kwargs | {"hessian": hessian, "refit": 2}
    expected, widths, times = dacv.loo(form(case.X), case.y, **options), [], blocks.times
    monkeypatch.setattr(blocks, "times", lambda X, M: widths.append(len(M)) or times(X, M))
    with dask.config.set({"dacv.keep": keep}):
        result = dacv.loo(form(X), case.y, **options)
        again = dacv.loo(form(X), case.y, coef=result.coef, intercept=result.intercept, **options)
    assert hessian == "gram" or max(widths) == 140
    np.testing.assert_allclose(result.coef[places], expected.coef, atol=1e-8)
    assert not np.delete(result.coef, places).any()
    np.testing.assert_allclose(result.eta_loo, expected.eta_loo, atol=1e-7)
    np.testing.assert_allclose(again.eta, expected.eta, atol=1e-7)


def test_pass_count_of_newtons_method_on_data_too_large_for_the_cache():
    case = make_case(n=40_000, d=30)
    assert dacv.loo(case.X, case.y, **case.kwargs).passes == 8
