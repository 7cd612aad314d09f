"""Who writes the per-row values of an output, and what reaches the driver meanwhile."""

import uuid
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed.comm import tcp
from hypothesis import given, settings
from hypothesis import strategies as st

import dacv
from dacv._cli import main
from dacv._engine import delivery
from dacv._engine.backend import LocalBackend
from dacv._engine.recut import Recut
from dacv._engine.tables import Table
from dacv._results.storage.files import inert
from dacv._results.values import columns
from dacv._storage.locations import Location
from dacv._storage.output import Output
from dacv._storage.staging import Staging
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.inputs import write_store
from tests.support.oracle import make_case

CASE = make_case("gaussian", n=200, d=4)
OPTIONS = {"family": "gaussian", "lam": 0.1}


@pytest.fixture(scope="module")
def expected():
    with dask.config.set(scheduler="sync"):
        return dacv.loo(CASE.X, CASE.y, **OPTIONS)


@pytest.fixture
def chunks_by_driver(monkeypatch):
    """The chunks that this process writes, of 64 rows each."""
    written, put = [], delivery.put

    def recorded(staging, files, index, contents):
        written.append(index)
        put(staging, files, index, contents)

    monkeypatch.setattr(columns, "CHUNK_ROWS", 64)
    monkeypatch.setattr(delivery, "put", recorded)
    return written


@settings(max_examples=30)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.integers(1, 12))
def test_runs_hold_the_rows_between_their_edges_whatever_the_parts(sizes, height):
    edges = np.cumsum([0, *sizes]).tolist()
    spans = list(pairwise(edges))
    table = Table.of(LocalBackend(), [{"row": np.arange(*span)} for span in spans])
    runs = Recut(table, spans, height, 2**25 // height)
    found = runs.stream("write", lambda _, rows: rows["row"].tolist(), range(len(runs)))
    rows = list(range(edges[-1]))
    assert list(found) == [rows[start : start + height] for start in rows[::height]]


def test_workers_write_a_tuning(client, expected, chunks_by_driver, tmp_path):
    dacv.tune(CASE.X, CASE.y, family="gaussian", lams=[0.1], output=tmp_path / "t.zarr")
    assert chunks_by_driver == []
    assert zarr.open_array(tmp_path / "t.zarr/best/loss").nchunks == 4
    assert_same_result(dacv.load(tmp_path / "t.zarr").best, expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["t.zarr"]


def test_values_on_the_workers_are_saved_by_whoever_sees_the_place(
    client, expected, chunks_by_driver, monkeypatch, tmp_path
):
    monkeypatch.setattr(columns, "_MOST_ROWS_HELD", 10)
    result = dacv.loo(CASE.X, CASE.y, **OPTIONS)
    result.save(tmp_path / "shared.zarr")
    assert chunks_by_driver == []
    assert_same_result(dacv.load(tmp_path / "shared.zarr"), expected)

    # /proc/self leads each process to its own files, as a path on the driver's own disk would.
    monkeypatch.chdir(tmp_path)
    own = ["/proc/self/cwd/r.zarr"] * Path("/proc/self/cwd").exists()
    for place in (f"memory://{uuid.uuid4().hex}/r.zarr", *own):
        chunks_by_driver.clear()
        result.save(place)
        assert chunks_by_driver == [0, 1, 2, 3]
        assert_same_result(dacv.load(place), expected)
    assert not any(client.run(lambda: list(Path().glob("r.zarr*"))).values())


def lose_writes_of_chunk(index):
    from dacv._engine import delivery

    delivery.whole_put = getattr(delivery, "whole_put", delivery.put)
    delivery.put = lambda *call: None if call[2] == index else delivery.whole_put(*call)


def test_the_driver_writes_the_chunks_that_it_cannot_see(
    client, expected, chunks_by_driver, tmp_path
):
    client.run(lose_writes_of_chunk, 2)
    try:
        result = dacv.loo(CASE.X, CASE.y, output=tmp_path / "r.zarr", **OPTIONS)
    finally:
        client.run(lose_writes_of_chunk, None)
    assert chunks_by_driver == [2]
    assert_same_result(result, expected)


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_task_that_outlives_its_job_damages_nothing(expected, monkeypatch, tmp_path, scheme):
    output, calls, write = f"{scheme}{tmp_path}/r.zarr", [], delivery._write
    monkeypatch.setattr(columns, "_MOST_ROWS_HELD", 10)

    def interrupted(*call):
        calls.append(call)
        raise KeyboardInterrupt

    def haunted(*call):
        write(*call)
        write(*call)
        write(*calls[0])
        calls.append(call)

    with dask.config.set(scheduler="sync"):
        monkeypatch.setattr(delivery, "_write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            dacv.loo(CASE.X, -CASE.y, output=output, **OPTIONS)
        monkeypatch.setattr(delivery, "_write", haunted)
        dacv.loo(CASE.X, CASE.y, output=output, **OPTIONS)
    monkeypatch.setattr(Staging, "is_seen", lambda _: not scheme)  # it looked while the job ran
    for call in calls:
        write(*call)
    assert len(calls) == 2
    assert_same_result(dacv.load(output), expected)
    assert not Location.of(f"{output}.partial", None).exists()


def test_a_complete_store_that_the_first_release_left_is_moved_into_place(expected, tmp_path):
    expected.save(tmp_path / "r.zarr.partial/staged")
    (tmp_path / "r.zarr.partial/complete").touch()
    with Output(Location.of(tmp_path / "r.zarr", None), True, ("result",)):
        assert_same_result(dacv.load(tmp_path / "r.zarr"), expected)


@contextmanager
def bytes_received():
    """By this process's clients from the cluster, and by this process from arrays in stores."""
    from dacv._data.arrays.zarr_arrays import ZarrSource

    sizes, decode, read = [], tcp.from_frames, ZarrSource.read

    async def from_frames(frames, deserialize=True, **options):
        if deserialize:  # the scheduler, which is in this process too, only passes things on
            sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return await decode(frames, deserialize=deserialize, **options)

    def counted(source, start, stop):
        values = read(source, start, stop)
        sizes.append(values.nbytes)
        return values

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tcp, "from_frames", from_frames)
        patch.setattr(ZarrSource, "read", counted)
        yield sizes


def test_what_the_driver_receives_does_not_grow_with_the_rows(cluster, tmp_path):
    def received(n):
        X = np.random.default_rng(0).standard_normal((n, 4))
        data = write_store(tmp_path / f"d{n}.zarr", X[:, 1:], (n // 2, 3), y=X[:, 0])
        result = tmp_path / f"r{n}.zarr"
        with bytes_received() as sizes:
            for command in (
                ["run", data, "--family", "gaussian", "--lam", 1, "--out", result],
                ["predict", result, data, "--out", tmp_path / f"p{n}.zarr"],
                ["predict", result, data, "--out", tmp_path / f"p{n}.csv"],
            ):
                words = [*command, "--scheduler", cluster.scheduler.address]
                assert not main(list(map(str, words)), standalone_mode=False)
        stored = dacv.load(result)
        wanted = X[:, 1:] @ stored.coef + stored.intercept
        np.testing.assert_allclose(zarr.open_array(tmp_path / f"p{n}.zarr/prediction")[:], wanted)
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"p{n}.csv").prediction, wanted)
        return sum(sizes)

    few, many = 20_000, 80_000
    assert received(many) - received(few) < many - few  # a row's results are 64 bytes


@tolerates(NO_BETTER_THAN_NULL)
def test_ids_in_predictions_stay_text_and_can_be_recovered(tmp_path):
    ids = ["007", "-5", "=1+1", "'=1+1", 'a "b",\nc', "é", "@x", "O'Neil"]
    table = pd.DataFrame({"policy": ids, "a": np.arange(8.0), "y": np.arange(8.0) % 3})
    table.to_parquet(data := tmp_path / "d.parquet")
    result = dacv.loo(table[["a", "y"]], "y", output=tmp_path / "r.zarr", **OPTIONS)
    command = ["predict", tmp_path / "r.zarr", data, "--row-id", "policy"]

    invoke(*command, "--out", tmp_path / "p.zarr")
    assert zarr.open_array(tmp_path / "p.zarr/row_id")[:].tolist() == ids
    done = invoke(*command, "--out", tmp_path / "p.csv")
    assert "3 of the row ids" in done.stderr
    assert (tmp_path / "p.csv").read_bytes() == invoke(*command).stdout_bytes
    written = pd.read_csv(tmp_path / "p.csv")
    assert written.policy.tolist() == ["007", "-5", "'=1+1", "''=1+1", *ids[4:6], "'@x", "O'Neil"]
    np.testing.assert_allclose(written.prediction, result.eta.compute())


@given(st.text("'=-1 a\t", max_size=4), st.text("'=-1 a\t", max_size=4))
def test_no_two_texts_are_spelled_alike_and_none_as_a_formula(one, other):
    assert (inert(one) == inert(other)) == (one == other)
    assert not inert(one).lstrip().startswith("=")
