"""A fitted model as a table, on new rows, and as the start of another fit."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn import metrics

import dacv
from dacv._api.loo import loo_from
from tests.support import oracle
from tests.support.cautions import NO_BETTER_THAN_NULL, SMALLEST_LAM, tolerates
from tests.support.checks import assert_same_result


def claims(n, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(40, 9, n), "area": rng.choice(list("abc"), n)})
    table["years"], table["count"] = rng.uniform(0.2, 2, n), rng.integers(1, 4, n)
    table["claims"] = rng.poisson(table.years * np.exp(table.age / 20 - 2 + (table.area == "b")))
    return table


MODEL = {"family": "poisson", "lam": 1e-3, "one_hot": True, "exposure": "years"}


@pytest.fixture(scope="module")
def model():
    return dacv.loo(claims(300, 0), "claims", sample_weight="count", **MODEL)


def rates(model, table):
    X = np.column_stack([table.age, *(table.area == level for level in "abc")])
    return np.exp(X @ model.coef + model.intercept)


@pytest.mark.parametrize("standardize", [False, True])
def test_coefficients_are_on_both_scales(standardize, tmp_path):
    case = oracle.make_case("logistic", 60, 3, extras=True, standardize=standardize)
    X = sp.csr_array(np.column_stack([case.X, np.zeros(60)]))
    dacv.loo(X, case.y, **case.kwargs, output=tmp_path / "fit.zarr")
    table = dacv.load(tmp_path / "fit.zarr").coefficients()
    spread = np.sqrt(np.diag(np.cov(case.X.T, aweights=case.w, ddof=0)))
    expected = np.column_stack([case.coef, case.coef * spread, np.exp(case.coef)])
    assert list(table) == ["coef", "standardized", "ratio"]
    assert_allclose(table.loc[[0, 1, 2, 3]], [*expected, [0, 0, 1]], atol=1e-5)


def test_coefficients_name_their_features_classes_and_responses():
    table = claims(120, 0).drop(columns="count")
    table.loc[3, "years"] = np.nan
    table["area"] = np.where(table.claims > 1, "z", table.area)
    classes = dacv.loo(table, "area", family="multinomial", lam=0.1, missing="indicator")
    found = classes.coefficients()
    assert found.index.names == ["feature", "class"]
    assert found.loc[("years (missing)", "b"), "coef"] == classes.coef[1, 3]
    assert found.standardized["age", "z"] == pytest.approx(
        classes.coef[3, 0] * table.age.std(ddof=0)
    )
    both = dacv.loo(claims(120, 0), ["claims", "years"], family="gaussian", lam=0.1, drop="area")
    assert list(both.coefficients()) == ["coef", "standardized"]
    assert both.coefficients().loc[("age", "years"), "coef"] == both.coef[1, 0]


def test_predictions_take_an_exposure_and_name_the_one_they_lack(model):
    new = claims(20, 1)
    for exposure in ("years", new.years.to_numpy()):
        assert_allclose(model.predict(new, exposure=exposure), rates(model, new) * new.years)
    with pytest.warns(dacv.DacvWarning, match="exposure='years'"):
        assert_allclose(model.predict(new), rates(model, new))


def test_a_tuning_is_used_as_its_best_result():
    case = oracle.make_case("poisson", 100, 3)
    with pytest.warns(dacv.DacvWarning, match=SMALLEST_LAM):
        path = dacv.tune(case.X, case.y, family="poisson", lams=[case.lam, 1e3])
    assert_allclose([*path.coef, path.intercept], [*case.coef, case.intercept], atol=1e-5)
    assert_allclose(path.predict(case.X, linear=True), case.eta, atol=1e-5)
    with pytest.warns(dacv.DacvWarning, match="too good"):
        assert path.score(case.X, case.y).value == pytest.approx(case.risk(case.eta))


def test_score_finds_the_columns_of_the_fit(model, tmp_path):
    new = claims(200, 1)
    new.iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    model.save(tmp_path / "model.zarr")
    found = dacv.load(tmp_path / "model.zarr").score(tmp_path / "new.csv")
    mean = rates(model, new) * new.years
    expected = metrics.mean_poisson_deviance(new.claims, mean, sample_weight=new["count"])
    gaps = new["count"] * (oracle.loss("poisson", np.log(mean), new.claims) - expected)
    assert (found.value, found.bounds) == (pytest.approx(expected), None)
    assert found.se == pytest.approx(gaps.std() * 200**0.5 / new["count"].sum())
    # An offset in place of the exposure is not added to it.
    assert model.score(new, offset=np.log(new.years)).value == pytest.approx(expected)


def test_score_says_what_the_rows_lack(model):
    new = claims(30, 1)
    for column in ("years", "count"):
        with pytest.warns(dacv.DacvWarning, match=f"from the column '{column}'"):
            model.score(new.drop(columns=column))
    with pytest.raises(dacv.InputError, match="claims"):
        model.score(new.drop(columns="claims"))
    with pytest.raises(dacv.InputError, match="y is -1 at row 0"):
        model.score(new.assign(claims=-1))
    with pytest.raises(dacv.InputError, match="No row can be scored"):
        model.score(new.assign(count=0))


@tolerates(NO_BETTER_THAN_NULL)
def test_new_rows_are_coded_with_the_classes_of_the_fit():
    case = oracle.make_classes(90, 3, 3)
    labels = np.array(["cat", "dog", "eel"])[case.y]
    many = dacv.loo(case.X, labels, **case.kwargs)
    own = case.y > 0  # without the first class, whose code the others must not take
    chances = many.predict(case.X[own]).compute()
    expected = metrics.log_loss(labels[own], chances, labels=many.classes)
    assert many.score(case.X[own], labels[own]).value == pytest.approx(expected)
    recall = many.score(case.X[own], labels[own], metric="recall").value
    assert recall[2] == pytest.approx((chances.argmax(axis=1) == 2)[labels[own] == "eel"].mean())

    two = dacv.loo(case.X[own], labels[own], family="logistic", lam=0.1, positive="dog")
    against_rest = dacv.loo(case.X, labels, family="logistic", lam=0.1, positive="dog")
    for result, label in ((two, " Eel"), (against_rest, "fox")):
        expected = -np.log1p(-result.predict(case.X).compute()).mean()
        assert result.score(case.X, np.full(90, label)).value == pytest.approx(expected)
    for result in (two, many):
        with pytest.raises(dacv.InputError, match=r"'fox' at row 0.*knows only"):
            result.score(case.X, np.full(90, "fox"))


def test_responses_are_matched_by_name_and_incomplete_rows_dropped():
    table = claims(80, 0).drop(columns="area")
    result = dacv.loo(table, ["claims", "years"], family="gaussian", lam=0.1, missing="drop")
    errors = (result.predict(table).compute() - table[["claims", "years"]].to_numpy()) ** 2
    table.loc[0, "age"] = table.loc[1, "years"] = np.nan
    assert result.score(table, ["years", "claims"]).value == pytest.approx(errors[2:].mean())
    with pytest.raises(dacv.InputError, match="y has 1 column, and the model was fitted to 2"):
        result.score(table, "claims")


def test_an_earlier_fit_saves_passes_and_changes_nothing():
    table = claims(600, 0).drop(columns="count")
    earlier = dacv.loo(table[:550].iloc[:, ::-1], "claims", **MODEL)
    table.loc[590:, "area"] = "new"
    cold = dacv.loo(table, "claims", **MODEL)
    warm = loo_from(earlier, table, "claims", **MODEL)
    assert_same_result(warm, cold, 1e-4)
    assert warm.settings["started_from_earlier_fit"]
    assert loo_from(cold, table, "claims", **MODEL).passes < cold.passes


@pytest.mark.parametrize("factor", [-1, 365])
def test_an_earlier_fit_that_no_longer_suits_is_ignored(model, factor):
    table = claims(200, 0).drop(columns="count").assign(age=lambda t: factor * t.age)
    warm = loo_from(model, table, "claims", **MODEL)
    assert "started_from_earlier_fit" not in warm.settings
    assert_same_result(warm, dacv.loo(table, "claims", **MODEL))


def test_an_earlier_fit_may_have_had_other_classes():
    case = oracle.make_classes(150, 3, 4)
    earlier = dacv.loo(case.X, case.y, **case.kwargs)
    X, y = case.X[case.y > 0], case.y[case.y > 0]
    warm = loo_from(earlier, X, y, **case.kwargs)
    assert warm.settings["started_from_earlier_fit"]
    assert_same_result(warm, dacv.loo(X, y, **case.kwargs), 1e-4)


def test_an_exposure_that_x_lacks_is_not_asked_for_by_name():
    formula = "claims ~ area + offset(log(years))"
    result = dacv.loo(claims(120, 0), formula=formula, family="poisson")
    with pytest.warns(dacv.DacvWarning, match="Add the column, or pass exposure=NUMBER"):
        result.model.predict(claims(5, 1).drop(columns="years"))
