"""Predicting from tables whose columns are not quite those of the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dacv

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age>=30": RNG.random(60),
        "age>=65": RNG.random(60),
        "town": RNG.choice(["ely", "rye"], 60),
        "y": RNG.random(60),
    }
)
TABLE["y"] += TABLE["age>=30"] + (TABLE.town == "rye")


@pytest.fixture(params=["frame", "converted"])
def result(request, tmp_path):
    data = dacv.open_data(TABLE, one_hot=True)
    if request.param == "converted":
        dacv.convert(data, data := tmp_path / "d.zarr")
    dacv.loo(data, family="gaussian", lam=0.1, output=tmp_path / "r.zarr")
    return dacv.load(tmp_path / "r.zarr")


@pytest.mark.parametrize("column", ["age>=65", "town"])
def test_an_absent_column_is_an_error(result, column):
    with pytest.raises(dacv.InputError, match=f"lacks: '{column}'"):
        result.predict(TABLE.drop(columns=column))


def test_letter_case_and_absent_levels_change_nothing(result):
    rye = (TABLE.town == "rye").to_numpy()
    expected = np.asarray(result.eta)[rye]
    assert_allclose(result.predict(TABLE[rye].rename(columns=str.upper)), expected)


def test_an_unseen_level_warns_and_has_no_effect(result):
    with pytest.warns(dacv.DacvWarning, match="never saw 'town=ayr'"):
        predicted = result.predict(TABLE.assign(town="ayr"))
    assert_allclose(predicted, TABLE.iloc[:, :2] @ result.coef[:2] + result.intercept)


def test_merging_levels_warns():
    data = dacv.open_data(TABLE.assign(town=list("aAb") * 20), one_hot=True)
    with pytest.warns(dacv.DacvWarning, match="'A', 'a' are taken as one"):
        assert dacv.loo(data, family="gaussian", lam=0.1).n_features == 4
