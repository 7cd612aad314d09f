"""Workers convert files to the very store that one process makes, and the driver gets no X."""

import gc
import os
from contextlib import nullcontext
from functools import partial

import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import s3fs
import scipy.sparse as sp
import zarr

import dacv
from dacv._cli import cluster as cli_cluster
from dacv._data.storing import runs
from dacv._data.tables.layout import Layout
from dacv._data.tables.levels import Levels
from dacv._engine.reading import _ClusterWorkers
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.inputs import write_store

N, FILES = 120, 4
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.standard_normal((N, 3)).round(3), columns=["a", "b", "y"]).assign(
    town=[f"t{i * 7 % 60}" for i in range(N)],
    farm=[*range(N - 1), "last"],
    id=[*range(N - 1), "007"],
)
PLAIN = TABLE[["a", "b", "y"]]
NAMING = {"groups": "farm", "row_id": "id"}
SMALL = {
    "dacv._data.batches.BATCH_BYTES": 112,  # chunks of seven rows
    "dacv._data.storing.template._CHUNK_ENTRIES": 50,
    "dacv._data.storing.labels.CHUNK_ROWS": 50,
    "dacv._data.tables.columnar._PART_BYTES": 1,
    "dacv._data.tables.levels.MAX_LEVELS": 70,
}


def shrink(patch):
    for name, value in SMALL.items():
        patch.setattr(name, value)


def shrink_on(dask_worker):
    dask_worker.patch = pytest.MonkeyPatch()
    shrink(dask_worker.patch)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    shrink(monkeypatch)


@pytest.fixture
def client(client):
    client.run(shrink_on)
    yield client
    client.run(lambda dask_worker: dask_worker.patch.undo())


@pytest.fixture
def idle_driver(monkeypatch):
    """From the call on, it is a failure for this process to read or to join any rows."""

    def forbid():
        def fail(*_):
            pytest.fail("the driver did a worker's job")

        monkeypatch.setattr(Layout, "_matrix", fail)
        monkeypatch.setattr(Levels, "learn", fail)
        monkeypatch.setattr(runs.Filler, "append", fail)
        monkeypatch.setattr("dacv._data.storing.chunks.Fragment.load", fail)
        monkeypatch.setattr("dacv._data.tables.delimited.find_dialect", fail)
        monkeypatch.setattr("dacv._data.spooling._loaded", fail)

    return forbid


def in_files(folder, table, ending="csv"):
    folder.mkdir()
    for number in range(FILES):
        part = table[number * N // FILES : (number + 1) * N // FILES]
        getattr(part, f"to_{ending}")(folder / f"{number}.{ending}", index=False)
    return folder


def contents(store):
    return {p.relative_to(store): p.read_bytes() for p in store.rglob("*") if p.is_file()}


def alone(function, *arguments, **options):
    with dask.config.set(scheduler="sync"):
        return function(*arguments, **options)


def row_groups(path):
    PLAIN.to_parquet(path, row_group_size=25)
    return path


SOURCES = {
    "sparse CSV": lambda p: (in_files(p, TABLE), NAMING | {"one_hot": True}),
    "sparse Parquet": lambda p: (
        in_files(p, PLAIN.assign(town=TABLE.town), "parquet"),
        {"one_hot": True},
    ),
    "row groups": lambda p: (row_groups(p), {"y": ["y", "b"], "dtype": "float32"}),
    "Zarr": lambda p: (write_store(p, sp.csr_array(PLAIN.to_numpy())), {"y": TABLE.y}),
    "Dask": lambda p: (da.from_array(PLAIN.to_numpy(), (20, 2)), {"row_id": TABLE.id}),
}


@pytest.mark.parametrize("source", SOURCES)
def test_workers_write_the_same_bytes(tmp_path, client, idle_driver, source):
    source, options = SOURCES[source](tmp_path / "in")
    shape = alone(dacv.convert, source, tmp_path / "alone.zarr", **options)
    idle_driver()
    assert dacv.convert(source, tmp_path / "shared.zarr", **options) == shape
    assert contents(tmp_path / "shared.zarr") == contents(tmp_path / "alone.zarr")
    assert not (tmp_path / "shared.zarr.partial").exists()


def run_twice(function, *arguments):
    function(*arguments)
    return os.getpid(), function(*arguments)


def test_every_task_may_run_twice_and_every_worker_takes_part(tmp_path, client, monkeypatch):
    run, pids = _ClusterWorkers._run, {}

    def twice(self, phase, function, *columns):
        outcomes = run(self, phase, partial(run_twice, function), *columns)
        pids.setdefault(phase, set()).update(pid for pid, _ in outcomes)
        return [outcome for _, outcome in outcomes]

    monkeypatch.setattr(_ClusterWorkers, "_run", twice)
    dacv.convert(in_files(tmp_path / "in", TABLE), tmp_path / "d.zarr", one_hot=True, **NAMING)
    workers = set(client.run(os.getpid).values())
    assert {"open files", "find levels", "convert", "join"} <= pids.keys()
    assert set.union(*pids.values()) == workers
    stored = zarr.open_group(tmp_path / "d.zarr")
    parts = tuple(stored[f"X/{name}"][:] for name in ("data", "indices", "indptr"))
    towns = pd.get_dummies(TABLE.town)
    np.testing.assert_array_equal(sp.csr_array(parts).toarray(), np.c_[TABLE.a, TABLE.b, towns])
    assert stored["row_id"][:].tolist() == list(map(str, TABLE.id))


def with_cells(column, cells):
    values = TABLE[column].astype(object)
    values[list(cells)] = list(cells.values())
    return TABLE.assign(**{column: values})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_cells("a", {70: "oops", 95: "worse"}), "2.csv holds 'oops' at row 10"),
        (with_cells("b", {65: np.inf, 100: np.inf}), "row 65"),
        (with_cells("id", {99: None}), "missing at row 99"),
        (TABLE.assign(town=[f"t{i}" for i in range(N)]), "'town' has over 70"),
    ],
)
def test_errors_are_those_of_one_process(tmp_path, client, table, message):
    arguments = dacv.convert, in_files(tmp_path / "in", table), tmp_path / "d.zarr"
    errors = []
    for call in (alone, lambda function, *rest, **options: function(*rest, **options)):
        with pytest.raises(dacv.InputError, match=message) as caught:
            call(*arguments, one_hot=True, **NAMING)
        errors.append(str(caught.value))
    assert errors[0] == errors[1]
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_warnings_come_back_from_the_workers(tmp_path, client):
    folder = in_files(tmp_path / "in", PLAIN.assign(note="x"))
    (folder / "2.csv").write_bytes((folder / "2.csv").read_bytes().replace(b"x", b"\xe9"))
    with pytest.warns(dacv.DacvWarning, match="2.csv is not UTF-8"):
        dacv.convert(folder, tmp_path / "d.zarr", drop="note")


@tolerates(NO_BETTER_THAN_NULL)
def test_a_run_from_files_keeps_its_copy_in_scratch(tmp_path, client, idle_driver):
    model = {"family": "gaussian", "lam": 0.1}
    folder, expected = in_files(tmp_path / "in", PLAIN), alone(dacv.loo, PLAIN, **model)
    idle_driver()
    data = dacv.open_data(folder, scratch=tmp_path / "shared")
    assert len(list((tmp_path / "shared").iterdir())) == 1
    assert_same_result(dacv.loo(data, **model), expected)
    del data
    gc.collect()
    assert not list((tmp_path / "shared").iterdir())


def test_scratch_on_object_storage(tmp_path, client, s3_options):
    s3 = s3fs.S3FileSystem(**s3_options, use_listings_cache=False)
    s3.mkdir("shared")
    folder = in_files(tmp_path / "in", PLAIN)
    with dask.config.set({"temporary-directory": "/nowhere"}):
        data = dacv.open_data(folder, scratch="s3://shared/tmp", storage_options=s3_options)
    assert data.X.is_stored
    np.testing.assert_array_equal(data.X.read(0, N), TABLE[["a", "b"]])
    del data
    gc.collect()
    assert not s3.find("shared")


def test_scratch_that_workers_cannot_see_is_refused(tmp_path, client):
    """Each process has a `memory://` of its own."""
    folder = in_files(tmp_path / "in", PLAIN)
    with pytest.raises(dacv.InputError, match="cannot see the scratch location memory://mine\\. "):
        dacv.open_data(folder, scratch="memory://mine")


def test_scratch_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(dacv.RunError, match=r"temporary copy.*--scratch"):
        dacv.convert(PLAIN, tmp_path / "d.zarr", scratch=tmp_path / "file/folder")


def test_a_copy_that_workers_cannot_see_names_the_remedy(tmp_path, client, monkeypatch):
    monkeypatch.setattr("dacv._data.spooling._MOST_IN_MEMORY", 0)
    PLAIN.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(dacv.InputError, match=r"temporary copy.*--scratch"):
        dacv.loo(tmp_path / "t.csv", family="gaussian", lam=0.1, scratch="memory://mine")


@pytest.mark.parametrize("hidden", ["files", "output"])
def test_the_driver_does_what_workers_cannot_reach(tmp_path, client, caplog, hidden):
    source, output = in_files(tmp_path / "in", PLAIN), str(tmp_path / "d.zarr")
    if hidden == "files":
        memory = fsspec.filesystem("memory")
        for path in source.iterdir():
            memory.pipe_file(f"/private/{path.stem}", path.read_bytes())
        source = "memory://private"
    else:
        output = "memory://private.zarr"
    assert dacv.convert(source, output) == (N, 2)
    np.testing.assert_array_equal(dacv.open_data(output).X.read(0, N), TABLE[["a", "b"]])
    assert caplog.text.count("in place of the workers") == 1
    fsspec.filesystem("memory").rm(source if hidden == "files" else output, recursive=True)


@pytest.mark.parametrize(
    ("flags", "limit", "count"),
    [([], 2**28, 0), ([], 100, 1), (["--workers", 2], 2**28, 1), (["--workers", 0], 100, 0)],
)
def test_the_command_asks_for_a_cluster_by_size_or_flag(tmp_path, monkeypatch, flags, limit, count):
    asked = []
    monkeypatch.setattr("dacv._cli.small._MOST_BYTES", limit)
    monkeypatch.setattr(
        cli_cluster.ClusterOptions, "connected", lambda _: nullcontext(asked.append(True))
    )
    done = invoke("convert", in_files(tmp_path / "in", PLAIN), tmp_path / "d.zarr", *flags)
    assert (done.exit_code, len(asked)) == (0, count)


def test_integers_that_turn_out_to_have_gaps_are_not_stored_as_integers(tmp_path):
    values = np.arange(40, dtype=np.int16).reshape(20, 2)
    zarr.open_array(write_store(tmp_path / "s.zarr", values, (5, 2)) / "X").attrs["_FillValue"] = 39
    with pytest.raises(dacv.InputError, match='dtype="float64"'):
        dacv.convert(tmp_path / "s.zarr", tmp_path / "d.zarr", missing="drop")
