"""The rows' names and the columns' roles, from every kind of source, and through `convert`."""

import datetime
import pickle
import shutil
import threading
from decimal import Decimal

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

import dacv
from dacv._data.opening import open_dataset
from dacv._data.options import ModelColumns, ReadOptions
from tests.support.inputs import write_store

X = np.arange(12.0).reshape(6, 2) ** 1.5
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": [1.0, 0, 2, 5, 3, 1]})
WORDS = ["7", "8", "007", "1e5", "NA", "123456789012345678901234567890"]
LONG = [2**63 - 1, 2**53 + 1, -5, 0, 3, 3]


def ids(data):
    """Read in two parts, each as a worker gets it."""
    if data.row_id is None:
        return None
    assert data.row_id.shape == (6,)
    assert "row_id" not in data.per_row
    parts = []
    for span in ((0, 2), (2, 6)):
        cut = data.row_id.cut(*span)
        source = data.row_id if hasattr(cut, "graph") else pickle.loads(pickle.dumps(cut))
        parts.append(source.read(*span))
        assert parts[-1].dtype == data.row_id.dtype
    return np.concatenate(parts).tolist()


def saved(path, write):
    write(path)
    return path


def cells(frame, form=np.asarray):
    obs = frame.drop(columns=["a", "b"]).rename(index=str)
    return anndata.AnnData(form(X), obs, pd.DataFrame(index=["a", "b"]))


def in_two_files(frame, tmp):
    frame[:2].to_csv(tmp / "1.csv", index=False)
    frame[2:].to_csv(tmp / "2.csv", index=False)
    return tmp / "?.csv"


SOURCES = {
    "pandas": lambda f, tmp: f,
    "pandas, through Arrow": lambda f, tmp: f.astype({"a": "Float64"}),
    "pandas index": lambda f, tmp: f.set_index("id"),
    "polars": lambda f, tmp: pl.from_pandas(f),
    "dask": lambda f, tmp: dd.from_pandas(f, npartitions=2),
    "csv": in_two_files,
    "parquet": lambda f, tmp: saved(tmp / "t.parquet", f.to_parquet),
    "anndata": lambda f, tmp: cells(f),
    "h5ad": lambda f, tmp: saved(tmp / "t.h5ad", cells(f, sp.csc_matrix).write_h5ad),
}


@pytest.mark.parametrize(
    ("source", "values"),
    [*((source, WORDS) for source in SOURCES), ("csv", LONG), ("dask", LONG), ("h5ad", LONG)],
)
def test_a_named_column_stays_as_written_and_is_no_feature(tmp_path, source, values):
    source = SOURCES[source](FRAME.assign(id=values), tmp_path)
    data = dacv.open_data(source, y="y", row_id="id")
    assert (ids(data), data.row_id_name, data.is_indexed) == (values, "id", True)
    assert data.feature_names == ["a", "b"]


@pytest.mark.parametrize("values", [WORDS, LONG], ids=["text", "integers"])
def test_converted_data_keeps_its_names_unless_they_are_declined(tmp_path, values):
    dacv.convert(in_two_files(FRAME.assign(id=values), tmp_path), tmp_path / "d.zarr", row_id="id")
    for source in (tmp_path / "d.zarr", dacv.open_data(tmp_path / "d.zarr")):
        data, declined = dacv.open_data(source), dacv.open_data(source, row_id=False)
        assert (ids(data), data.row_id_name, data.is_indexed) == (values, "id", True)
        assert (declined.row_id, declined.is_indexed) == (None, False)
    assert xr.open_zarr(tmp_path / "d.zarr").row_id.values.tolist() == values


@pytest.mark.parametrize("source", ["pandas", "polars", "dask", "csv", "anndata"])
def test_a_missing_name_is_refused_with_its_row(tmp_path, source):
    source = SOURCES[source](FRAME.assign(id=["p", "p", "q", "q", None, "r"]), tmp_path)
    with pytest.raises(dacv.InputError, match=r"row_id \('id'\) is missing at row 4"):
        dacv.open_data(source, y="y", row_id="id", missing="drop")


def test_names_do_not_decide_the_decimal_mark_and_need_no_header(tmp_path):
    names = ["1,5", "1,50", "2,5", "3,5", "4,5", "5,5"]
    lines = [f"{name}\t1\t{b}\t0" for name, b in zip(names, [1, 2, 3, 4, 5, 6.5], strict=True)]
    (tmp_path / "t.csv").write_text("\n".join(["\ta\tb\ty", *lines]))
    data = dacv.open_data(tmp_path / "t.csv", row_id="column 0")
    assert ids(data) == names
    assert data.X.read(5, 6).tolist() == [[1, 6.5]]


@pytest.mark.parametrize(
    "wrap",
    [list, np.array, pd.Index, pd.Categorical, pa.array, pl.Series, zarr.array, xr.DataArray],
)
@pytest.mark.parametrize("values", [WORDS, LONG], ids=["text", "integers"])
def test_names_as_values(wrap, values):
    given = wrap(np.array(values, "T")) if wrap is zarr.array and values is WORDS else wrap(values)
    data = dacv.open_data(X, row_id=given)
    assert (ids(data), data.row_id_name, data.is_indexed) == (values, None, True)


def test_lazy_names_have_one_form_and_are_converted(tmp_path):
    lazy = da.from_array(np.array([1, 2, 3.0, "x", Decimal("1.10"), b"z"], object), 2)
    dacv.convert(X, tmp_path / "d.zarr", row_id=lazy)
    for data in (dacv.open_data(X, row_id=lazy), dacv.open_data(tmp_path / "d.zarr")):
        assert ids(data) == ["1", "2", "3", "x", "1.10", "z"]


@pytest.mark.parametrize(
    ("row_id", "message"),
    [
        (WORDS[:5], "6 rows but row_id has 5"),
        (np.zeros((6, 2)), "one value per row"),
        ([1, 2, np.nan, 4, 5, 6], "missing at row 2"),
        ("nobody", "no column 'nobody'.*--row-id"),
        (True, "cannot be True"),
        (pd.Series(WORDS)[::-1], "another order"),
    ],
)
def test_bad_names(row_id, message):
    with pytest.raises(dacv.InputError, match=message):
        dacv.open_data(FRAME, row_id=row_id)


DAYS = pd.date_range("2024-02-27", periods=6)
INDEXES = {
    "default": (pd.RangeIndex(6), None),
    "counted": (pd.Index(range(6), "int32"), None),
    "filtered": (pd.Index([0, 2, 3, 7, 8, 9]), [0, 2, 3, 7, 8, 9]),
    "text": (pd.Index(WORDS, name="policy"), WORDS),
    "gaps": (pd.Index([2**60 + 1, None, 3, 4, 5, 6], "Int64"), [str(2**60 + 1), "", *"3456"]),
    "huge": (pd.Index([2**64 - 1, 1, 2, 3, 4, 5], "uint64"), [str(2**64 - 1), *"12345"]),
    "days": (DAYS, [str(day.date()) for day in DAYS]),
    "zoned": (DAYS.tz_localize("Asia/Tokyo"), [f"{day.date()}T00:00:00+09:00" for day in DAYS]),
    "months": (pd.period_range("2024-01", periods=6, freq="M"), [f"2024-0{i}" for i in "123456"]),
    "levels": (
        pd.MultiIndex.from_product([["p", "q"], [1, 2, 3]], names=["farm", "cow"]),
        [str((farm, cow)) for farm in "pq" for cow in (1, 2, 3)],
    ),
}


@pytest.mark.parametrize("index", INDEXES)
def test_an_index_is_kept_unasked_in_a_frame_its_file_and_its_conversion(tmp_path, index):
    name = {"text": "policy", "levels": "farm, cow"}.get(index)
    frame, expected = FRAME.set_axis(INDEXES[index][0]), INDEXES[index][1]
    sources = [frame]
    if index in ("filtered", "text"):
        dacv.convert(frame, tmp_path / "d.zarr")
        sources.append(tmp_path / "d.zarr")
    if index not in ("default", "counted", "filtered"):
        sources.append(saved(tmp_path / "t.parquet", frame.to_parquet))
    for data in map(dacv.open_data, sources):
        assert (ids(data), data.row_id_name, data.is_indexed) == (expected, name, False)
        assert data.feature_names == ["a", "b"]
    assert dacv.open_data(frame, row_id=False).row_id is None


def test_an_index_of_anything_does_no_harm(tmp_path):
    lock = threading.Lock()
    odd = [lock, "\ud800", None, (1, [2]), datetime.date(2024, 1, 1), np.float32(1.1)]
    frame = FRAME.set_axis(pd.Index(odd, object, tupleize_cols=False))
    dacv.convert(frame, tmp_path / "d.zarr")
    for data in map(dacv.open_data, (frame, tmp_path / "d.zarr")):
        assert ids(data) == [str(lock), r"\ud800", "", "(1, (2))", "2024-01-01", "1.1"]


@pytest.mark.parametrize("is_repeatable", [True, False])
def test_the_named_index_of_a_dask_frame(is_repeatable):
    frame = dd.from_pandas(FRAME.set_axis(pd.Index(range(10, 16), name="k")), npartitions=2)
    frame = frame if is_repeatable else frame.map_partitions(lambda part: part)
    for row_id in (None, "k", frame.index):
        data = dacv.open_data(frame, row_id=row_id)
        assert (ids(data), data.row_id_name) == (list(range(10, 16)), "k")
        assert (data.is_indexed, data.feature_names) == (row_id is not None, ["a", "b"])


@pytest.mark.parametrize("form", ["memory", "h5ad", "zarr"])
def test_obs_names(tmp_path, form):
    source = cells(FRAME.set_axis(WORDS), sp.csr_matrix)
    if form != "memory":
        source = saved(tmp_path / f"c.{form}", getattr(source, f"write_{form}"))
    kept, asked = (dacv.open_data(source, row_id=name) for name in (None, "obs_names"))
    assert (ids(kept), kept.row_id_name, kept.is_indexed) == (WORDS, None, False)
    assert (ids(asked), asked.row_id_name, asked.is_indexed) == (WORDS, "obs_names", True)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
@pytest.mark.parametrize("index", ["text", "days"])
def test_the_coordinate_along_the_rows(tmp_path, index):
    labels, expected = INDEXES[index]
    arrays = {"X": (("gene", "cell"), X.T), "y": ("cell", FRAME.y.to_numpy())}
    dataset = xr.Dataset(arrays, {"cell": np.asarray(labels), "gene": ["a", "b"]})
    dataset.to_zarr(tmp_path / "x.zarr")
    for source in (dataset, dataset.X.T, tmp_path / "x.zarr"):
        data = dacv.open_data(source)
        assert (ids(data), data.row_id_name, data.is_indexed) == (expected, "cell", False)


def test_a_coordinate_that_cannot_be_read_is_left_out(tmp_path):
    group = zarr.create_group(tmp_path / "x.zarr")
    group.create_array("X", data=X, dimension_names=["cell", "gene"])
    cell = group.create_array("cell", data=np.arange(1, 7), chunks=(3,), dimension_names=["cell"])
    assert ids(dacv.open_data(tmp_path / "x.zarr")) == [1, 2, 3, 4, 5, 6]
    cell.update_attributes({"units": "days since 2000-01-01", "calendar": "360_day"})
    assert dacv.open_data(tmp_path / "x.zarr").row_id is None
    del cell.attrs["units"]
    (tmp_path / "x.zarr/cell/c/1").write_bytes(b"damaged")
    assert dacv.open_data(tmp_path / "x.zarr").row_id is None
    shutil.rmtree(tmp_path / "x.zarr/cell/c")
    assert dacv.open_data(tmp_path / "x.zarr").row_id is None


def test_names_in_a_temporary_copy_outlast_their_data(tmp_path, monkeypatch):
    monkeypatch.setattr("dacv._data.spooling._MOST_IN_MEMORY", 0)
    names = dacv.open_data(in_two_files(FRAME.assign(id=WORDS), tmp_path), row_id="id").row_id
    assert names.is_stored
    assert names.read(0, 6).tolist() == WORDS


CLAIMS = FRAME.rename(columns={"y": "claims"}).assign(years=np.arange(1.0, 7), id=WORDS)
ROLES = {"target": "claims", "exposure": "years"}


def reopened(source, remembered=ROLES, **given):
    options = ReadOptions(
        {"y": None, "offset": None, "exposure": None} | given,
        model=ModelColumns(["a", "b"], []),
        remembered=remembered | {"row_id": "id"},
        requires_y=True,
    )
    return open_dataset(source, options)


@pytest.mark.parametrize(
    "source", ["pandas index", "polars", "dask", "csv", "anndata", "converted"]
)
def test_roles_are_noted_and_found_again(tmp_path, source):
    names = {"y": "claims", "exposure": "years", "row_id": "id"}
    if source == "converted":
        dacv.convert(CLAIMS, source := tmp_path / "d.zarr", **names)
        assert dacv.open_data(source).roles == ROLES
    else:
        source = SOURCES[source](CLAIMS, tmp_path)
    for data in (dacv.open_data(source, **names), reopened(source)):
        assert (data.roles, data.X.shape, ids(data), data.is_indexed) == (
            ROLES,
            (6, 2),
            WORDS,
            True,
        )
        assert list(data.per_row["exposure"].read(0, 6)) == list(CLAIMS.years)
        assert list(data.per_row["y"].read(0, 6)) == list(CLAIMS.claims)
    with pytest.raises(dacv.InputError, match="'losses'"):
        reopened(source, {"target": "losses"})


def test_what_is_absent_or_given_is_not_recalled(tmp_path):
    data = reopened(CLAIMS[["claims", "b", "a"]])
    assert (list(data.per_row), data.row_id) == (["y"], None)
    # This series is called years, and is not that column.
    data = reopened(CLAIMS, offset=np.log(CLAIMS.years))
    assert (list(data.per_row), data.roles) == (["y", "offset"], {"target": "claims"})
    assert dacv.open_data(data, y=CLAIMS.b).roles == {}
    assert list(reopened(write_store(tmp_path / "s.zarr", X, y=FRAME.y)).per_row) == ["y"]


def test_several_responses_are_recalled_in_their_order(tmp_path):
    dacv.convert(CLAIMS, tmp_path / "d.zarr", y=["claims", "years"], row_id="id")
    assert dacv.open_data(tmp_path / "d.zarr").roles == {"target": ["claims", "years"]}
    for source in (CLAIMS, cells(CLAIMS), tmp_path / "d.zarr"):
        data = reopened(source, {"target": ["years", "claims"]})
        assert data.roles == {"target": ["years", "claims"]}
        np.testing.assert_array_equal(data.per_row["y"].read(0, 6), CLAIMS[["years", "claims"]])
