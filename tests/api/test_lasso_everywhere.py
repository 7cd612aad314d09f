"""An L1 penalty in storage, the commands, predictions, reports and other libraries' models."""

import json
import pickle

import dask
import glum
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn import linear_model as lm

import dacv
import dacv.sklearn
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.inputs import write_store
from tests.support.interrupts import interrupted
from tests.support.oracle import draw_response

RNG = np.random.default_rng(0)
X = RNG.standard_normal((120, 30))
Z = X[:, 0] - 0.7 * X[:, 1]
TABLE = pd.DataFrame(X, columns=["_$a$", *(f"x{k}" for k in range(1, 30))])
TABLE = TABLE.assign(kind=RNG.choice(list("abc"), 120), y=draw_response(RNG, "gaussian", 2 * Z))
MODEL = {"family": "gaussian", "l1_ratio": 1, "one_hot": True}


@pytest.fixture(scope="module")
def path():
    return dacv.tune(TABLE, **MODEL)


def test_a_tuning_is_stored_whole(path, tmp_path):
    path.save(tmp_path / "t.zarr")
    for again in (dacv.load(tmp_path / "t.zarr"), pickle.loads(pickle.dumps(path))):
        assert (again.summary(), again.to_dict()) == (path.summary(), path.to_dict())
        assert (again.coefs != path.coefs).nnz == 0
        assert_allclose(again.intercepts, path.intercepts)
    assert path.to_pandas()["n_nonzero"].tolist() == path.n_nonzeros.tolist()


def test_a_killed_tuning_continues_and_a_ridge_does_not_take_its_work(path, tmp_path, caplog):
    job = {"X": TABLE, "output": tmp_path / "t.zarr", **MODEL}
    interrupted(dacv.tune, path.passes - 1, **job)
    resumed = dacv.tune(**job)
    assert resumed.passes < path.passes
    assert_allclose(resumed.risks, path.risks)
    interrupted(dacv.tune, path.passes - 1, overwrite=True, **job)
    dacv.tune(**job | {"l1_ratio": 0, "overwrite": True})
    assert "l1_ratio changed" in caplog.text


def test_predictions_need_only_the_chosen_columns(path):
    best = dacv.loo(TABLE, lam=path.lam_1se, **MODEL)
    chosen = best.coefficients().index.tolist()
    assert chosen == [best.feature_names[at] for at in np.flatnonzero(best.coef)]
    assert {"_$a$", "x1"} <= set(chosen) < set(TABLE.columns)
    spoilt = np.where(best.coef != 0, np.pad(X, ((0, 0), (0, 3))), np.nan)
    for rows in (TABLE, TABLE[chosen[::-1]], spoilt):
        assert_allclose(best.predict(rows), best.eta)
    with pytest.raises(dacv.InputError, match="columns that X lacks: 'x1'"):
        best.predict(TABLE.drop(columns="x1"))


def test_the_path_is_drawn_with_its_largest_columns_named(path):
    figure = Figure()
    ax = dacv.plot.path(path, figure.subplots())
    assert len(ax.lines) == len(np.unique(path.coefs.indices)) + 2
    assert [text.get_text() for text in ax.get_legend().texts][:2] == [r" _\$a\$", " x1"]
    with pytest.raises(dacv.InputError, match="tune with l1_ratio"):
        dacv.plot.path(path.best)


@pytest.mark.slow
def test_the_commands_and_a_batch_with_a_warm_start(path, tmp_path):
    TABLE.to_csv(table := tmp_path / "t.csv", index=False)
    flags, out = ["--family", "gaussian", "--one-hot", "--l1-ratio", 1], tmp_path / "m.zarr"
    printed = json.loads(invoke("run", table, *flags, "--out", out, "--json").stdout)
    assert (printed["lam"], printed["n_nonzero"]) == (path.lam, path.best.n_nonzero)
    assert printed["verdict"].startswith("Confirmed by audit")
    assert len(invoke("coefficients", out).stdout.splitlines()) == path.best.n_nonzero + 2
    assert invoke("report", out).exit_code == 0
    page = (tmp_path / "m.html").read_text("utf-8")
    assert f"The {path.best.n_nonzero} chosen of 33 columns" in page
    job = 'data="t.csv"\nfamily="gaussian"\none_hot=true\nl1_ratio=1\nlam=0.1\nwarm_start=true'
    (tmp_path / "jobs.toml").write_text(f'[[job]]\nname="a"\noutput="a.zarr"\n{job}')
    for rows in (110, 120):
        TABLE[:rows].to_csv(table, index=False)
        assert invoke("batch", tmp_path / "jobs.toml").exit_code == 0
    stored = dacv.load(tmp_path / "a.zarr")
    assert stored.settings["started_from_earlier_fit"]
    assert_allclose(stored.coef, dacv.loo(TABLE, lam=0.1, **MODEL).coef, atol=1e-8)


@pytest.mark.slow
@tolerates(NO_BETTER_THAN_NULL)
def test_a_report_of_a_model_without_columns(tmp_path):
    dacv.loo(TABLE, lam=100, output=tmp_path / "m.zarr", **MODEL)
    assert invoke("report", tmp_path / "m.zarr").exit_code == 0
    assert "The 0 chosen of 33" in (tmp_path / "m.html").read_text("utf-8")


def test_a_cluster_streams_a_path_in_few_passes(client, tmp_path):
    wide = np.hstack([X, np.random.default_rng(1).standard_normal((120, 8000))])
    store = write_store(tmp_path / "d.zarr", wide, (20, 8030), y=TABLE["y"])
    job = {"family": "gaussian", "l1_ratio": 1, "lams": np.geomspace(0.1, 2, 30)}
    with dask.config.set({"dacv.keep": False}):
        streamed = dacv.tune(store, **job)
    with dask.config.set(scheduler="sync"):
        assert_same_result(streamed.best, dacv.tune(store, **job).best, 1e-6)
    assert streamed.passes <= 12


FACTORS = np.append([0, 2.0], np.ones(28))
TIGHT = {"gradient_tol": 1e-7, "max_iter": 500}


#: Older releases of scikit-learn ignore l1_ratio without it, and newer ones do not know it.
NET = {"penalty": "elasticnet"} if hasattr(lm.LogisticRegression(), "penalty") else {}


@pytest.mark.filterwarnings("ignore:::sklearn")
@pytest.mark.parametrize(
    ("model", "family", "ratio"),
    [
        (lm.Lasso(0.1, tol=1e-10), "gaussian", 1),
        (lm.LassoCV(cv=2, tol=1e-10), "gaussian", 1),
        (lm.ElasticNetCV(l1_ratio=[0.4], cv=2, tol=1e-10), "gaussian", 0.4),
        (
            lm.LogisticRegression(
                C=0.2, l1_ratio=0.7, solver="saga", tol=1e-9, max_iter=9999, **NET
            ),
            "logistic",
            0.7,
        ),
        (
            glum.GeneralizedLinearRegressor(
                alpha=0.1, l1_ratio=1, family="gamma", P1=FACTORS, **TIGHT
            ),
            "gamma",
            1,
        ),
        (
            glum.GeneralizedLinearRegressor(
                alpha=0.1, l1_ratio=0.5, family="poisson", scale_predictors=True, **TIGHT
            ),
            "poisson",
            0.5,
        ),
        (
            glum.GeneralizedLinearRegressor(
                alpha=0.1,
                l1_ratio=0.5,
                family=glum.TweedieDistribution(1.4),
                P1=FACTORS,
                P2=FACTORS,
                **TIGHT,
            ),
            "tweedie",
            0.5,
        ),
        (
            glum.GeneralizedLinearRegressor(
                alpha=0.1, l1_ratio=1, family=glum.NegativeBinomialDistribution(0.4), **TIGHT
            ),
            "negative_binomial",
            1,
        ),
        (dacv.sklearn.ElasticNetLOO(), "gaussian", 0.5),
        (dacv.sklearn.LogisticRegressionLOO(l1_ratio=1), "logistic", 1),
        (dacv.sklearn.PoissonRegressorLOO(l1_ratio=0.9), "poisson", 0.9),
    ],
)
def test_other_libraries_reach_the_same_optimum(model, family, ratio):
    y = draw_response(np.random.default_rng(1), family, Z)
    result = dacv.sklearn.loo(model.fit(X, y), X, y)
    assert (result.l1_ratio, result.converged) == (pytest.approx(ratio), True)
    names = {"lam", "l1_ratio", "family", "standardize", "power", "size"} & result.settings.keys()
    options = {name: result.settings[name] for name in names}
    own = dacv.loo(X, y, penalty_factor=result._penalty_factors, **options)
    assert_allclose(own.coef, np.ravel(model.coef_), atol=2e-4)
    assert own.n_nonzero < 30


def test_a_glm_of_scikit_learn_with_an_l1_ratio_is_not_taken_for_a_ridge():
    y = draw_response(np.random.default_rng(1), "poisson", Z)
    own, model = (
        dacv.loo(X, y, family="poisson", lam=0.1, l1_ratio=1),
        lm.PoissonRegressor(alpha=0.1),
    )
    # As its fit leaves it, in the releases that have the parameter.
    model.l1_ratio, model.coef_, model.intercept_ = 1.0, own.coef, own.intercept
    assert dacv.sklearn.loo(model, X, y).risk == pytest.approx(own.risk)
