"""Arrays are read as their own library would read them, and no guess is silent."""

import functools
import http.server
import shutil
import subprocess
import sys
import threading

import dask.array as da
import dask.dataframe as dd
import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file

import dacv
from dacv._data.arrays.netcdf3 import open_netcdf3
from dacv._data.sources import in_memory
from dacv._storage.locations import Location
from tests.support import ROOT
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result
from tests.support.inputs import write_store
from tests.support.pairs import all_pairs

N = 40
rng = np.random.default_rng(0)
X = rng.standard_normal((N, 4)).round(2)
SQUARE = rng.standard_normal((N, N))
Y = (X @ [1, -1, 0.5, 0] + rng.standard_normal(N)).round(2)
W = rng.uniform(1, 2, N).round(2)
GENES = [f"gène {index}" for index in range(N)]
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -32768}
FORMATS = ["netcdf", "zarr2", "zarr3"]

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore:The data type .* does not have a Zarr V3"
)


def run(X=X, y=None, **options):
    return dacv.loo(X, y, family="gaussian", lam=0.1, **options)


def dataset(X=X, y=Y, **columns):
    per_row = {name: ("row", values) for name, values in {"y": y, **columns}.items()}
    return xr.Dataset({"X": (("row", "feature"), X), **per_row})


def saved(data, folder, form, encoding=None):
    if form.startswith("netcdf"):
        engine = "scipy" if form == "netcdf3" else "h5netcdf"
        data.to_netcdf(folder / "d.nc", engine=engine, encoding=encoding)
        return folder / "d.nc"
    data.to_zarr(folder / "d.zarr", zarr_format=int(form[-1]), encoding=encoding)
    return folder / "d.zarr"


def opened(path):
    return h5py.File(path) if path.suffix == ".nc" else zarr.open_group(path, mode="r")


def with_attributes(folder, form, values, **attributes):
    """X as a writer other than xarray would store it."""
    if form == "netcdf":
        with h5py.File(folder / "d.nc", "w") as file:
            file["X"], file["y"] = values, Y
            file["X"].attrs.update(attributes)
        return folder / "d.nc"
    path = write_store(folder / "d.zarr", values, zarr_format=int(form[-1]), y=Y)
    zarr.open_array(path / "X").update_attributes(attributes)
    return path


def whole(source):
    return in_memory(source.read(0, source.shape[0]))


# CF attributes.


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize("form", FORMATS)
def test_packed_values_are_unpacked_however_they_are_passed(tmp_path, form):
    data = dataset(sample_weight=W, offset=X[:, 0])
    path = saved(data, tmp_path, form, dict.fromkeys(data, PACKED))
    expected, group = run(X, Y, sample_weight=W, offset=X[:, 0]), opened(path)
    assert_same_result(run(path), expected)
    assert_same_result(run(group), expected)
    lazy = da.from_array if form == "netcdf" else da.from_zarr
    for wrap in (
        lambda array: array,
        lazy,
        lambda array: lazy(array).rechunk(7),
        lambda array: lazy(array, inline_array=True),
    ):
        assert_same_result(run(**{name: wrap(group[name]) for name in data}), expected)
    dacv.convert(path, tmp_path / "converted.zarr")
    assert_same_result(run(tmp_path / "converted.zarr"), expected)


@all_pairs(
    form=FORMATS,
    name=["X", "y", "sample_weight", "offset"],
    encoding=[{"_FillValue": 9999.0}, {"missing_value": 1e20}, PACKED],
)
def test_a_marker_is_a_missing_value(tmp_path, form, name, encoding):
    data = dataset(sample_weight=W, offset=W).copy(deep=True)
    data[name][7] = np.nan
    with pytest.raises(dacv.InputError, match=f"{name} is NaN or missing at row 7"):
        run(saved(data, tmp_path, form, {name: encoding}))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("dtype", "attributes", "stored", "meant"),
    [
        ("i2", {"missing_value": [-1, -2], "_FillValue": -3}, [-1, -2, -3, 4], [None] * 3 + [4]),
        ("f4", {"missing_value": 1e20}, [1e20, 1, 2, 3], [None, 1, 2, 3]),
        ("f8", {"missing_value": "-9"}, [-9, 1, 2, 3], [None, 1, 2, 3]),
        ("i1", {"_Unsigned": "true", "_FillValue": -1}, [-1, -2, 0, 1], [None, 254, 0, 1]),
        ("i1", {"_Unsigned": "true", "missing_value": 255}, [-1, -2, 0, 1], [None, 254, 0, 1]),
        ("f8", {"scale_factor": 2}, [0.25, 1, 2, 3], [0.5, 2, 4, 6]),
        (">i2", {"add_offset": 0.5, "_FillValue": 3}, [0, 1, 2, 3], [0.5, 1.5, 2.5, None]),
        ("i1", {"dtype": "bool"}, [0, 1, 1, 0], [False, True, True, False]),
        ("i4", {"units": "days"}, [0, 1, 2, 3], [0, 1, 2, 3]),
    ],
)
def test_attributes_of_other_writers(tmp_path, form, dtype, attributes, stored, meant):
    dtype = dtype.lstrip(">") if form == "zarr3" else dtype
    path = with_attributes(tmp_path, form, np.tile(np.array(stored, dtype), (N, 1)), **attributes)
    assert_array_equal(whole(dacv.open_data(path).X)[-1], np.array(meant, float))


def test_packing_that_is_no_number_is_refused(tmp_path):
    with pytest.raises(dacv.InputError, match="scale_factor of X"):
        run(with_attributes(tmp_path, "zarr3", X, scale_factor=[1, 2]))


def test_what_netcdf_never_wrote_is_missing(tmp_path):
    with h5py.File(tmp_path / "d.nc", "w") as file:
        file.create_dataset("X", X.shape, "f4", fillvalue=9.969209968386869e36)[:30] = X[:30]
    with pytest.raises(dacv.InputError, match="missing at row 30"):
        run(tmp_path / "d.nc", Y)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    "labels", [Y > 0, np.where(Y > 0, "sí", "no"), np.where(Y > 0, b"yes", b"no")], ids=type
)
def test_labels_keep_their_kind(tmp_path, form, labels):
    model = {"family": "logistic", "lam": 0.1}
    result = dacv.loo(saved(dataset(y=labels), tmp_path, form), **model)
    expected = dacv.loo(X, labels, **model)
    assert repr(result.positive) == repr(expected.positive)
    assert_same_result(result, expected)


@all_pairs(form=FORMATS, kind=["M8[s]", "m8[s]"], name=["X", "y"])
def test_times_are_not_numbers(tmp_path, form, kind, name):
    data = dataset()
    data[name] = data[name].copy(data=(100 * data[name].values).astype(int).astype(kind))
    for source in (saved(data, tmp_path, form), data):
        with pytest.raises(dacv.InputError, match=f"^{name} .*(dates or durations|time.*64)"):
            dacv.convert(source, tmp_path / "converted.zarr")


def test_values_that_may_still_be_encoded_warn(tmp_path):
    path = saved(dataset(), tmp_path, "zarr3", {"X": PACKED})
    for values in (da.from_zarr(path / "X")[:, :3], xr.open_zarr(path, mask_and_scale=False).X):
        with pytest.warns(dacv.DacvWarning, match="scale_factor=0.01"):
            run(values, Y)
    assert_same_result(run(xr.open_zarr(path).X[:, :3], Y), run(X[:, :3], Y))


@pytest.mark.slow
def test_only_packing_needs_xarray(tmp_path):
    marked = {"X": {"_FillValue": -9999.0}}
    paths = []
    for index, (form, encoding) in enumerate(
        [*((form, marked) for form in FORMATS), ("zarr3", {"X": PACKED})]
    ):
        (folder := tmp_path / str(index)).mkdir()
        paths.append(str(saved(dataset(), folder, form, encoding)))
    script = (
        "import sys; sys.modules.update(xarray=None, pyarrow=None, pandas=None); import dacv\n"
        "for path in sys.argv[1:]: print(dacv.loo(path, family='gaussian', lam=0.1).risk)"
    )
    command = [sys.executable, "-c", script, *paths]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert_allclose(np.array(done.stdout.split(), float), [run(X, Y).risk] * 3)
    assert "needs xarray" in done.stderr


# Dimensions.


def turned(name="y"):
    return xr.Dataset({"X": (("gene", "cell"), SQUARE.T), name: ("cell", Y)}, {"gene": GENES})


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("name", ["y", "growth"])
def test_a_square_x_is_turned_to_run_along_y(tmp_path, form, name):
    data = turned(name)
    chunks = {"chunksizes" if form == "netcdf" else "chunks": (9, 7)}
    path = saved(data, tmp_path, form, {"X": chunks})
    group, expected = opened(path), run(SQUARE, Y)
    for arguments in (
        (path, name),
        (path, data[name]),
        (data, data[name]),
        (data, name),
        (group["X"], group[name]),
        (da.from_array(group["X"]), da.from_array(group[name])),
        (data.X, group[name]),
    ):
        result = run(*arguments)
        assert_same_result(result, expected)
        assert result.feature_names == GENES
    if form != "netcdf":
        assert_same_result(run(path / "X", path / name), expected)
    fewer = dacv.open_data(path, y=name, drop=GENES[0])
    assert_same_result(run(fewer), run(SQUARE[:, 1:], Y))


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("form", FORMATS)
def test_a_prediction_turns_x_as_the_fit_did(tmp_path, form):
    data = turned().isel(gene=slice(5))
    result = run(data)
    for source in (data, saved(data, tmp_path, form)):
        assert_allclose(result.predict(source), result.eta)


@tolerates(NO_BETTER_THAN_NULL)
def test_dimensions_that_cannot_be_matched_are_refused():
    data = turned()
    for arguments in (
        {"X": dacv.open_data(data.X), "y": data.y},
        {"X": data, "sample_weight": xr.DataArray(W, dims="gene")},
    ):
        with pytest.raises(dacv.InputError, match="runs along"):
            run(**arguments)
    with pytest.warns(dacv.DacvWarning, match="X is square.*runs along 'sample'") as caught:
        result = run(data.X.T, data.y.rename(cell="sample"))
    assert sum("X is square" in str(warning.message) for warning in caught) == 1
    np.testing.assert_allclose(result.eta_loo, run(SQUARE, Y).eta_loo)
    # The shape settles it, or the names mean nothing.
    assert_same_result(run(dataset().X, data.y), run(X, Y))
    assert_same_result(run(data.X.T, xr.DataArray(Y)), run(SQUARE, Y))


def test_row_labels_are_compared_along_the_dimension_of_y():
    data = turned().assign_coords(cell=range(N))
    for source in (data, data.X):
        with pytest.raises(dacv.InputError, match="another order"):
            run(source, data.y[::-1])


@pytest.mark.parametrize("form", FORMATS)
def test_only_a_coordinate_names_the_features(tmp_path, form):
    assert run(saved(dataset(), tmp_path, form)).feature_names is None
    dated = dataset().assign_coords(feature=pd.date_range("2024-01-01", periods=4))
    (folder := tmp_path / "dated").mkdir()
    assert len(set(run(saved(dated, folder, form)).feature_names)) == 4


# Classic NetCDF.


@pytest.mark.parametrize("is_remote", [False, True])
def test_classic_netcdf(tmp_path, is_remote):
    data = xr.Dataset(
        {"X": (("gene", "cell"), X.T.copy()), "kind": ("cell", GENES)}, {"gene": GENES[:4]}
    )
    data.X[1, 7] = np.nan
    path = saved(data, tmp_path, "netcdf3", {"X": PACKED})
    with open_netcdf3(Location.of(in_a_bucket(path) if is_remote else path, None)) as container:
        y = container.column("kind")
        matrix, names = container.matrix(None, y)
    assert_allclose(whole(matrix), data.X.T, atol=1e-12)
    assert (whole(y).tolist(), names) == (GENES, GENES[:4])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-100], "truncated"),
        (lambda content: content[:30], "truncated"),
        (lambda content: b"CDF\x05" + content[4:], "CDF-5"),
    ],
)
def test_classic_netcdf_that_cannot_be_read_is_named(tmp_path, change, message):
    path = saved(dataset(), tmp_path, "netcdf3")
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(dacv.InputError, match=message), open_netcdf3(Location.of(path, None)):
        pass


# Byte order.


def swapped(matrix):
    matrix.data = matrix.data.astype(">f8")
    return matrix


def in_hdf5(folder):
    with h5py.File(folder / "d.h5", "w") as file:
        file["X"] = X.astype(">f8")
    return folder / "d.h5"


def in_npy(folder):
    np.save(folder / "X.npy", X.astype(">f8"))
    return folder / "X.npy"


def in_npz(form, folder):
    sp.save_npz(folder / "X.npz", sp.csr_array(X).asformat(form))
    with np.load(folder / "X.npz") as file:
        arrays = {name: a.astype(a.dtype.newbyteorder(">")) for name, a in file.items()}
    np.savez(folder / "X.npz", **arrays)
    return folder / "X.npz"


BIG_ENDIAN = {
    "hdf5": in_hdf5,
    "npy": in_npy,
    **{f"npz {form}": functools.partial(in_npz, form) for form in ("csr", "csc", "coo")},
    "dask": lambda _: da.from_array(X.astype(">f8"), (15, 3)),
    "csr": lambda _: swapped(sp.csr_array(X)),
    "coo": lambda _: swapped(sp.coo_array(X)),
    "pydata": lambda _: swapped(sparse.COO(X)),
    "sparse blocks": lambda _: da.from_array(X, (15, 3)).map_blocks(
        lambda block: swapped(sp.csr_array(block)), meta=sp.csr_array((0, 0))
    ),
}


@pytest.mark.parametrize("form", BIG_ENDIAN)
def test_byte_order(tmp_path, form):
    source, y = BIG_ENDIAN[form](tmp_path), Y.astype(">f8")
    assert_same_result(run(source, y), run(X, Y))
    dacv.convert(source, tmp_path / "d.zarr", y=y)
    assert_same_result(run(tmp_path / "d.zarr"), run(X, Y))


# Zipped stores.


def zipped(folder, name, with_folder):
    group = zarr.create_group(folder / "inner.zarr")
    group.create_array("X", data=X, chunks=(5, 2), shards=(20, 4))
    group.create_array("y", data=Y)
    where = (folder, "inner.zarr") if with_folder else (folder / "inner.zarr",)
    return shutil.move(shutil.make_archive(str(folder / "made"), "zip", *where), folder / name)


def in_a_bucket(path):
    fsspec.filesystem("memory").pipe_file(str(path), path.read_bytes())
    return f"memory:/{path}"


@pytest.fixture
def served(tmp_path):
    """The URL of the test's folder."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("with_folder", [False, True])
@pytest.mark.parametrize("name", ["d.zip", "download", "d.zarr"])
def test_a_zipped_store_at_a_url_is_as_on_disk(tmp_path, served, name, with_folder):
    path = zipped(tmp_path, name, with_folder)
    for source in (path, in_a_bucket(path), f"{served}/{name}"):
        assert_same_result(run(source), run(X, Y))


def test_a_chunk_absent_from_a_zipped_store_at_a_url_warns(tmp_path):
    store = write_store(tmp_path / "d.zarr", X, (20, 4), y=Y)
    (store / "X/c/1/0").unlink()
    shutil.make_archive(str(store), "zip", store)
    with pytest.warns(dacv.DacvWarning, match="1 of 2 chunks are absent"):
        run(in_a_bucket(tmp_path / "d.zarr.zip"))


def test_workers_decode_turn_and_unzip(tmp_path, served, client):
    data = dataset().transpose()
    sources = [saved(data, tmp_path, form, {"X": PACKED}) for form in ("netcdf", "zarr3")]
    for source in (*sources, f"{served}/{zipped(tmp_path, 'd.zip', True).name}"):
        assert_same_result(run(source), run(X, Y))


# Dask arrays whose rows have no fixed order.

COLUMNS = list("abcd")


def frame():
    table = pd.DataFrame(X, columns=COLUMNS).assign(y=Y, key=np.arange(N) % 7)
    return dd.from_pandas(table, npartitions=4)


@pytest.mark.parametrize("method", ["disk", "p2p"])
@pytest.mark.parametrize("is_merged", [False, True])
def test_an_array_from_a_shuffled_frame_is_refused(method, is_merged):
    keys = dd.from_pandas(pd.DataFrame({"key": range(7)}), npartitions=3)
    mixed = (
        frame().merge(keys, on="key", shuffle_method=method, broadcast=False)
        if is_merged
        else frame().shuffle("key", shuffle_method=method)
    )
    matrix = mixed[COLUMNS].values
    pieces = [da.from_delayed(part, (np.nan,), float) for part in mixed.y.to_delayed()]
    y = da.concatenate(pieces, allow_unknown_chunksizes=True)
    for arguments in ((matrix, Y), (2 * matrix + 1, Y), (X, mixed.y.values), (X, y)):
        with pytest.raises(dacv.InputError, match="Pass the data frame itself"):
            run(*arguments)


def test_an_array_in_a_fixed_order_is_read():
    order = np.random.default_rng(1).permutation(N)
    lazy, expected = da.from_array(X, 10), run(X[order], Y[order])
    assert_same_result(run(lazy[order], Y[order]), expected)
    assert_same_result(run(lazy.shuffle(order.reshape(4, -1).tolist(), 0), Y[order]), expected)
    for table in (frame(), frame().shuffle("key", shuffle_method="tasks")):
        assert run(table[COLUMNS].values, table.y.values).risk == pytest.approx(expected.risk)


# libsvm.


def libsvm(path, values, first, is_stated=False):
    comment = "a note" if is_stated else None
    dump_svmlight_file(values, Y, str(path), zero_based=first == 0, comment=comment)
    return path


@pytest.mark.parametrize(
    ("fitted", "first", "is_stated", "kept", "is_doubtful"),
    [
        (None, 0, False, [0, 1, 1, 1], True),
        (None, 1, False, [1, 1, 1, 0], True),
        (None, 1, False, [0, 1, 1, 1], False),
        (None, 0, False, [1, 1, 0, 0], False),
        (None, 0, True, [0, 1, 1, 0], False),
        (None, 1, True, [0, 1, 1, 0], False),
        (0, 0, False, [0, 1, 1, 1], False),
        (0, 1, True, [1, 1, 1, 1], False),
        (0, 1, False, [1, 1, 1, 1], True),
        (1, 1, False, [0, 1, 1, 0], False),
        (1, 0, False, [1, 1, 1, 1], True),
    ],
)
def test_a_prediction_from_libsvm_is_right_or_warns(
    tmp_path, fitted, first, is_stated, kept, is_doubtful
):
    result = run(X, Y) if fitted is None else run(libsvm(tmp_path / "old", X, fitted))
    new = libsvm(tmp_path / "new", X * kept, first, is_stated)
    if is_doubtful:
        with pytest.warns(dacv.DacvWarning, match="numbered from"):
            result.predict(new)
    else:
        assert_allclose(result.predict(new), (X * kept) @ result.coef + result.intercept)


def test_the_statement_is_found_among_leading_comments_of_any_length(tmp_path, monkeypatch):
    monkeypatch.setattr("dacv._data.arrays.libsvm._PIECE", 2**19)
    path = libsvm(tmp_path / "data", X * [0, 1, 1, 1], 0, is_stated=True)
    comments = f"# 1 0:1 {'x' * 100}\n\n" * 12_000
    path.write_text(comments + path.read_text())
    assert_same_result(run(dacv.open_data(path, format="libsvm")), run(X * [0, 1, 1, 1], Y))


def test_an_index_0_outweighs_the_statement(tmp_path):
    path = libsvm(tmp_path / "data", X, 0)
    path.write_text("# Column indices are one-based\n" + path.read_text())
    with pytest.warns(dacv.DacvWarning, match="has an index 0"):
        assert_same_result(run(path), run(X, Y))
