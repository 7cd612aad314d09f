"""Many classes and several responses, from the source to the table that the fit reads."""

import shutil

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
from dacv._api.describe import describe, describe_in_words
from dacv._api.options import check_model
from dacv._data.missing import blanked
from dacv._engine.engine import Engine, current_backend
from dacv._engine.plan import make_plan
from dacv._engine.progress import Progress
from dacv._session.missing import treat_missing
from dacv._session.notes import Notes
from dacv._session.responses import prepare_responses
from tests.support import ROOT

N = 60
X = np.random.default_rng(0).normal(size=(N, 4))
Y = np.random.default_rng(1).normal(size=(N, 3))
WEIGHT = np.random.default_rng(2).uniform(0.5, 2, N)
NAMES, FEATURES = ["u", "v", "w"], list("abcd")
FRAME = pd.DataFrame(np.hstack([Y, X]), columns=NAMES + FEATURES).rename(index=str)
LABELS = np.array(["cat", "dog", "eel"] * (N // 3), object)
GRID = xr.Dataset(
    {"X": (("row", "feature"), X), "y": (("row", "trait"), Y)}, {"trait": NAMES, "row": range(N)}
)
APART = GRID.drop_dims("trait").assign({k: ("row", FRAME[k].to_numpy()) for k in NAMES})


def prepared(source, family="gaussian", **options):
    """The responses, their columns, and the warnings."""
    data, backend, notes = dacv.open_data(source, **options), current_backend(), Notes()
    reader = Engine(data, backend, make_plan(data.X, backend.resources()), Progress())
    model = check_model(family, None, None, True, False, None)
    responses = prepare_responses(treat_missing(reader, data)[1], model, notes, data)
    parts = responses.table.gather("collect")
    return responses, {k: np.concatenate([part[k] for part in parts]) for k in parts[0]}, notes


@pytest.mark.parametrize(
    "labels", [[10, 2, -1], ["10", "2", "b"], [True, False], [0.5, 1.0, 4.5], [2**60, 2**60 + 1]]
)
@pytest.mark.parametrize("form", [np.array, list, lambda v: np.array(v, object)])
def test_classes_are_coded_in_the_order_of_numpy(labels, form):
    y = labels * (N // len(labels))
    responses, columns, _ = prepared(X, "multinomial", y=form(y), sample_weight=WEIGHT)
    classes, codes = np.unique(y, return_inverse=True)
    assert repr(responses.labels) == repr(classes.tolist())
    assert responses.family.outputs == (len(labels),)
    np.testing.assert_array_equal(columns["y"], codes)
    marks = np.eye(len(labels))[codes]
    np.testing.assert_allclose(responses.y.mean, np.average(marks, 0, WEIGHT))
    np.testing.assert_allclose(responses.y.scatter, WEIGHT @ (marks - responses.y.mean) ** 2)


def test_several_responses_keep_their_columns():
    responses, columns, _ = prepared(X, y=Y, sample_weight=WEIGHT)
    assert (responses.family.outputs, responses.targets, responses.labels) == ((3,), None, None)
    np.testing.assert_array_equal(columns["y"], Y)
    np.testing.assert_allclose(responses.y.mean, np.average(Y, 0, WEIGHT))
    np.testing.assert_allclose(responses.y.scatter, WEIGHT @ (Y - responses.y.mean) ** 2)
    assert responses.checksum != prepared(X, y=Y * [1, 1, 2], sample_weight=WEIGHT)[0].checksum


def written(path, write):
    write(path)
    return path


def cells():
    return anndata.AnnData(X, obs=FRAME[NAMES].copy(), obsm={"Y": Y, "frame": FRAME[NAMES]})


def lazy_frame(is_repeatable):
    frame = dd.from_pandas(FRAME, npartitions=3, sort=False)
    return frame if is_repeatable else frame.map_partitions(lambda part: part)


def stored(folder, dataset):
    return written(folder / "s.zarr", lambda path: dataset.to_zarr(path, consolidated=False))


def as_csv(folder, frame=FRAME):
    return written(folder / "t.csv", lambda path: frame.to_csv(path, index=False))


#: From a folder, to a source and its y.
UNNAMED = {
    "list": lambda _: (X, Y.tolist()),
    "sparse": lambda _: (sp.csc_array(X), sp.csr_array(Y)),
    "dask": lambda _: (X, da.from_array(Y, chunks=(17, 2))),
    "zarr": lambda _: (X, zarr.array(Y, chunks=(17, 2))),
    "npy": lambda d: (X, written(d / "y.npy", lambda p: np.save(p, Y))),
    "npz": lambda d: (written(d / "d.npz", lambda p: np.savez(p, X=X, y=Y)), None),
    "path of an array": lambda d: (GRID.X, stored(d, GRID.transpose()) / "y"),
    "obsm": lambda _: (cells(), "Y"),
    "obsm of h5ad": lambda d: (written(d / "c.h5ad", cells().write_h5ad), "obsm/Y"),
}
NAMED = {
    "pandas": lambda _: (X, FRAME[NAMES]),
    "nullable pandas": lambda _: (X, FRAME[NAMES].astype("Float64")),
    "polars": lambda _: (X, pl.from_pandas(FRAME[NAMES])),
    "frame beside csv": lambda d: (as_csv(d, FRAME[FEATURES]), FRAME[NAMES]),
    "dask frames": lambda _: ((frame := lazy_frame(True))[FEATURES], frame[NAMES]),
    "dask frames, once": lambda _: ((frame := lazy_frame(False))[FEATURES], frame[NAMES]),
    "xarray": lambda _: (GRID.X, GRID.y),
    "xarray, y turned": lambda _: (GRID.X, GRID.y.T),
    "xarray, both turned": lambda _: (GRID.transpose(), None),
    "store": lambda d: (stored(d, GRID), None),
    "store, turned": lambda d: (stored(d, GRID.transpose()), None),
    "npz": lambda d: (
        written(d / "d.npz", lambda p: np.savez(p, X=X, y=Y, target_names=NAMES)),
        None,
    ),
    "frame in obsm": lambda _: (cells(), "frame"),
    "names in pandas": lambda _: (FRAME, NAMES),
    "names as an index": lambda _: (FRAME, FRAME.columns[:3]),
    "names in arrow": lambda _: (pa.Table.from_pandas(FRAME), NAMES),
    "names in a stream": lambda _: (pa.Table.from_pandas(FRAME).to_reader(), NAMES),
    "names in dask": lambda _: (lazy_frame(True), NAMES),
    "names in dask, once": lambda _: (lazy_frame(False), NAMES),
    "names in csv": lambda d: (as_csv(d), ("U", "v", "w")),
    "names in parquet": lambda d: (written(d / "t.parquet", FRAME.to_parquet), NAMES),
    "names in obs": lambda _: (cells(), NAMES),
    "names in h5ad": lambda d: (written(d / "c.h5ad", cells().write_h5ad), NAMES),
    "names in a store": lambda d: (stored(d, APART), NAMES),
    "names, partly lazy": lambda _: (APART.assign(u=APART.u.chunk(7), w=APART.w.chunk(25)), NAMES),
}


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize("convert", [False, True])
@pytest.mark.parametrize(
    ("make", "names"),
    [pytest.param(make, None, id=f"unnamed {name}") for name, make in UNNAMED.items()]
    + [pytest.param(make, NAMES, id=name) for name, make in NAMED.items()],
)
def test_every_source_gives_the_same_responses(make, names, convert, tmp_path):
    source, y = make(tmp_path)
    if convert:
        dacv.convert(source, tmp_path / "out.zarr", y=y)
        source, y = tmp_path / "out.zarr", None
    data = dacv.open_data(source, y=y)
    responses, columns, _ = prepared(data)
    assert (data.X.shape, data.target_names, responses.targets) == (X.shape, names, names)
    np.testing.assert_array_equal(columns["y"], Y)


@pytest.mark.parametrize("name", ["names in a store", "names, partly lazy", "names in dask"])
def test_workers_read_responses_that_are_held_apart(name, tmp_path, client):
    source, y = NAMED[name](tmp_path)
    np.testing.assert_array_equal(prepared(source, y=y)[1]["y"], Y)


def test_one_column_is_one_response():
    plain = prepared(X, y=Y[:, 0])[0]
    for source, y in (X, Y[:, :1]), (X, FRAME[["u"]]), (FRAME, ["u"]):
        responses, columns, _ = prepared(source, y=y)
        assert (responses.family, responses.checksum) == (plain.family, plain.checksum)
        assert (columns["y"].shape, responses.targets) == ((N,), None)


def test_a_list_with_an_entry_for_each_row_is_labels(tmp_path):
    two = FRAME[:2]
    for source in X[:2], two, as_csv(tmp_path, two):
        for labels in ["u", "v"], ["no", "yes"]:
            data = dacv.open_data(source, y=labels)
            assert data.per_row["y"].read(0, 2).tolist() == labels
            assert data.X.shape[1] == (4 if isinstance(source, np.ndarray) else 7)


def test_converted_responses_are_chosen_by_name(tmp_path):
    dacv.convert(FRAME, tmp_path / "d.zarr", y=NAMES)
    assert xr.open_zarr(tmp_path / "d.zarr").y.sel(target="v").values.tolist() == Y[:, 1].tolist()
    responses, columns, _ = prepared(tmp_path / "d.zarr", y=["w", "u"])
    assert responses.targets == ["w", "u"]
    np.testing.assert_array_equal(columns["y"], Y[:, [2, 0]])
    np.testing.assert_array_equal(prepared(tmp_path / "d.zarr", y="v")[1]["y"], Y[:, 1])


def test_wide_responses_are_converted_in_short_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("dacv._data.storing.template._CHUNK_ENTRIES", 21)
    monkeypatch.setattr("dacv._data.batches.BATCH_BYTES", 96)
    dacv.convert(X[:, :1], tmp_path / "d.zarr", y=Y)
    y = zarr.open_array(tmp_path / "d.zarr/y")
    assert y.chunks == (7, 3)
    np.testing.assert_array_equal(y[:], Y)


def test_converted_data_of_format_3_keeps_its_responses(tmp_path):
    sample = ROOT / "tests/released/format-3-data.tar.gz"
    shutil.unpack_archive(sample, tmp_path, filter="data")
    responses, columns, _ = prepared(tmp_path / "responses.zarr")
    assert responses.targets == ["u", "é"]
    np.testing.assert_array_equal(columns["y"], np.arange(12).reshape(6, 2))


def test_a_row_that_lacks_any_response_is_dropped():
    frame = FRAME.copy()
    frame.iloc[0, 2] = frame.iloc[9, 1] = np.nan
    responses, columns, _ = prepared(frame, y=NAMES, missing="drop")
    dropped = columns["weight"] == 0
    assert np.flatnonzero(dropped).tolist() == [0, 9]
    np.testing.assert_allclose(responses.y.mean, Y[~dropped].mean(axis=0))
    blank = blanked({"eta": Y, "loss": Y[:, 0], "sample_weight": WEIGHT}, {"dropped": dropped})
    assert np.isnan(blank["eta"]).sum(axis=1).tolist() == (3 * dropped).tolist()
    assert np.isnan(blank["loss"]).tolist() == dropped.tolist()


def changed(values, at, value):
    values = values.copy()
    values[at] = value
    return values


GAP = changed(Y, (7, 1), np.nan)


@pytest.mark.parametrize(
    ("source", "family", "options", "message"),
    [
        (X, "gaussian", {"y": GAP}, "Column 1 of y is NaN or missing at row 7"),
        (X, "gaussian", {"y": pd.DataFrame(GAP, columns=NAMES)}, "response 'v' is NaN .* row 7"),
        (X, "gaussian", {"y": changed(Y.astype(object), (7, 2), "?")}, "Column 2 of y .* row 7"),
        (X, "gaussian", {"y": FRAME[NAMES].assign(v="no")}, "'v' of y holds text"),
        (FRAME.assign(v="no"), "gaussian", {"y": NAMES}, "'v' of .* holds text"),
        (APART.assign(v=("row", LABELS)), "gaussian", {"y": NAMES}, "'v' must be numeric"),
        (APART, "gaussian", {"y": ["u", "X"]}, r"'X' has shape \(60, 4\)"),
        (FRAME, "gaussian", {"y": ["u", "z"]}, "no column 'z'"),
        (X, "gaussian", {"y": NAMES}, "X holds no named arrays"),
        (GRID.X, "gaussian", {"y": GRID.y[::-1].T}, "in another order"),
        (X, "gaussian", {"y": Y[:, :, None]}, "a column for each response"),
        (X, "gaussian", {"y": LABELS}, "multinomial"),
        (X, "logistic", {"y": LABELS}, "multinomial"),
        (X, "poisson", {"y": Y**2}, "only gaussian takes several"),
        (X, "multinomial", {"y": Y > 0}, "argmax"),
        (X, "multinomial", {"y": np.ones(N)}, "only one class, 1"),
        (X, "multinomial", {"y": Y[:, 0]}, "measurements"),
        (X, "multinomial", {"y": np.arange(N) % 50}, "identifiers"),
        (X, "multinomial", {"y": [f"id{i}" for i in range(N)]}, "identifiers"),
        (X, "multinomial", {"y": changed(LABELS, 7, None)}, "missing .* row 7"),
        (X, "multinomial", {"y": LABELS, "offset": WEIGHT}, "takes no offset"),
        (X, "multinomial", {"y": LABELS, "exposure": WEIGHT}, "takes no exposure"),
        (X, "multinomial", {"y": LABELS, "sample_weight": LABELS != "dog"}, "'dog' has no row"),
    ],
)
def test_refusals_name_their_cause(source, family, options, message):
    with pytest.raises(dacv.InputError, match=message):
        prepared(source, family, **options)


def test_a_class_whose_rows_are_all_dropped_is_no_class():
    gaps = changed(X, LABELS == "cat", np.nan)
    assert prepared(gaps, "multinomial", y=LABELS, missing="drop")[0].labels == ["dog", "eel"]


@pytest.mark.parametrize(
    ("rows", "label", "message"),
    [([4], "fox", "'fox' has only one"), ([4, 5], "Cat", "'Cat', 'cat'")],
)
def test_doubtful_classes_are_kept_and_named(rows, label, message):
    with pytest.warns(dacv.DacvWarning, match=message):
        responses, *_ = prepared(X, "multinomial", y=changed(LABELS, rows, label))
    assert label in responses.labels


def test_whole_labels_come_back_from_files_as_integers(tmp_path):
    table = as_csv(tmp_path, FRAME.assign(y=[10, 2, 33] * (N // 3)))
    dacv.convert(table, tmp_path / "d.zarr")
    for source in table, tmp_path / "d.zarr":
        assert repr(prepared(source, "multinomial")[0].labels) == "[2, 10, 33]"


def test_info_shows_the_responses_and_the_cost_of_groups():
    data = dacv.open_data(FRAME, y=NAMES, groups=LABELS)
    text = describe_in_words(describe(data, current_backend().resources(), "auto", None))
    assert "3: 'u', 'v', 'w'" in text
    assert "more passes if they are few or large" in text
