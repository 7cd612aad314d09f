"""Group labels and times arrive whole from every source, and in one form for every part."""

import datetime as dt
import shutil
import uuid
from decimal import Decimal

import anndata
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr

import dacv
from dacv._data import missing
from dacv._data.holdouts import group_keys, group_labels, read_times
from dacv._data.responses import read_responses
from tests.support import ROOT
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates

X = np.random.default_rng(0).standard_normal((6, 2))
Y = np.arange(6.0)
PATTERN = [0, 1, 2, 1, 0, 2]
BIG = 2**60
DAYS = np.array(["2020-03-01", "2019-12-31", "2021-01-02"], "M8[D]")[PATTERN]
MOMENTS = DAYS + np.array([0, 90, 1], "m8[m]")[PATTERN]


def read(data, function):
    """By parts of two rows, which must agree in their type."""
    names, sources = tuple(data.per_row), data.per_row.values()
    parts = [function(read_responses(names, (i, i + 2), *sources)) for i in (0, 2, 4)]
    assert len({part.dtype for part in parts}) == 1
    return np.concatenate(parts)


def spread(values):
    return [values[i] for i in PATTERN]


def frame_of(column):
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y, "c": column})


def written(path, write):
    write(path)
    return path


def cells_of(frame):
    return anndata.AnnData(X, obs=frame[["y", "c"]].rename(index=str))


def dataset_of(frame):
    return xr.Dataset({"X": (("row", "f"), X), "y": ("row", Y), "c": ("row", frame.c.to_numpy())})


def arrays_of(frame):
    column = frame.c.to_numpy()
    return {"X": X, "y": Y, "c": column.astype(str) if column.dtype == object else column}


TABLES = {
    "pandas": lambda f, tmp: f,
    "pandas with text": lambda f, tmp: f.astype({"a": "Float64"}),
    "pandas index": lambda f, tmp: f.set_index("c"),
    "dask": lambda f, tmp: dd.from_pandas(f, npartitions=3),
    "dask, mapped": lambda f, tmp: dd.from_pandas(f, npartitions=3).map_partitions(lambda p: p),
    "polars": lambda f, tmp: pl.from_pandas(f),
    "csv": lambda f, tmp: written(tmp / "t.csv", lambda p: f.to_csv(p, index=False)),
    "parquet": lambda f, tmp: written(tmp / "t.parquet", f.to_parquet),
}
SOURCES = TABLES | {
    "anndata": lambda f, tmp: cells_of(f),
    "xarray": lambda f, tmp: dataset_of(f),
    "xarray zarr": lambda f, tmp: written(tmp / "t.zarr", dataset_of(f).to_zarr),
    "netcdf": lambda f, tmp: written(tmp / "t.nc", dataset_of(f).to_netcdf),
    "npz": lambda f, tmp: written(tmp / "t.npz", lambda p: np.savez(p, **arrays_of(f))),
    "zarr": lambda f, tmp: written(tmp / "t.zarr", lambda p: zarr.save_group(p, **arrays_of(f))),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore:The data type")


def opened_and_converted(source, tmp_path, **options):
    dacv.convert(source, tmp_path / "converted.zarr", **options)
    return dacv.open_data(source, **options), dacv.open_data(tmp_path / "converted.zarr")


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("labels", [["a", "A", "é"], [BIG, BIG + 1, -3], [0.5, 1.0, 2.25]])
def test_named_groups_are_kept_exactly(source, labels, tmp_path):
    if source == "netcdf" and BIG in labels:
        labels = [1, 2, 3]  # classic NetCDF has no int64
    given = SOURCES[source](frame_of(spread(labels)), tmp_path)
    keys = group_keys({"row": np.arange(6), "groups": np.array(spread(labels))})
    for data in opened_and_converted(given, tmp_path, y="y", groups="c"):
        assert data.X.shape == (6, 2)
        assert read(data, group_labels).tolist() == spread(labels)
        np.testing.assert_array_equal(read(data, group_keys), keys)
    assert len(set(keys)) == 3


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("times", [MOMENTS.astype("M8[ns]"), np.array(spread([5, -1, 7]))])
def test_named_times_are_kept_exactly(source, times, tmp_path):
    given = SOURCES[source](frame_of(times), tmp_path)
    for data in opened_and_converted(given, tmp_path, y="y", time="c"):
        assert data.X.shape == (6, 2)
        assert read(data, read_times).dtype.kind == times.dtype.kind
        np.testing.assert_array_equal(read(data, read_times), times)


@pytest.mark.parametrize(
    "labels",
    [
        [b"\xff\x00", b"\xff\x01", b"ok"],
        [2**64 - 1, 2**64 - 2, 1],
        [10**30, 10**30 + 1, 1],
        [BIG, BIG + 1, 0.5],
        [1, "x", 2.5],
        [("a", 1), ("a", 2), ("a, 1",)],
        [(BIG, 1), (BIG + 1, 1), (0, 0)],
        [uuid.UUID(int=i) for i in range(3)],
        [Decimal("1.5"), Decimal(BIG), Decimal(BIG + 1)],
        [dt.date(2020, 1, 1), dt.datetime(2020, 1, 1, 5), dt.date(2020, 1, 2)],
        list(pd.period_range("2020Q1", periods=3, freq="Q")),
        list(pd.to_timedelta([1, 2, 3], "h")),
    ],
)
def test_labels_of_any_type_stay_distinct(labels, tmp_path):
    column = pd.Series(spread(labels), dtype=object)
    ways = [(X, spread(labels)), (X, column), (X, da.from_array(column.to_numpy(), 2))]
    ways += [(frame_of(column), "c"), (frame_of(column).astype({"a": "Float64"}), "c")]
    with dask.config.set({"dataframe.convert-string": not isinstance(labels[0], bytes)}):
        ways += [(dd.from_pandas(frame_of(column), npartitions=3), "c")]
    keys = []
    for number, (source, groups) in enumerate(ways):
        for data in opened_and_converted(source, tmp_path / str(number), groups=groups):
            keys.append(read(data, group_keys).tolist())
    assert pd.factorize(np.array(keys[0], np.uint64))[0].tolist() == PATTERN
    assert all(each == keys[0] for each in keys)


@pytest.mark.parametrize(
    "wrap",
    [
        pd.Index,
        pd.Categorical,
        lambda v: pd.Series(v, dtype="category"),
        lambda v: pd.array(v, "Int64"),
        lambda v: pd.Series(v, dtype="int64[pyarrow]"),
        lambda v: pd.DataFrame({"g": v}),
        lambda v: dd.from_pandas(pd.Series(v), npartitions=2),
        lambda v: da.from_array(np.array(v), 4),
        lambda v: np.array(v, ">u8")[:, None],
        lambda v: pl.Series(v, dtype=pl.Int128),
        pl.Series,
        pa.array,
        xr.DataArray,
        zarr.array,
    ],
)
def test_groups_may_be_any_series(wrap):
    labels = spread([BIG, BIG + 1, 3])
    given = wrap(np.array(labels) if wrap is zarr.array else labels)
    assert read(dacv.open_data(X, groups=given), group_labels).tolist() == labels


def test_equal_labels_have_equal_keys():
    def keys(*labels, dtype=None):
        raw = {"row": np.arange(len(labels)), "groups": np.array(labels, dtype)}
        return group_keys(raw).tolist()

    assert keys(1, 0) == keys(1.0, -0.0) == keys(True, False) == keys(1, 0.0, dtype=object)
    assert keys("é", "b") == keys(" e\u0301", "b ") == keys("é".encode(), b"b")
    assert len(set(keys("a b", "a  b", "A b"))) == 3


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (DAYS, DAYS),
        (DAYS.tolist(), DAYS),
        (DAYS.astype(str), DAYS),
        (pl.Series(DAYS), DAYS),
        (pd.PeriodIndex(DAYS, freq="D"), DAYS),
        (pd.Categorical(DAYS.tolist()), DAYS),
        (MOMENTS, MOMENTS.astype("M8[us]")),
        (MOMENTS.tolist(), MOMENTS.astype("M8[us]")),
        ([*DAYS[:1].tolist(), *MOMENTS[1:].tolist()], MOMENTS.astype("M8[us]")),
        (
            pd.Series(MOMENTS.astype("M8[ns]")).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
            MOMENTS.astype("M8[ns]"),
        ),
        ([f"{t + np.timedelta64(330, 'm')}+05:30" for t in MOMENTS], MOMENTS.astype("M8[us]")),
        (spread([BIG, BIG + 1, 0]), np.array(spread([BIG, BIG + 1, 0]))),
        (spread([1, 2, 0.5]), np.array(spread([1, 2, 0.5]))),
    ],
)
def test_times_have_one_unit(times, expected, tmp_path):
    for data in opened_and_converted(X, tmp_path, time=times):
        np.testing.assert_array_equal(read(data, read_times), expected, strict=True)


def test_digits_in_text_files_are_labels(tmp_path):
    labels = ["007", "7", "1.10", "1.1", "123456789012345678901", "123456789012345678902"]
    frame_of(labels).to_csv(tmp_path / "t.csv", index=False)
    assert read(dacv.open_data(tmp_path / "t.csv", groups="c"), group_labels).tolist() == labels


def test_a_column_may_change_its_type_between_files(tmp_path):
    frame_of(spread([1, 2, 3]))[:4].to_parquet(tmp_path / "0.parquet")
    frame_of(spread(["1", "2", "x"]))[4:].to_parquet(tmp_path / "1.parquet")
    assert read(dacv.open_data(tmp_path, groups="c"), group_labels).tolist() == list("12321x")


def test_workbooks_and_obs_and_paths(tmp_path):
    frame_of(MOMENTS).to_excel(tmp_path / "t.xlsx", index=False)
    np.testing.assert_array_equal(
        read(dacv.open_data(tmp_path / "t.xlsx", time="c"), read_times), MOMENTS
    )
    cells_of(frame_of(spread("abc"))).write_h5ad(tmp_path / "t.h5ad")
    data = dacv.open_data(tmp_path / "t.h5ad", groups="c")
    assert read(data, group_labels).tolist() == spread("abc")
    np.save(tmp_path / "t.npy", DAYS)
    data = dacv.open_data(X, time=str(tmp_path / "t.npy"))
    np.testing.assert_array_equal(read(data, read_times), DAYS, strict=True)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (spread(["01/02/2020", "02/02/2020", "03/02/2020"]), "'01/02/2020' at row 0.*ISO 8601"),
        (spread(["2020-01-01", "2020-02-30", "2020-01-01"]), "'2020-02-30' at row 1"),
        (spread([dt.date(2020, 1, 1), 3, 4]), "mixes dates with numbers"),
        (np.arange(6).astype("m8[h]"), "not a number or a date"),
        (spread([1.0, 2.0, np.inf]), "infinite at row 2"),
        (spread([1, None, 2]), 'missing at row 1.*missing="drop"'),
        (True, "cannot be True"),
        (np.zeros((6, 2)), "one value per row"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(dacv.InputError, match=message):
        read(dacv.open_data(X, time=times), read_times)


@pytest.mark.parametrize("source", TABLES)
@pytest.mark.parametrize(
    ("role", "column"),
    [
        ("groups", pd.array([BIG, BIG + 1, None, None, BIG, 3], "Int64")),
        ("groups", ["a", "b", None, None, "a", "c"]),
        ("time", pd.to_datetime(["2020-01-01", "2020-01-02", None, None, *["2020-01-03"] * 2])),
    ],
)
def test_rows_without_a_label_or_a_time_are_refused_or_dropped(source, role, column, tmp_path):
    given = TABLES[source](frame_of(column), tmp_path)
    for data in opened_and_converted(given, tmp_path, **{role: "c"}, missing="drop"):
        with pytest.raises(dacv.InputError, match=f"{role} is missing at row 2"):
            read(data, group_keys if role == "groups" else read_times)
        raw = read_responses(tuple(data.per_row), (0, 6), *data.per_row.values())
        rows = missing.incomplete_rows([X], raw)
        raw = missing.without_weight(missing.find_donor(rows, raw)["donors"][0], rows, raw)
        assert raw["sample_weight"].tolist() == [1, 1, 0, 0, 1, 1]
        values = group_labels(raw) if role == "groups" else read_times(raw)
        assert list(values[[0, 1, 4, 5]]) == [column[i] for i in (0, 1, 4, 5)]


@pytest.mark.parametrize("source", ["pandas", "csv", "xarray", "xarray zarr", "npz", "zarr"])
@pytest.mark.parametrize("name", ["groups", "time"])
def test_nothing_is_taken_for_groups_or_time_by_its_name(source, name, tmp_path):
    frame = frame_of(PATTERN)
    if source in TABLES:
        given = TABLES[source](frame.rename(columns={"c": name}), tmp_path)
    elif source.startswith("xarray"):
        given = dataset_of(frame).rename(c=name)
        given = given if source == "xarray" else written(tmp_path / "t.zarr", given.to_zarr)
    else:
        given, save = tmp_path / f"t.{source}", np.savez if source == "npz" else zarr.save_group
        save(given, X=X, y=Y, **{name: np.array(PATTERN)})
    assert list(dacv.open_data(given).per_row) == ["y"]


def test_false_ignores_what_is_stored(tmp_path):
    dacv.convert(X, tmp_path / "d.zarr", y=Y, groups=PATTERN, time=DAYS)
    for source in (tmp_path / "d.zarr", dacv.open_data(tmp_path / "d.zarr")):
        assert list(dacv.open_data(source).per_row) == ["y", "groups", "time"]
        assert list(dacv.open_data(source, groups=False).per_row) == ["y", "time"]
        assert list(dacv.open_data(source, time=False, groups=False).per_row) == ["y"]
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "d.zarr").time, DAYS)


def test_groups_are_a_feature_only_if_one_hot_names_them():
    frame = frame_of(spread("abc"))
    assert dacv.open_data(frame, groups="c", one_hot=True).feature_names == ["a", "b"]
    data = dacv.open_data(frame, groups="c", one_hot="c")
    assert data.feature_names == ["a", "b", "c=a", "c=b", "c=c"]
    assert read(data, group_labels).tolist() == spread("abc")


@tolerates(NO_BETTER_THAN_NULL)
def test_predict_ignores_groups_and_time(tmp_path):
    frame = frame_of(["a", None, "b", "b", "a", "a"]).assign(t=DAYS)
    result = dacv.loo(frame[["a", "b", "y"]], family="gaussian", lam=1.0)
    for data in (frame, *opened_and_converted(frame, tmp_path, groups="c", time="t")):
        np.testing.assert_allclose(result.predict(data), result.eta)


def test_converted_data_of_format_3_keeps_its_groups_and_times(tmp_path):
    shutil.unpack_archive(ROOT / "tests/released/format-3-data.tar.gz", tmp_path, filter="data")
    words, numbers = (dacv.open_data(tmp_path / f"{name}.zarr") for name in ("words", "numbers"))
    assert read(words, group_labels).tolist() == spread(["a", "A", "é"])
    np.testing.assert_array_equal(read(words, read_times), DAYS, strict=True)
    assert numbers.per_row["groups"].read(0, 6).tolist() == spread([BIG, BIG + 1, None])
    np.testing.assert_array_equal(read(numbers, read_times), MOMENTS)


def test_parts_of_a_dask_frame_are_read_in_one_form_by_the_engine():
    column = pd.Series([BIG, BIG + 1, None, None, 0.5, 0.5], dtype=object)
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(frame_of(column), npartitions=3)
    cut = dacv.open_data(frame, groups="c").per_row["groups"].cut(1, 5)
    source = dask.get(cut.graph | {"cut": cut.task}, "cut")
    assert source.read(1, 5).tolist() == [str(BIG + 1), None, None, "0.5"]
