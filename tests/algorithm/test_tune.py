import json

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeCV

import dacv
from benchmarks.tuning import arcene_against_brute_force
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_matches, assert_same_result
from tests.support.commands import invoke
from tests.support.inputs import write_store
from tests.support.oracle import FAMILIES, Case, make_case
from tests.support.pairs import all_pairs

GRID = np.logspace(-3, 2, 12)


def settings(case):
    return {name: value for name, value in case.kwargs.items() if name != "lam"}


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("family", FAMILIES)
def test_each_point_of_the_curve_is_that_penalty_alone(family):
    case = make_case(family, 150, 20, extras=True)
    path = dacv.tune(case.X, case.y, lams=GRID[::-1], **settings(case))
    alone = [dacv.loo(case.X, case.y, lam=lam, **settings(case)) for lam in GRID]
    assert_allclose(path.lams, GRID)
    assert_allclose(path.risks, [result.risk for result in alone], rtol=1e-8)
    assert_allclose(path.risk_ses, [result.risk_se for result in alone], rtol=1e-8)
    best = int(np.argmin(path.risks))
    assert path.lam == GRID[best]
    assert path.lam_1se == GRID[path.risks <= path.risks[best] + path.risk_ses[best]].max()
    assert_same_result(path.best, alone[best])


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("hessian", ["full", "sketch"])
def test_penalties_share_passes(hessian):
    case = make_case(n=500, d=200, rank=30, noise=0.3)
    options = settings(case) | {"hessian": hessian, "rank": 50}
    hardest = max(dacv.loo(case.X, case.y, lam=lam, **options).passes for lam in GRID[:2])
    assert dacv.tune(case.X, case.y, lams=GRID, **options).passes <= 3 * hardest


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
@pytest.mark.parametrize("shape", [(300, 40), (50, 200)])
def test_the_search_finds_the_minimum_in_any_units(scale, shape):
    case = make_case("gaussian", *shape, rank=15, noise=0.3)
    fine = RidgeCV(np.logspace(-2, 5, 200) * scale**2).fit(case.X * scale, case.y)
    path = dacv.tune(case.X * scale, case.y, family="gaussian")
    assert path.best.risk == pytest.approx(-fine.best_score_, rel=0.01)


@tolerates(NO_BETTER_THAN_NULL)
def test_a_best_penalty_at_the_edge_warns():
    case = make_case()
    with pytest.warns(dacv.DacvWarning, match="edge: it is the smallest"):
        dacv.tune(case.X, case.y, family="logistic", lams=[10, 100])
    with pytest.warns(dacv.DacvWarning, match="edge: it is the largest"):
        dacv.tune(case.X, np.arange(80) % 2, family="logistic")


@pytest.mark.parametrize("lams", [[], [-1], 0.1, [[1, 2]], "0.1"])
def test_bad_grids_are_refused(lams):
    with pytest.raises(dacv.InputError, match="lam"):
        dacv.tune(np.eye(3), [1, 2, 3], family="gaussian", lams=lams)


def test_the_commands_tune_and_the_result_loads(tmp_path):
    case = make_case(n=200)
    store, path = (
        write_store(tmp_path / "d.zarr", case.X, y=case.y),
        dacv.tune(case.X, case.y, family="logistic"),
    )
    printed = json.loads(
        invoke("run", store, "--family", "logistic", "--json", "--out", tmp_path / "t.zarr").stdout
    )
    loaded = dacv.load(tmp_path / "t.zarr")
    assert (
        (printed["lam"], printed["lam_1se"])
        == (loaded.lam, loaded.lam_1se)
        == (path.lam, path.lam_1se)
    )
    assert_allclose(loaded.risks, path.risks)
    assert_same_result(loaded.best, path.best)
    assert_allclose(xr.open_zarr(tmp_path / "t.zarr").risks, path.risks)
    assert "best" in invoke("tune", store, "--family", "logistic", "--lams", "1e-4,0.03,9").stdout


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.usefixtures("small_bands")
@all_pairs(
    family=["gaussian", "logistic", "poisson"],
    fit_intercept=[True, False],
    form=[np.asarray, sp.csr_array],
)
def test_gram_is_exact_and_chosen_for_wide_data(family, fit_intercept, form):
    base = make_case(family, 30, 400, extras=True)
    X = np.where(base.X > 0.5, base.X, 0)
    X[7] = X[8]
    case = Case(X, base.y, family, 0.5, fit_intercept, True, base.sample_weight, base.offset)
    result = dacv.loo(form(X), case.y, **case.kwargs)
    assert result.hessian == "gram"
    assert_matches(result, case)


def test_arcene_takes_the_gram_route_and_agrees_with_brute_force(real_data):
    found = arcene_against_brute_force(real_data)
    assert found["route"] == "gram"
    assert found["risk"] == pytest.approx(found["brute force"], rel=0.05)
