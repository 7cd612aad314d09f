"""Zarr as it is found: in every layout, and damaged."""

import json
import shutil

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

import dacv
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.inputs import write_store
from tests.support.oracle import make_case

CASE = make_case("poisson", 120, 9)
X, Y = CASE.X, CASE.y

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def run(source, y=None, **options):
    return dacv.loo(source, y, family="poisson", lam=0.1, **options)


def sharded(path):
    group = zarr.create_group(path)
    group.create_array("X", data=X, chunks=(10, 3), shards=(50, 9))
    group.create_array("y", data=Y)
    return path


def consolidated(path, version):
    zarr.consolidate_metadata(write_store(path, X, zarr_format=version, y=Y))
    return path


def zipped(path, with_folder):
    write_store(path, X, (30, 9), y=Y)
    where = (path.parent, path.name) if with_folder else (path,)
    return shutil.make_archive(str(path), "zip", *where)


def from_xarray(path, version):
    dataset = xr.Dataset({"X": (("row", "feature"), X), "y": ("row", Y)}, {"feature": range(9)})
    dataset.chunk(row=50).to_zarr(path, zarr_format=version)
    return path


def remote(path):
    fsspec.filesystem("memory").put(str(write_store(path, X, y=Y)), str(path), recursive=True)
    return f"memory:/{path}"


LAYOUTS = {
    "v2": lambda path: write_store(path, X, (50, 9), 2, y=Y),
    "split columns": lambda path: write_store(path, X, (120, 2), y=Y),
    "one-row chunks": lambda path: write_store(path, X, (1, 9), y=Y),
    "big-endian": lambda path: write_store(path, X.astype(">f8"), (50, 9), 2, y=Y.astype(">i4")),
    "csr v2": lambda path: write_store(path, sp.csr_array(X), (100,), 2, y=Y),
    "csc": lambda path: write_store(path, sp.csc_array(X), (100,), y=Y),
    "sharded": sharded,
    "consolidated v2": lambda path: consolidated(path, 2),
    "consolidated v3": lambda path: consolidated(path, 3),
    "zipped": lambda path: zipped(path, False),
    "zipped folder": lambda path: zipped(path, True),
    "xarray v2": lambda path: from_xarray(path, 2),
    "xarray v3": lambda path: from_xarray(path, 3),
    "fsspec": remote,
    "open group": lambda path: zarr.open_group(write_store(path, X, y=Y)),
}


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert_same_result(run(LAYOUTS[layout](tmp_path / "d.zarr")), run(X, Y))


def test_zipped_stores_and_relative_paths_reach_workers(tmp_path, monkeypatch, client):
    zipped(tmp_path / "d.zarr", False)
    monkeypatch.chdir(tmp_path)
    for source in ("d.zarr", "d.zarr.zip", zarr.open_group("d.zarr", mode="r")):
        assert_same_result(run(source), run(X, Y))


def test_arrays_are_chosen_by_name_or_path(tmp_path):
    store = write_store(tmp_path / "d.zarr", 0 * X, counts=Y, other=X, years=np.exp(X[:, 0]))
    with pytest.raises(
        dacv.InputError, match=r"has no 'y'. It holds 'X', 'counts', 'other', 'years'"
    ):
        run(store)
    expected = run(X, Y, offset=X[:, 0])
    assert_same_result(
        run(dacv.open_data(store, y="counts", matrix="other", exposure="years")), expected
    )
    assert_same_result(run(store / "other", store / "counts", offset=X[:, 0]), expected)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["f8", "i2"])
def test_xarrays_marker_for_missing_values_is_not_a_number(tmp_path, version, dtype):
    values = np.where(np.arange(120)[:, None] == 33, np.nan, np.round(X))
    dataset = xr.Dataset({"X": (("row", "feature"), values), "y": ("row", Y)})
    dataset.to_zarr(
        tmp_path / "d.zarr",
        zarr_format=version,
        encoding={"X": {"_FillValue": -999, "dtype": dtype}},
    )
    with pytest.raises(dacv.InputError, match="missing at row 33"):
        run(tmp_path / "d.zarr")


def test_absent_chunks_warn_in_a_foreign_store(tmp_path):
    store = write_store(tmp_path / "d.zarr", X, (40, 9), y=Y)
    (store / "X/c/1/0").unlink()
    for source in (store, da.from_zarr(store / "X")):
        with pytest.warns(dacv.DacvWarning, match="1 of 3 chunks are absent .*c/1/0"):
            run(source, Y)


@pytest.fixture(params=[np.asarray, sp.csr_array])
def converted(request, tmp_path):
    """A converted store whose first rows are all zero, and a chunk of its X."""
    matrix = request.param(X * (np.arange(120) > 60)[:, None])
    dacv.convert(matrix, tmp_path / "d.zarr", y=Y)
    assert_same_result(run(tmp_path / "d.zarr"), run(matrix, Y))
    return tmp_path / "d.zarr", "X/data/c/0" if sp.issparse(matrix) else "X/c/0/0"


def test_a_missing_chunk_of_a_converted_store_is_an_error(converted):
    store, chunk = converted
    opened = dacv.open_data(store)
    (store / chunk).unlink()
    for source in (store, opened):  # lost before the job, and during it
        with pytest.raises(dacv.InputError, match=f"Chunk {chunk} is missing"):
            run(source)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:40] + bytes([b[40] ^ 1]) + b[41:]]
)
def test_a_damaged_chunk_is_named(converted, damage):
    store, chunk = converted
    (store / chunk).write_bytes(damage((store / chunk).read_bytes()))
    with pytest.raises(dacv.InputError, match=f"Chunk {chunk} of .* truncated or corrupt"):
        run(store)


@pytest.mark.parametrize(
    ("layout", "chunk"), [("v2", "X/1.0"), ("split columns", "X/c/0/3"), ("sharded", "X/c/2/0")]
)
def test_a_truncated_chunk_of_a_foreign_store_is_named(tmp_path, layout, chunk):
    store = LAYOUTS[layout](tmp_path / "d.zarr")
    (store / chunk).write_bytes((store / chunk).read_bytes()[:-20])
    with pytest.raises(dacv.InputError, match=f"Chunk {chunk} of"):
        run(store)


def test_sparse_indices_out_of_range_are_refused(tmp_path):
    store = write_store(tmp_path / "d.zarr", sp.csr_array(X), y=Y)
    zarr.open_array(store / "X/indices")[5] = 10**6
    with pytest.raises(dacv.InputError, match="out of range"):
        run(store)


@pytest.mark.filterwarnings("ignore:.*chunks are absent")
@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**15, 9), (10**3, 9), "rows, and the limit"),
        ((120, 10**12), (120, 10**3), "columns, and the limit"),
        ((10**10, 9), (1, 9), "chunks, and the limit"),
        ((10**9, 10**3), (10**9, 10**3), "One chunk"),
        ((10**11, 9), (10**6, 9), "does not fit"),
        ((10**5, 10**8), (1, 10**8), "does not fit"),
    ],
)
def test_shapes_that_no_plan_can_fit_are_refused_at_once(tmp_path, shape, chunks, message):
    group = zarr.create_group(tmp_path / "d.zarr")
    group.create_array("X", shape=shape, chunks=chunks, dtype="f8")
    group.create_array(
        "y",
        shape=shape[:1],
        chunks=(min(shape[0], 10**8 if shape[0] < 10**12 else 10**9),),
        dtype="f8",
    )
    with (
        dask.config.set({"dacv.memory-limit": "16GB"}),
        pytest.raises(dacv.InputError, match=message),
    ):
        run(tmp_path / "d.zarr")


@pytest.mark.parametrize(
    "codec", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}]
)
def test_a_pickle_codec_is_never_run(tmp_path, codec):
    store = write_store(tmp_path / "d.zarr", X, zarr_format=2, y=Y)
    metadata = json.loads((store / "y/.zarray").read_text())
    (store / "y/.zarray").write_text(json.dumps(metadata | codec))
    with pytest.raises(dacv.InputError, match="never unpickles"):
        run(store)


def test_info_describes_a_store_and_a_result(tmp_path):
    store = write_store(tmp_path / "d.zarr", X, (40, 9), y=Y)
    result = run(store, output=tmp_path / "r.zarr")
    described = json.loads(invoke("info", store, "--json").stdout)
    assert (described["n_rows"], described["hessian"], described["keeps_x"]) == (
        120,
        result.hessian,
        True,
    )
    assert result.passes / 2 < described["passes"] < 2 * result.passes
    assert "streamed" in invoke("info", store, "--stream").stdout
    assert "does not fit" in invoke("info", store, "--memory-limit", "100MB").stdout
    assert invoke("info", tmp_path / "r.zarr").stdout.strip() == result.summary()
