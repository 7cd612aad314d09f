"""Spark's vector columns give the result of the same numbers as a matrix."""

import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import dacv

N = 30
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 4)) * (RNG.random((N, 4)) < 0.5)
AGE, TOWN = RNG.normal(size=N), np.resize(["ely", "rye"], N)
Y = X.sum(1) + AGE + RNG.normal(size=N) / 9
FIELDS = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32())}
VECTOR = pa.struct(FIELDS | {"values": pa.list_(pa.float64())})
RIDGE = {"family": "gaussian", "lam": 0.01}


def vector(row, is_sparse):
    if not is_sparse:
        return {"type": 1, "values": row}
    return {"type": 0, "size": len(row), "indices": np.flatnonzero(row), "values": row[row != 0]}


def table(rows):
    return pa.table({"v": pa.array(rows, VECTOR), "age": AGE, "town": TOWN, "y": Y})


@pytest.mark.parametrize("pattern", [[0], [1], [0, 1, 1]], ids=["dense", "sparse", "mixed"])
def test_vectors_are_fitted_and_predicted(tmp_path, monkeypatch, pattern):
    monkeypatch.setattr("dacv._data.tables.pieces.BATCH_BYTES", 1000)
    rows = table(list(map(vector, X, np.resize(pattern, N))))
    pq.write_table(rows, path := tmp_path / "t.parquet")
    expected = dacv.loo(np.c_[X, AGE, TOWN == "ely", TOWN == "rye"], Y, **RIDGE)
    result = dacv.loo(path, one_hot=True, **RIDGE)
    assert result.feature_names[:5] == ["v[0]", "v[1]", "v[2]", "v[3]", "age"]
    assert result.risk == pytest.approx(expected.risk)
    for source in (path, rows, rows.to_pandas()):
        assert sp.issparse(dacv.open_data(source, drop="town").X.read(0, N)) == any(pattern)
        assert_allclose(result.predict(source), expected.eta)
    lazy = dd.from_pandas(rows.to_pandas(), npartitions=2)
    assert_allclose(result.predict(lazy), expected.eta)


def test_a_wide_vector_is_never_dense():
    rows = table([{"type": 0, "size": 2**18, "indices": [i], "values": [1]} for i in range(N)])
    block = dacv.open_data(rows, drop=["town", "age"]).X.read(0, N)
    assert (block.shape, block.nnz) == ((N, 2**18), N)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"type": 1, "values": [1]}, "vector of 1 values at row 7"),
        ({"type": 0, "size": 4, "indices": [4], "values": [1]}, "row 7 .* indices"),
        ({"type": 0, "size": 4, "indices": [1], "values": [1, 2]}, "row 7 .* indices"),
        (None, "missing at row 7"),
    ],
)
def test_a_bad_vector_is_named(bad, message):
    rows = [bad if i == 7 else vector(row, True) for i, row in enumerate(X)]
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(table(rows), drop="town", **RIDGE)
