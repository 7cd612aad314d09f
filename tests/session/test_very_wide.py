"""A very wide sparse X gives what it gives without its empty columns, at about that cost."""

import json
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import dacv
from dacv._algorithm.hessians.base import Size
from dacv._algorithm.job import Job
from dacv._data.sources import MemorySource
from dacv._data.used_columns import VERY_WIDE, UsedColumns, with_only
from dacv._model.predictor import Predictor
from dacv._session.routes import choose_route

ROWS, USED = 300, 40


def spread(X, width=VERY_WIDE):
    """X among empty columns, and its places there, which include the first and the last."""
    places = np.linspace(0, width - 1, X.shape[1]).astype(int)
    return sp.csr_array((X.data, places[X.indices], X.indptr), (X.shape[0], width)), places


def widened(values, places, fill=0.0):
    whole = np.full((*np.shape(values)[:-1], VERY_WIDE), fill)
    whole[..., places] = values
    return whole


@pytest.fixture
def case():
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.normal(size=(ROWS, USED)) * (rng.random((ROWS, USED)) < 0.2))
    return X, *spread(X), X @ rng.normal(size=USED) + rng.normal(size=ROWS)


def test_columns_are_numbered_by_their_rank_in_the_set():
    rng = np.random.default_rng(0)
    first, second = rng.integers(0, 200_003, (2, 70_000))
    used = pickle.loads(pickle.dumps(UsedColumns.of([first], 200_003)))
    used, places = used + UsedColumns.of([second], 200_003), np.union1d(first, second)
    assert_array_equal(used.places, places)
    expected = np.full(200_003, len(places))
    expected[places] = np.arange(len(places))
    assert_array_equal(used.numbers_of(np.arange(200_003)), expected)


def test_a_value_in_a_column_that_was_empty_is_refused(case):
    _, wide, places, _ = case
    with pytest.raises(dacv.InputError, match=f"values in column {places[-1]}, which was empty"):
        with_only(UsedColumns.of([places[:-1]], VERY_WIDE), MemorySource(wide))


def test_a_store_costs_one_more_pass_and_memory_none(case, tmp_path):
    X, wide, places, y = case
    options = {"family": "logistic", "lam": 0.01, "standardize": True}
    dacv.convert(wide, tmp_path / "wide.zarr", y=y > 0)
    expected = dacv.loo(X, y > 0, **options)
    lazy = da.from_array(sp.csr_matrix(wide), chunks=(100, -1), asarray=False)
    for source, more in (((wide, y > 0), 0), ((tmp_path / "wide.zarr",), 1), ((lazy, y > 0), 1)):
        found = dacv.loo(*source, **options)
        assert (found.passes, found.n_features) == (expected.passes + more, VERY_WIDE)
        assert_allclose(found.eta_loo, expected.eta_loo, atol=1e-9)
        assert_allclose(found.coef, widened(expected.coef, places), atol=1e-9)
        assert_allclose(found._feature_scales, widened(expected._feature_scales, places))


def test_what_is_given_by_column_goes_by_the_users_columns(case):
    X, wide, places, y = case
    options = {"family": "gaussian", "lam": {"a": 0.01, "rest": 0.3}}
    expected, found = (
        dacv.loo(
            own,
            y,
            penalty_factor={int(at[3]): 0, int(at[4]): np.inf, int(at[20]): 5},
            blocks={"a": range(at[10])},
            standard_errors=[int(at[3]), int(at[30])],
            **options,
        )
        for own, at in ((X, np.arange(USED)), (wide, places))
    )
    assert found.risk == pytest.approx(expected.risk, rel=1e-9)
    assert_allclose(found.terms()["effective_df"], expected.terms()["effective_df"])
    assert found.terms()["columns"].tolist() == [places[10], VERY_WIDE - places[10]]
    errors = found.coefficients()["se"].to_numpy()
    assert_allclose(errors[places], expected.coefficients()["se"])
    assert f"for 2 of {VERY_WIDE:,} columns" in str(found)


def test_given_coefficients_are_used_and_kept_whole(case):
    X, wide, places, y = case
    expected = dacv.loo(X, y, family="gaussian", lam=0.01)
    given = {"coef": widened(expected.coef, places, 1e-12), "intercept": expected.intercept}
    found = dacv.loo(wide, y, family="gaussian", lam=0.01, **given)
    assert found.risk == pytest.approx(expected.risk, rel=1e-9)
    assert_array_equal(found.coef, given["coef"])


def test_missing_values_keep_the_users_column_numbers(case):
    X, _, places, y = case
    X.data[7] = np.nan
    wide, column = spread(X)[0], places[X.indices[7]]
    options = {"family": "multinomial", "lam": 0.01}
    y = np.digitize(y, [-1, 1])
    with pytest.raises(dacv.InputError, match=f"column {column}\\."):
        dacv.loo(wide, y, **options)
    expected, found = (dacv.loo(own, y, missing="indicator", **options) for own in (X, wide))
    assert found.settings["filled_columns"] == [str(column)]
    assert_allclose(found.coef[:, np.append(places, VERY_WIDE)], expected.coef, atol=1e-9)
    assert_allclose(found.predict(wide), expected.predict(X), atol=1e-9)
    model = pickle.loads(pickle.dumps(found.model))
    assert_allclose(model.predict(wide), expected.predict(X), atol=1e-9)


def test_a_missing_value_in_an_empty_column_is_treated_as_in_any_other(case):
    _, wide, _, y = case
    new = sp.csr_array(([np.nan], [5], [0, 1, 1]), (2, VERY_WIDE))
    options = {"family": "gaussian", "lam": 0.01}
    with pytest.raises(dacv.InputError, match=r"row 0 .*column 5\."):
        dacv.loo(wide, y, **options).model.predict(new)
    dropping = dacv.loo(wide, y, missing="drop", **options)
    assert_allclose(dropping.model.predict(new), [np.nan, dropping.intercept])
    lasso = dacv.loo(wide, y, l1_ratio=1, **options)
    assert_allclose(lasso.model.predict(new), [lasso.intercept] * 2)


def test_a_lasso_path_has_the_users_columns(case):
    X, wide, places, y = case
    expected, found = (dacv.tune(own, y, family="gaussian", l1_ratio=1) for own in (X, wide))
    assert_allclose(found.risks, expected.risks)
    assert found.coefs.shape == (len(found.lams), VERY_WIDE)
    assert_allclose(found.coefs[:, places].toarray(), expected.coefs.toarray(), atol=1e-9)


def test_a_saved_model_lists_only_its_columns_and_is_checked(case, tmp_path):
    _, wide, places, y = case
    result, path = dacv.loo(wide, y, family="gaussian", lam=0.01), tmp_path / "model.json"
    result.model.save(path)
    assert_array_equal(dacv.load(path).coef, result.coef)
    document = json.loads(path.read_text())
    assert (document["format_version"], document["coef"]["columns"]) == (2, places.tolist())
    document["coef"]["columns"][0] = -1
    path.write_text(json.dumps(document))
    with pytest.raises(dacv.InputError, match="'coef' does not fit"):
        dacv.load(path)


def test_only_the_results_own_arrays_have_the_full_width(case, tmp_path):
    X, _, _, y = case
    (wide, _), one_array = spread(X, 2**22), 8 * 2**22
    dacv.convert(wide, path := tmp_path / "wide.zarr", y=y)
    dacv.loo(X, y, family="gaussian", lam=0.01).predict(X).compute()  # for the imports
    tracemalloc.start()
    try:
        result = dacv.loo(path, family="gaussian", lam=0.01, missing="indicator")
        held, peak = tracemalloc.get_traced_memory()
        assert (
            peak < 3.5 * one_array
        )  # the coefficients, the scales and the missing values' effects
        tracemalloc.reset_peak()
        str(result), result.predict(path).compute(), result.model.save(tmp_path / "model.json")
        assert tracemalloc.get_traced_memory()[1] - held < 0.5 * one_array
    finally:
        tracemalloc.stop()
    predictor = Predictor.of(result.model._parameters, dacv.open_data(path))
    assert len(pickle.dumps(predictor)) < 10_000


def test_a_million_used_columns_fit_a_small_worker_at_a_low_rank():
    size = Size(5_000_000, 1_000_000, 150_000_000)
    route = choose_route("auto", None, 0, size, task_memory=550e6, driver_memory=4e9)
    assert (route.name, route.rank) == ("sketch", 4)


def test_a_low_rank_with_small_blocks_of_probes_finds_the_risk(monkeypatch):
    rng = np.random.default_rng(0)
    X = sp.csr_array(1.0 * (rng.random((3000, 400)) < 0.5 / np.arange(1, 401) ** 0.7))
    y = X @ rng.normal(size=400) + rng.logistic(size=3000) > 0
    options = {"family": "logistic", "lam": 1e-3}
    expected = dacv.loo(X, y, hessian="full", **options)
    monkeypatch.setattr(Job, "columns_at_once", lambda *_: 9)
    found = dacv.loo(X, y, hessian="sketch", rank=4, **options)
    assert 0 < found.sketch_error < 0.2 * found.risk_se
    assert found.risk == pytest.approx(expected.risk, abs=3 * found.sketch_error)


def test_an_unseen_column_in_the_place_of_a_common_one_adds_nothing():
    rng = np.random.default_rng(0)

    def rows(count):
        columns = np.tile(10 * np.arange(23, dtype=np.int32), (count, 1))
        columns[:, 20:] += 1000 + rng.integers(0, 9, (count, 3), np.int32)
        starts = 23 * np.arange(count + 1, dtype=np.int32)
        return sp.csr_array(
            (rng.normal(size=23 * count), columns.ravel(), starts), (count, VERY_WIDE)
        )

    X, new = rows(200), rows(4000)
    model = dacv.loo(X, 3 * X.sum(axis=1), family="gaussian", lam=0.1).model
    new.indices[23 * 7 + 2] += 1
    assert_allclose(model.predict(new), new @ model.coef + model.intercept)
