"""Readers keep what a file says of its dates, its index, its keys and its chunks."""

import datetime
import pickle
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import zarr
from numpy.testing import assert_array_equal

import dacv
from dacv._data.arrays.irregular import with_any_chunks

N = 12
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 3)), columns=["a", "b", "y"])
X = FRAME[["a", "b"]].to_numpy()


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("dacv._data.tables.pieces.BATCH_BYTES", 100)
    monkeypatch.setattr("dacv._data.tables.columnar._PART_BYTES", 1)


def values(source):
    return np.asarray(source.read(0, source.shape[0]))


def times(source):
    return values(dacv.open_data(source, time="t").per_row["time"])


FAR = np.array(
    ["0001-01-01", "1600-02-29", "2024-05-06T07:08:09.000001", "9999-12-31"] * 3, "M8[us]"
)
FINE = np.datetime64("2024-01-01", "ns") + np.arange(N).astype("m8[ns]")


@pytest.mark.parametrize("stamps", [FAR, FINE], ids=["far", "fine"])
@pytest.mark.parametrize("int96", [True, False])
def test_parquet_times_are_kept(tmp_path, stamps, int96):
    path, table = tmp_path / "t.parquet", pa.table({**FRAME, "t": stamps})
    pq.write_table(table, path, 5, use_deprecated_int96_timestamps=int96, store_schema=False)
    assert times(path).astype(str).tolist() == stamps.astype(str).tolist()


def test_far_dates_in_text_and_workbooks_are_kept(tmp_path):
    days = [datetime.datetime(2024, 1, 1, 12), datetime.datetime(9999, 12, 31)] * 6
    frame = FRAME.assign(t=pd.Series(days, dtype=object))
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    for source in (frame, tmp_path / "t.csv", tmp_path / "t.xlsx"):
        assert times(source).tolist() == days


def stored_times(folder, counts, units, calendar):
    group = zarr.create_group(folder / "t.zarr")
    group.create_array("X", data=X[: len(counts)])
    attributes = {"units": units, "calendar": calendar}
    group.create_array("t", data=np.array(counts), attributes=attributes)
    return folder / "t.zarr"


@pytest.mark.parametrize(
    ("units", "calendar", "count", "date"),
    [
        ("hours since 1-1-1 00:00:0.0", "standard", 17067072.0, "1948-01-01"),
        ("days since 0001-01-01", "gregorian", 730121, "2000-01-01"),
        ("days since 0001-01-01", "proleptic_gregorian", 730119, "2000-01-01"),
        ("days since 1582-10-04", "standard", 1, "1582-10-15"),
        ("days since 1500-02-29", "standard", 0, "1500-03-10"),
        ("days since -4713-01-01 12:00", "standard", 2451545.25, "2000-01-01T18"),
        ("days since 1970-01-01", "standard", -135140, "1600-01-01"),
        ("days since 1850-01-01", "standard", 164359.5, "2300-01-01T12"),
        ("Seconds since 1992-10-8 15:15:42.5 -6:00", "standard", 1, "1992-10-08T21:15:43.5"),
        ("nanoseconds since 2000-01-01T00:00:00Z", "standard", 1, "2000-01-01T00:00:00.000000001"),
        ("minutes since 2000/01/02", "standard", 90, "2000-01-02T01:30"),
    ],
)
def test_cf_dates(tmp_path, units, calendar, count, date):
    assert times(stored_times(tmp_path, [count] * 3, units, calendar))[0] == np.datetime64(date)


@pytest.mark.parametrize(
    ("units", "count"),
    [("months since 2000-01-01", 1), ("days since 1582-10-10", 1), ("days since 2000-1-1", 1e30)],
)
def test_cf_counts_that_are_no_dates_are_refused(tmp_path, units, count):
    with pytest.raises(dacv.InputError, match="no ordinary dates"):
        times(stored_times(tmp_path, [count] * 3, units, "standard"))


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
def test_a_named_range_index_is_kept(tmp_path, write):
    frame = FRAME.set_axis(pd.RangeIndex(100, 100 - 3 * N, -3, name="id"))
    table = pa.Table.from_pandas(frame)
    write(table, tmp_path / "whole")
    pq.write_table(table, tmp_path / "groups", row_group_size=5)
    for name in ("own", "cut"):
        (tmp_path / name).mkdir()
    for start in (0, 5, 10):
        write(pa.Table.from_pandas(frame.iloc[start : start + 5]), tmp_path / f"own/{start}")
        write(table.slice(start, 5), tmp_path / f"cut/{start}")
    files = [tmp_path / name for name in ("whole", "groups", "own", "cut")]
    for source in (*files, table, table.to_reader(), pyarrow.dataset.dataset(files[1])):
        data = dacv.open_data(source, row_id="id")
        assert (values(data.row_id).tolist(), data.feature_names) == (list(frame.index), ["a", "b"])
    assert dacv.open_data(files[0]).feature_names == ["a", "b"]
    with pytest.raises(dacv.InputError, match="no column 'id'"):  # the note is of other rows
        dacv.open_data(tmp_path / "cut/5", row_id="id")


def test_a_renamed_index_is_no_feature(tmp_path):
    frame = FRAME.set_axis(pd.MultiIndex.from_product([[3, 1, 2], [7, 5, 6, 9]]))
    table = pa.Table.from_pandas(frame.rename_axis(["site (no)", "day=n"]))
    pq.write_table(table, tmp_path / "t.parquet", flavor="spark")
    assert dacv.open_data(tmp_path / "t.parquet").feature_names == ["a", "b"]
    replaced = table.drop_columns("day=n").append_column("c", pa.array(range(N)))
    assert dacv.open_data(replaced).feature_names == ["a", "b", "c"]


@pytest.mark.parametrize("dtype", [str, object, "string", pd.ArrowDtype(pa.string())])
@pytest.mark.parametrize("form", ["parquet", "feather"])
def test_a_partition_of_text_stays_text(tmp_path, dtype, form):
    frame = FRAME.assign(zip=pd.Series(["01234", "90210"] * 6, dtype=dtype))
    pyarrow.dataset.write_dataset(
        pa.Table.from_pandas(frame), tmp_path, format=form,
        partitioning=["zip"], partitioning_flavor="hive",
    )  # fmt: skip
    assert dacv.open_data(tmp_path, one_hot=True).feature_names[2:] == ["zip=01234", "zip=90210"]


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
@pytest.mark.parametrize("index", [None, "barcode"])
def test_anndatas_numbered_members(tmp_path, ending, index):
    anndata = pytest.importorskip("anndata")
    if not hasattr(anndata, "WriteCompat"):
        pytest.skip("AnnData numbers its members from 0.14")
    names = pd.Index([f"c{i}" for i in range(N)], name=index)
    obs = {"mg/dl": FRAME.y.to_numpy(), "columns": pd.Categorical(["u", "v"] * 6)}
    if index:  # so many names that they move from an attribute to an array
        obs |= {f"{i}" * 2000: np.ones(N) for i in range(3)}
    cells = anndata.AnnData(X, pd.DataFrame(obs, names), pd.DataFrame(index=["p", "q"]))
    cells.raw, cells.layers["keys"], cells.obsm["pca"] = cells, 2 * X, 3 * X
    getattr(cells, f"write_{ending}")(path := tmp_path / f"a.{ending}", compat="0.14")
    for matrix, scale in ((None, 1), ("raw", 1), ("keys", 2), ("obsm/pca", 3)):
        data = dacv.open_data(path, y="mg/dl", groups="columns", matrix=matrix)
        assert_array_equal(values(data.X), scale * X)
        assert_array_equal(values(data.per_row["y"]), FRAME.y)
        assert values(data.per_row["groups"]).tolist() == ["u", "v"] * 6
        assert data.feature_names == (["p", "q"] if scale < 3 else None)
        assert (values(data.row_id).tolist(), data.row_id_name) == (list(names), index)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("is_consolidated", [False, True])
def test_irregular_chunks_are_read_with_zarrs_switch_off(tmp_path, is_consolidated):
    if not hasattr(zarr.Array, "write_chunk_sizes"):
        pytest.skip("this version of Zarr has only regular chunk grids")
    switch, seen = "array.rectilinear_chunks", []
    with zarr.config.set({switch: True}):
        group = zarr.create_group(tmp_path)
        group.create_array("X", shape=X.shape, dtype="f8", chunks=[[5, 7], [2]])[:] = X
        if is_consolidated:
            zarr.consolidate_metadata(tmp_path)

    def open_while_another_thread_looks():
        other = threading.Thread(target=lambda: seen.append(zarr.config.get(switch)))
        other.start()
        other.join()
        return zarr.open_array(tmp_path / "X")

    for source in (tmp_path, tmp_path / "X", group):
        assert_array_equal(values(pickle.loads(pickle.dumps(dacv.open_data(source).X))), X)
    with_any_chunks(open_while_another_thread_looks)
    assert seen == [False, False]
    with pytest.raises(ValueError, match=switch):
        zarr.open_array(tmp_path / "X")
