"""Missing numbers are refused, dropped or marked, in the fit and again in predictions."""

import re
from itertools import cycle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.impute import SimpleImputer

import dacv
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.oracle import make_case

CASE = make_case(n=120, d=5)
X = CASE.X.copy()
X[:20, 1] = X[7::9, 3] = np.nan
COMPLETE = ~np.isnan(X).any(axis=1)
MODEL = {"family": "logistic", "lam": 0.05}
FORMS = [np.asarray, sp.csr_array, pd.DataFrame, lambda X: da.from_array(X, (15, 2))]


def test_refusing_is_the_default_and_offers_the_other_ways():
    with pytest.raises(dacv.InputError, match=r'row 0 .*missing="drop".*missing="indicator"'):
        dacv.loo(X, CASE.y, **MODEL)
    with pytest.raises(dacv.InputError, match="missing must be"):
        dacv.loo(X, CASE.y, missing="mean", **MODEL)
    for way in ("drop", "indicator"):
        with pytest.raises(dacv.InputError, match="infinite at row 30"):
            dacv.loo(
                np.where(np.arange(120)[:, None] == 30, np.inf, X), CASE.y, missing=way, **MODEL
            )
    with pytest.raises(dacv.InputError, match="leaves none"):
        dacv.loo(X[:20], CASE.y[:20], missing="drop", **MODEL)


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_dropped_rows_keep_their_places_and_have_no_estimate(form, keep):
    labels, weight = np.where(CASE.y > 0, "yes", "no").astype(object), np.linspace(1, 2, 120)
    labels[[0, 50]], weight[60] = ["maybe", None], np.nan
    kept = COMPLETE & ~np.isin(np.arange(120), [50, 60])
    options = MODEL | {"standardize": True, "audit": 8}
    with dask.config.set({"dacv.keep": keep}):
        result = dacv.loo(form(X), labels, sample_weight=weight, missing="drop", **options)
    expected = dacv.loo(X[kept], labels[kept], sample_weight=weight[kept], **options)
    assert_allclose([result.risk, result.risk_se], [expected.risk, expected.risk_se])
    rows = result.to_pandas()
    assert_allclose(rows.eta_loo[kept], expected.eta_loo, atol=1e-8)
    assert rows[~kept].drop(columns="sample_weight").isna().all(axis=None)
    assert result.metric("auc").value == pytest.approx(expected.metric("auc").value)
    assert kept[result.worst_rows(120)["row"]].all()
    assert f"{(~kept).sum()} of 120 rows were dropped" in result.summary()
    predicted = np.asarray(result.predict(form(X), linear=True))
    assert_allclose(predicted, X @ result.coef + result.intercept)


@pytest.mark.parametrize("hessian", ["full", "sketch", "gram"])
@pytest.mark.parametrize("form", FORMS)
def test_indicators_match_scikit_learn_in_the_fit_and_in_predictions(form, hessian, tmp_path):
    imputer = SimpleImputer(add_indicator=True).fit(X)
    options = MODEL | {"hessian": hessian}
    dacv.loo(form(X), CASE.y, missing="indicator", output=tmp_path / "r.zarr", **options)
    result, expected = (
        dacv.load(tmp_path / "r.zarr"),
        dacv.loo(imputer.transform(X), CASE.y, **options),
    )
    assert_same_result(result, expected)
    new = X[15:30] + 1
    new[3, 0] = np.nan  # in a column that was complete
    assert_allclose(result.predict(form(new)), expected.predict(imputer.transform(new)))
    fit = {"coef": result.coef, "intercept": result.intercept}
    assert_same_result(dacv.loo(form(X), CASE.y, missing="indicator", **fit, **options), expected)


def test_exact_loo_and_tune_treat_missing_alike(client):
    eta = dacv.exact_loo(X, CASE.y, [20, 0], missing="drop", **MODEL)
    assert_allclose(eta, [dacv.exact_loo(X[COMPLETE], CASE.y[COMPLETE], [0], **MODEL)[0], np.nan])
    path = dacv.tune(X, CASE.y, family="logistic", missing="drop")
    assert_allclose(path.risks, dacv.tune(X[COMPLETE], CASE.y[COMPLETE], family="logistic").risks)


@pytest.mark.parametrize("way", ["drop", "indicator"])
def test_markers_in_a_file_through_to_the_report(tmp_path, way):
    table = pd.DataFrame(X, columns=list("abcde")).assign(y=CASE.y)
    markers = cycle(["NA", "N/A", "NULL", "#N/A"])
    text = re.sub("gap", lambda _: next(markers), table.to_csv(index=False, na_rep="gap"))
    (tmp_path / "t.csv").write_text(text)
    assert (
        invoke("convert", tmp_path / "t.csv", tmp_path / "d.zarr", "--missing", way).exit_code == 0
    )
    done = invoke(
        "run",
        tmp_path / "d.zarr",
        "--family",
        "logistic",
        "--lam",
        0.05,
        "--out",
        tmp_path / "r.zarr",
    )
    assert "missing values" in done.stdout
    result = dacv.load(tmp_path / "r.zarr")
    assert_same_result(result, dacv.loo(X, CASE.y, missing=way, **MODEL))
    assert result.feature_names[5:] == (
        ["b (missing)", "d (missing)"] if way == "indicator" else []
    )
    predicted = invoke("predict", tmp_path / "r.zarr", tmp_path / "t.csv", "--linear").stdout
    assert_allclose(np.array(predicted.split()[1:], float), result.eta)
    assert invoke("report", tmp_path / "r.zarr").exit_code == 0
