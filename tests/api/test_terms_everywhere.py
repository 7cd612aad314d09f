"""A model with terms works wherever one with a single penalty does."""

import json
import pickle

import dask
import glum
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import dacv
from dacv._results.display.report import render_report
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.inputs import policies
from tests.support.interrupts import interrupted
from tests.support.oracle import Case

FORMULA = "claims ~ s(age) + fuel + (1|area) + offset(log(years))"
TABLE = policies()


@pytest.fixture(scope="module")
def path():
    return dacv.tune(TABLE, formula=FORMULA, family="poisson")


def test_a_stored_tuning_keeps_its_terms(path, tmp_path):
    path.save(tmp_path / "path.zarr")
    for again in (dacv.load(tmp_path / "path.zarr"), pickle.loads(pickle.dumps(path))):
        assert (again.lam, again.lam_1se, again.summary()) == (
            path.lam,
            path.lam_1se,
            path.summary(),
        )
        pd.testing.assert_frame_equal(again.terms(), path.terms())
        pd.testing.assert_frame_equal(again.effect("s(age)"), path.effect("s(age)"))
        assert_allclose(again.predict(TABLE, linear=True), path.best.eta)
    assert json.loads(json.dumps(path.to_dict()))["lam"] == path.lam
    assert path.to_xarray().attrs["best_lam"] == 1


def test_a_comparison_sees_what_the_terms_add(path):
    plain = dacv.loo(TABLE, formula="claims ~ fuel", exposure="years", family="poisson")
    assert plain.risk == pytest.approx(path.covariates_risk)
    assert "Model a is better" in dacv.compare(path, plain).summary()
    assert f"remove {1 - path.best.risk / plain.risk:.1%} of that" in path.summary()


def test_the_commands_take_a_formula(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    assert invoke("convert", "t.csv", "t.zarr", "--formula", FORMULA).exit_code == 0
    tuned = invoke("run", "t.zarr", "--family", "poisson", "--out", "m.zarr", "--json")
    assert json.loads(tuned.stdout)["lam"] == pytest.approx(path.lam, rel=1e-4)
    lams = [word for name, lam in path.lam.items() for word in ("--lam", f"{name}={lam}")]
    for given in (lams, ["--lam", json.dumps(path.lam)]):
        done = invoke("run", "t.csv", "--formula", FORMULA, "--family", "poisson", "--json", *given)
        assert json.loads(done.stdout)["train_risk"] == pytest.approx(path.best.train_risk)
    assert invoke("predict", "m.zarr", "t.csv", "--out", "p.csv").exit_code == 0
    assert_allclose(pd.read_csv("p.csv")["prediction"], np.exp(path.best.eta), rtol=1e-5)
    assert "re(area)" in invoke("info", "m.zarr").stdout


@pytest.mark.parametrize("numeric", [["--standardize", "numeric"], ["--standardize=numeric"]])
def test_the_commands_take_factors_and_blocks(tmp_path, monkeypatch, numeric):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    options = {
        "y": "claims",
        "family": "poisson",
        "one_hot": [True, "area"],
        "standardize": "numeric",
    }
    options |= {"penalty_factor": {"fuel": 0, "age": 2}, "blocks": {"a": ["age", "years"]}}
    expected = dacv.loo(TABLE, lam={"a": 0.5, "rest": 0.01}, **options)
    flags = "--y claims --family poisson --one-hot --one-hot-column area --penalty-factor fuel=0 "
    flags += "--penalty-factor age=2 --blocks a=age,years --lam a=0.5 --lam rest=0.01 --json"
    found = json.loads(invoke("run", *numeric, "t.csv", *flags.split()).stdout)
    assert found["train_risk"] == pytest.approx(expected.train_risk)
    plain = json.loads(invoke("run", "--standardize", "t.csv", *flags.split()).stdout)
    assert plain["settings"]["standardize"] is True


def test_a_batch_starts_from_its_last_result(path, tmp_path):
    lams = ", ".join(f'"{name}" = {lam}' for name, lam in path.lam.items())
    (jobs := tmp_path / "jobs.toml").write_text(
        f'[[job]]\nname = "a"\ndata = "t.csv"\nfamily = "poisson"\nformula = "{FORMULA}"\n'
        f"lam = {{ {lams} }}\nwarm_start = true\n"
    )
    for rows in (TABLE[:-20], TABLE):
        rows.to_csv(tmp_path / "t.csv", index=False)
        assert invoke("batch", jobs).exit_code == 0
    result = dacv.load(tmp_path / "jobs-results/a.zarr")
    assert result.settings["started_from_earlier_fit"]
    assert result.train_risk == pytest.approx(path.best.train_risk)


@pytest.mark.parametrize("hessian", ["full", "sketch"])
def test_a_search_that_is_stopped_goes_on_from_its_last_step(tmp_path, hessian):
    options = {"X": TABLE, "formula": FORMULA, "family": "poisson", "hessian": hessian}
    whole = dacv.tune(**options)
    with dask.config.set({"dacv.checkpoint-interval": 0}):
        interrupted(dacv.tune, whole.passes * 2 // 3, output=tmp_path / "a.zarr", **options)
        resumed = dacv.tune(output=tmp_path / "a.zarr", **options)
    assert resumed.passes < 0.8 * whole.passes
    assert resumed.best.risk == pytest.approx(whole.best.risk, abs=0.01 * whole.best.risk_se)


def test_a_checkpoint_is_not_for_other_factors(tmp_path, caplog):
    options = {"X": TABLE, "y": "claims", "family": "poisson", "one_hot": True, "lam": 0.1}
    with dask.config.set({"dacv.checkpoint-interval": 0}):
        interrupted(dacv.loo, 5, output=tmp_path / "a.zarr", penalty_factor={"age": 9}, **options)
    assert_same_result(dacv.loo(output=tmp_path / "a.zarr", **options), dacv.loo(**options))
    assert "the penalty's terms changed" in caplog.text


@pytest.mark.usefixtures("client")
@pytest.mark.parametrize("left_out", [{}, {"groups": "area"}])
def test_a_cluster_streams_a_formula(tmp_path, left_out):
    TABLE.to_parquet(tmp_path / "t.parquet", row_group_size=500)
    dacv.convert(tmp_path / "t.parquet", tmp_path / "t.zarr", formula=FORMULA, **left_out)
    with dask.config.set({"dacv.keep": False}):
        found = dacv.loo(tmp_path / "t.zarr", family="poisson", lam=0.01)
    with dask.config.set(scheduler="sync"):
        assert_same_result(
            found, dacv.loo(TABLE, formula=FORMULA, family="poisson", lam=0.01, **left_out)
        )
    assert_allclose(found.predict(tmp_path / "t.zarr", linear=True), found.eta)


def test_the_estimators_take_terms(path):
    X, y = TABLE.drop(columns="claims"), TABLE["claims"]
    model = clone(dacv.sklearn.PoissonRegressorLOO(formula=FORMULA)).fit(X, y)
    assert model.lam_ == pytest.approx(path.lam)
    assert_allclose(model.predict(X), np.exp(path.best.eta))

    numbers, options = (
        X[["age", "years", "area"]],
        {"penalty_factor": {"years": 0}, "blocks": list("aab")},
    )
    model = dacv.sklearn.LogisticRegressionLOO(**options).fit(numbers, y > 0)
    assert model.lam_ == pytest.approx(dacv.tune(numbers, y > 0, family="logistic", **options).lam)


@pytest.mark.parametrize("P2", [[0, 2.0, 0.5], np.diag([0, 2.0, 0.5, 0.5])])
def test_a_glum_model_may_have_a_diagonal_penalty(P2):
    X, y = TABLE[["age", "years", "fuel"]].astype({"fuel": "category"}), TABLE["claims"].to_numpy()
    model = glum.GeneralizedLinearRegressor(family="poisson", alpha=0.05, P2=P2, gradient_tol=1e-9)
    result = dacv.sklearn.loo(model.fit(X, y), X, y)
    factors = np.array([0, 2, 0.5, 0.5])
    case = Case(pd.get_dummies(X).to_numpy(float), y, "poisson", 0.05, penalty_factor=factors)
    assert_allclose(result.eta_loo, case.approximate()[0], atol=1e-6)


def test_effects_are_drawn_and_names_stay_text():
    from matplotlib.figure import Figure

    odd = "<b>$\\frac$"
    table = TABLE.rename(columns={"fuel": odd})
    formula = f"claims ~ s(age, by=`{odd}`) + `{odd}` + ti(age, years) + (1|area) + ridge(years)"
    result = dacv.loo(table, formula=formula, family="poisson", lam=0.01)
    axes = dacv.plot.effects(result, ax=Figure().subplots(5))
    curves = result.effect(f"s(age, by={odd})")
    assert_allclose(
        [line.get_ydata() for line in axes[0].lines], curves["effect"].to_numpy().reshape(2, -1)
    )
    assert_allclose(axes[3].lines[0].get_ydata(), result.effect("re(area)")["effect"])
    with pytest.raises(dacv.InputError, match="has no term 'height'"):
        dacv.plot.effects(result, "height")
    page = render_report(result)
    assert "<b>$" not in page
    assert 'alt="ti(age, years)"' in page
    assert "[0]" not in page
