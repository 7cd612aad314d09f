"""`result.model` answers as its result does, from rows in any form."""

import datetime
import pickle
from collections import namedtuple
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Ridge

import dacv
from dacv._model import fitted
from tests.support.cautions import LOOKS_LIKE_DATES, NO_BETTER_THAN_NULL, tolerates
from tests.support.models import FEATURES, KINDS, fit, heard


def forms_of(frame):
    return {
        "pandas": frame,
        "polars": pl.from_pandas(frame),
        "arrow": pa.Table.from_pandas(frame),
        "lists": frame.to_dict("list"),
        "arrays": {name: column.to_numpy() for name, column in frame.items()},
        "series": dict(frame.items()),
        "records": frame.to_dict("records"),
        "named tuples": list(frame.itertuples(index=False)),
        "structured": frame.to_records(index=False),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_answers_and_warns_as_its_result_does(table, kind, tmp_path):
    result, new = fit(table, kind), table.head(12).copy()
    new.loc[1, "fuel"], new.loc[2, "fuel"], new.loc[3, "zone"] = "steam", " DIESEL ", 9
    new.loc[4, "age"], new.loc[5, "fuel"] = 120, None
    if "missing" in KINDS[kind][1]:
        new.loc[6, "power"] = np.nan
    result.model.save(tmp_path / "model.json")
    model = pickle.loads(pickle.dumps(dacv.load(tmp_path / "model.json")))
    for name in ("predict", "predict_interval" if model.classes is None else "predict_set"):
        expected, cautions = heard(getattr(result, name), new)
        assert kind == "lasso" or any("never saw" in text for text in cautions)
        for form, X in forms_of(new).items():
            found, own = heard(getattr(model, name), X)
            assert (type(found), found.dtype, own) == (np.ndarray, expected.dtype, cautions), form
            np.testing.assert_allclose(found, expected, 1e-12, err_msg=form)
        for row in range(8):
            for X in (new.iloc[row].to_dict(), new.iloc[row]):
                found = heard(getattr(model, name), X)[0]
                np.testing.assert_allclose(found, expected[row : row + 1], 1e-12)


def test_arrays_and_vectors_match_scikit_learn(table, tmp_path):
    X, y = table[["age", "power", "zone"]].to_numpy(), table.amount.to_numpy()
    model = dacv.loo(X, y, family="gaussian", lam=0.1).model
    expected = Ridge(0.1 * len(X)).fit(X, y).predict(X)
    np.save(tmp_path / "X.npy", X)
    for given in (X, X.tolist(), sp.coo_matrix(X), np.asfortranarray(X), tmp_path / "X.npy"):
        np.testing.assert_allclose(model.predict(given), expected, 1e-6)
    for row in (X[0], list(X[0]), tuple(X[0]), sp.coo_array(X[0]), pd.Series(X[0])):
        np.testing.assert_allclose(model.predict(row), expected[:1], 1e-6)
    alone = dacv.loo(X[:, 1:2], y, family="gaussian", lam=0.1).model
    np.testing.assert_array_equal(alone.predict(X[:, 1]), alone.predict(X[:, 1:2]))
    named = dacv.loo(table[["power"]], y, family="gaussian", lam=0.1).model
    np.testing.assert_allclose(named.predict(table.power.rename(str)), alone.predict(X[:, 1]))
    np.testing.assert_allclose(named.predict(table.iloc[0]), alone.predict(X[0, 1:2]))
    with pytest.raises(dacv.InputError, match="keys of a dict cannot be matched"):
        model.predict({"power": 1, "zone": 2, "age": 30})


def test_a_libsvm_model_remembers_its_first_index(table, tmp_path):
    X, path = table[["age", "power", "zone"]].to_numpy(), str(tmp_path / "rows.svm")
    dump_svmlight_file(X, table.amount, path, zero_based=False)
    result = dacv.loo(path, family="gaussian", lam=0.1)
    model = pickle.loads(pickle.dumps(result.model))
    dump_svmlight_file(X[:, :2], table.amount, path, zero_based=True)
    expected, cautions = heard(result.predict, path)
    found, own = heard(model.predict, path)
    assert own == cautions != []
    np.testing.assert_allclose(found, expected)


@tolerates(LOOKS_LIKE_DATES, NO_BETTER_THAN_NULL)
def test_plain_values_are_the_cells_that_a_frame_has(table):
    rng, n = np.random.default_rng(1), len(table)
    frame = pd.DataFrame(
        {
            "emb": list(rng.normal(size=(n, 3))),
            "day": pd.to_datetime(rng.choice(["2024-01-01", "2024-01-02"], n)),
            "flag": rng.random(n) < 0.5,
            "code": 2**60 + rng.integers(3, size=n),
            "size": rng.choice([0.1, 0.2], n).astype(np.float32),
            "word": rng.choice(["NA", "EU"], n),
            "power": table.power,
        }
    )
    encoded = [True, "flag", "code", "size"]
    result = dacv.loo(frame, table.amount, family="gaussian", lam=0.01, one_hot=encoded)
    expected, model = result.eta.compute(), result.model
    for X in (frame, dict(frame.items()), {k: v.to_numpy() for k, v in frame.items()}):
        np.testing.assert_allclose(model.predict(X), expected)
    row = {name: column.to_numpy()[0] for name, column in frame.items()}
    day = frame.day[0]
    for change in (
        {},
        {"emb": list(row["emb"]), "tags": ["unused", "list"]},
        {"day": datetime.date(day.year, day.month, day.day), "flag": int(row["flag"])},
        {"day": str(day.date()), "code": str(row["code"]), "power": Decimal(row["power"])},
    ):
        np.testing.assert_allclose(model.predict(row | change), expected[:1])
        np.testing.assert_allclose(model.predict([row | change] * 2), expected[[0, 0]])
    with pytest.raises(dacv.InputError, match="a list of 2 values at row 1"):
        model.predict([row, row | {"emb": [1, 2]}])


def test_offsets_and_weights_are_taken_in_every_way(table):
    result, new = fit(table, "poisson"), table.head(5)
    for ask in (result, result.model):
        unit = np.asarray(ask.predict(new, exposure=1))
        for given in (
            {"exposure": "years"},
            {"exposure": new.years},
            {"offset": np.log(new.years)},
        ):
            np.testing.assert_allclose(ask.predict(new, **given), unit * new.years)
    row = new.iloc[0].to_dict()
    assert result.model.predict(row, exposure="years") == pytest.approx(unit[0] * row["years"])

    result = fit(table, "gaussian")
    for ask in (result, result.model):
        with pytest.warns(dacv.DacvWarning, match="weights from the column 'years'"):
            unit = np.diff(np.asarray(ask.predict_interval(new[FEATURES]))).ravel()
        for given, weight in ((None, new.years), (4, 4), ("age", new.age), ([9] * 5, 9)):
            width = np.diff(np.asarray(ask.predict_interval(new, sample_weight=given))).ravel()
            np.testing.assert_allclose(width, unit / np.sqrt(weight))
        with pytest.raises(dacv.InputError, match="sample_weight is -1 at row 0"):
            np.asarray(ask.predict_interval(new, sample_weight=-1))


def test_labels_are_the_likeliest_classes_and_a_dropped_row_has_none(table):
    new = table.assign(power=table.power.mask(table.index == 0))
    model = fit(table, "classes").model
    labels, sets = model.predict_label(new), model.predict_set(new)
    assert labels[0] is None
    assert not sets[0].any()
    assert (labels[1:] == model.classes[model.predict(new)[1:].argmax(axis=1)]).all()
    assert 0.85 < sets[np.arange(len(new)), model.classes.searchsorted(new.grade)].mean() < 0.96
    model = fit(table, "logistic").model
    assert model.classes.tolist() == ["no", "yes"]
    assert ((model.predict_label(table) == "yes") == (model.predict(table) > 0.5)).all()


def test_blocks_of_rows_give_the_same_answers_and_one_warning(table, monkeypatch):
    model, new = fit(table, "formula").model, table.assign(age=table.age * 1.2)
    whole, cautions = heard(model.predict, new)
    monkeypatch.setattr(fitted, "_BLOCK_BYTES", 5000)
    pieces, own = heard(model.predict, new)
    assert (own, len(own)) == (cautions, 1)
    np.testing.assert_allclose(pieces, whole)


def test_bad_rows_and_unsuitable_questions_are_refused(table):
    result = fit(table, "tweedie")
    model, row = result.model, table.iloc[0][FEATURES].to_dict()
    for X, message in [
        ({"age": 3, "fuel": "gas"}, "lacks: 'power', 'zone'"),
        (row | {"age": "old"}, "not numbers: 'age' .such as 'old'.* convert them"),
        (row | {"age": None}, "NaN or missing at row 0 .*'age'"),
        (row | {"age": [1, 2], "power": [1, 2, 3]}, "'age' has 2 values and 'power' has 3"),
        (row | {"age": {"a": 1}}, "nested values"),
        ([row, 3], "row 1 .* is a int"),
        ({}, "empty"),
        ([], "empty"),
        (np.ones(3), "X has 3 columns, and the model was fitted on 10"),
        (np.full(10, np.inf), "infinite at row 0"),
        ([[1, 2], [3]], "differ in length"),
        (namedtuple("Row", "a b")(1, 2), "lacks"),
    ]:
        with pytest.raises(dacv.InputError, match=message):
            model.predict(X)
    with pytest.raises(dacv.InputError, match="row labels of X in another order"):
        model.predict(table, exposure=table.years[::-1])
    with pytest.raises(dacv.InputError, match="fitted to numbers"):
        model.predict_label(row)
    for ask in (result, model):
        with pytest.raises(dacv.InputError, match="Use predict_interval"):
            ask.predict_set(table)
        with pytest.raises(dacv.InputError, match="between 0 and 1"):
            ask.predict_interval(table, 90)
    with pytest.raises(dacv.InputError, match=r"X.reshape\(1, -1\) if it is one row"):
        result.predict(np.ones(10))
    with pytest.raises(dacv.InputError, match=r"Use result\.model"):
        result.predict(row)


@pytest.mark.parametrize("is_repeatable", [True, False])
def test_predictions_can_be_assigned_to_the_dask_frame_that_they_are_of(table, is_repeatable):
    result = fit(table, "gamma")
    table = table.assign(power=table.power.mask(table.index % 40 == 1), at=table.index)
    frame = dd.from_pandas(table, npartitions=6)
    frame = frame[(frame["at"] >= 50) & ((frame["at"] < 120) | (frame["at"] > 210))]
    frame = frame if is_repeatable else frame.map_partitions(lambda part: part[::-1])
    ends = result.predict_interval(frame)
    assert ends.chunks[0] == (0, 50, 20, 0, 39, 50)
    frame["p"] = result.predict(frame)
    found = frame.assign(upper=ends[:, 1]).compute()
    np.testing.assert_allclose(found.p, result.model.predict(found))
    np.testing.assert_allclose(found.upper, result.model.predict_interval(found)[:, 1])
    assert found.p.isna().sum() == 3


def test_a_shuffled_dask_frame_draws_a_warning_until_it_is_persisted(table):
    result, frame = fit(table, "gamma"), dd.from_pandas(table, npartitions=3).shuffle("zone")
    with pytest.warns(dacv.DacvWarning, match="may not line up"):
        result.predict(frame)
    frame = frame.persist()
    found = frame.assign(p=result.predict(frame)).compute()
    np.testing.assert_allclose(found.p, result.model.predict(found))
