"""Coefficients measured from a base level, with each level's weight and spelling."""

import io

import numpy as np
import pandas as pd
import pytest

import dacv
from tests.support.commands import invoke

MODEL = {"family": "poisson", "exposure": "years"}


@pytest.fixture(scope="module")
def policies():
    rng, n = np.random.default_rng(0), 600
    frame = pd.DataFrame(
        {
            "age": rng.standard_normal(n),
            "town": rng.choice(["Aalst", "McLean", "New York"], n, p=[0.5, 0.2, 0.3]),
            "cover": rng.choice(["TPL", "TPL+"], n),
        }
    )
    # The town with the most rows is not the one with the most exposure.
    frame["years"] = rng.uniform(0.5, 1, n) * np.where(frame.town == "New York", 3, 1)
    rate = np.exp(0.3 * frame.age + 0.6 * (frame.town == "McLean") + 0.3 * (frame.cover == "TPL"))
    return frame.assign(y=rng.poisson(frame.years * rate))


@pytest.mark.parametrize(
    "options",
    [
        {"one_hot": True, "lam": 0.01, "standard_errors": True},
        {"one_hot": True, "lam": 0.01, "l1_ratio": 1.0},
        {"one_hot": True, "lam": 0.01, "penalty_factor": {"town": 0}, "standard_errors": True},
        {"formula": "y ~ age + town + (1|cover)", "lam": 0.01},
    ],
    ids=["ridge", "lasso", "free", "formula"],
)
def test_a_rating_table_alone_gives_the_models_predictions(policies, options):
    result = dacv.loo(policies, **MODEL, **options)
    table = result.coefficients(base="heaviest")
    ratios = table.dropna(subset="level").set_index("level")["ratio"]
    rate = np.exp(table.attrs["intercept"] + table["coef"]["age"] * policies.age)
    rate *= policies.town.map(ratios) * policies.cover.map(ratios)
    np.testing.assert_allclose(rate, result.predict(policies, exposure=1))
    assert ratios["New York"] == 1
    towns = table[table["term"] == "town"].set_index("level")
    np.testing.assert_allclose(towns["weight"], policies.groupby("town")["years"].sum())
    if "se" in table:
        assert towns["se"].gt(0).tolist() == [True, True, False]


def test_errors_against_a_base_are_those_of_a_model_that_was_coded_against_it(policies):
    rated = dacv.loo(policies, formula="y ~ age + town", **MODEL).coefficients({"Town": "McLean"})
    recoded = dacv.loo(policies, formula='y ~ age + C(town, base="McLean")', **MODEL)
    columns = ["coef", "se", "lower", "upper", "weight"]
    expected = recoded.coefficients()[columns]
    pd.testing.assert_frame_equal(rated.loc[expected.index, columns], expected, rtol=1e-5)
    assert rated.attrs["intercept"] == pytest.approx(recoded.intercept, abs=1e-6)
    assert recoded.effect("town")["town"].tolist() == ["Aalst", "McLean", "New York"]


def test_the_index_and_the_earlier_columns_stay_as_they_were(policies):
    result = dacv.loo(policies, one_hot=True, lam=0.01, **MODEL)
    table = result.coefficients()
    assert list(table) == ["coef", "standardized", "ratio", "term", "level", "weight"]
    assert table.index.tolist() == result.coefficients("heaviest").index.tolist()
    assert table.index.tolist() == result.feature_names
    assert table["coef"].tolist() == result.coef.tolist()


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ("lightest", 'must be "heaviest", or a dict'),
        ({"age": 1}, "'age', which is no factor. The factors are 'town', 'cover'"),
        ({"town": "Ghent"}, "'town' has no level 'Ghent'"),
    ],
)
def test_a_base_that_is_none_is_refused(policies, base, message):
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(policies, one_hot=True, lam=0.01, **MODEL).coefficients(base)


def test_the_commands_carry_spellings_errors_and_the_size_through_converted_data(
    policies, tmp_path
):
    policies.to_csv(csv := tmp_path / "policies.csv", index=False)
    dacv.convert(csv, data := tmp_path / "data.zarr", one_hot=True, exposure="years")
    model = "--family", "negative_binomial", "--size", "auto", "--lam", 0.01
    invoke("run", data, *model, "--standard-errors-for", "town", "--out", tmp_path / "fit.zarr")
    printed = invoke("coefficients", tmp_path / "fit.zarr", "--base", "town=New York").stdout
    table, result = pd.read_csv(io.StringIO(printed), index_col=0), dacv.load(tmp_path / "fit.zarr")
    assert table["level"].dropna().tolist() == ["Aalst", "McLean", "New York", "TPL", "TPL+"]
    assert table["se"].dropna().index.tolist() == ["town=aalst", "town=mclean", "town=new york"]
    assert table["coef"]["(intercept)"] == pytest.approx(result.intercept + result.coef[3])
    assert result.settings["size_estimated"]


def test_a_base_does_not_silently_leave_an_interaction_behind(policies):
    result = dacv.loo(policies, formula="y ~ town * cover", **MODEL)
    with pytest.warns(dacv.DacvWarning, match="'town' is also in town:cover"):
        result.coefficients({"town": "McLean"})


def test_a_curve_is_given_at_chosen_values_and_its_columns_have_no_ratio(policies, tmp_path):
    frame, out = policies.assign(power=(100 + 60 * policies.age).round()), tmp_path / "fit.zarr"
    result = dacv.loo(frame, formula="y ~ s(power) + cover", lam=0.01, output=out, **MODEL)
    table, grid = result.coefficients(), result.effect("s(power)")
    assert table["ratio"].isna().tolist() == (table["term"] == "s(power)").tolist()
    assert table["ratio_upper"]["cover=tpl+"] == np.exp(table["upper"]["cover=tpl+"])
    assert len(grid) == 100
    assert not (grid["power"] % 1).any()
    chosen = result.effect("s(power)", at=grid["power"][[70, 5]])
    np.testing.assert_allclose(chosen[["effect", "se"]], grid.loc[[70, 5], ["effect", "se"]])

    printed = invoke("coefficients", out, "--term", "s(power)", "--at", "60.5,130").stdout
    rates = result.model.predict({"power": [60.5, 130], "cover": ["TPL"] * 2}, exposure=1)
    ratios = pd.read_csv(io.StringIO(printed))["ratio"]
    np.testing.assert_allclose(ratios * np.exp(result.intercept), rates)
    with pytest.warns(dacv.DacvWarning, match="is extrapolated"):
        result.effect("s(power)", at=5000)
    with pytest.raises(dacv.InputError, match="cover has none"):
        result.effect("cover", at=[1])
