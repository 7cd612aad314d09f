"""Byte orders and chunk grids: a Zarr array gives the values that Zarr itself would."""

import itertools
import json

import numpy as np
import pytest
import zarr
from zarr.codecs import BytesCodec

import dacv
from dacv._data.arrays.zarr_arrays import ZarrSource
from tests.support.checks import assert_same_result
from tests.support.commands import run_command
from tests.support.oracle import make_case

CASE = make_case("poisson", 120, 9)
X, Y = CASE.X, CASE.y
RANGES = [(0, 120), (0, 0), (7, 8), (10, 50), (49, 111), (60, 60), (119, 120), (120, 120)]


def run(source, y=None):
    return dacv.loo(source, y, family="poisson", lam=0.1)


def assert_reads(array, expected):
    source = ZarrSource(array)
    assert source.dtype.isnative
    for start, stop in RANGES:
        rows = source.read(start, stop)
        assert rows.dtype == source.dtype
        np.testing.assert_array_equal(rows, expected[start:stop])
    return source


ENCODINGS = {
    "v2": {"zarr_format": 2},
    "v2 raw": {"zarr_format": 2, "compressors": None},
    "v3": {},
    "v3 raw": {"compressors": None},
    "v3 big": {"serializer": BytesCodec(endian="big")},
    "v3 sharded": {"shards": (100, 9)},
    "v3 big sharded": {"shards": (100, 9), "serializer": BytesCodec(endian="big")},
}


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("kind", ["f2", "f4", "f8", "i1", "i2", "i4", "i8", "u2", "u8", "b1"])
def test_either_byte_order_is_read_as_its_values(tmp_path, encoding, kind):
    for number, order in enumerate("<>"):
        values, path = (100 * abs(X) % 100).astype(order + kind), tmp_path / f"{number}.zarr"
        created = zarr.create_array(path, data=values, chunks=(50, 9), **ENCODINGS[encoding])
        # Format 3 does not store the order of the dtype, so these two differ.
        for array in (created, zarr.open_array(path)):
            source = assert_reads(array, values)
            is_direct = source._direct and source._direct.read(0, 120) is not None
            assert is_direct or "sharded" in encoding


GRIDS = {
    "rows": {"chunks": [[10, 40, 1, 69], [9]]},
    "runs": {"chunks": [[10, 10, 10, 30, 30, 25, 5], [9]]},
    "columns too": {"chunks": [[10, 40, 70], [2, 7]]},
    "shards": {"chunks": (10, 3), "shards": [[10, 40, 70], [3, 6]]},
}


@pytest.fixture
def irregular(tmp_path):
    if not hasattr(zarr.Array, "write_chunk_sizes"):
        pytest.skip("this version of Zarr has only regular chunk grids")

    def write(grid, rows=120):
        with zarr.config.set({"array.rectilinear_chunks": True}):
            group = zarr.create_group(tmp_path / "d.zarr")
            options = {"dtype": "f8", "config": {"write_empty_chunks": True}}
            array = group.create_array("X", shape=X.shape, **options, **GRIDS[grid])
            array[:] = X
            array.resize((rows, 9))
            group.create_array("y", shape=Y.shape, chunks=[[100, 3, 17]], **options)[:] = Y
        return tmp_path / "d.zarr", array

    return write


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize("grid", GRIDS)
def test_an_irregular_grid_is_read_as_its_values(irregular, grid):
    path, array = irregular(grid)
    edges = assert_reads(array, X).chunk_edges()
    assert edges.tolist() == [0, *itertools.accumulate(array.read_chunk_sizes[0])]
    assert_same_result(run(path), run(X, Y))


def test_an_irregular_grid_that_shrank_has_no_absent_chunks(irregular):
    assert_same_result(run(irregular("rows", rows=45)[1], Y[:45]), run(X[:45], Y[:45]))


@pytest.mark.slow
def test_a_new_process_and_its_workers_read_an_irregular_grid(irregular):
    """Neither has been told to turn on Zarr's switch for them."""
    flags = ["--family", "poisson", "--lam", 0.1, "--workers", 1, "--dashboard-port", 0, "--json"]
    done = run_command("run", irregular("columns too")[0], *flags, "--refit", 0, "--audit", 0)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["risk"] == pytest.approx(run(X, Y).risk)


@pytest.mark.parametrize(
    ("grid", "chunk", "count"), [("rows", "X/c/3/0", 4), ("shards", "X/c/1/1", 6)]
)
def test_damage_to_an_irregular_grid_is_named(irregular, grid, chunk, count):
    path, _ = irregular(grid)
    (path / chunk).write_bytes((path / chunk).read_bytes()[:-20])
    with pytest.raises(dacv.InputError, match=f"Chunk {chunk} of"):
        run(path)
    (path / chunk).unlink()
    with pytest.warns(dacv.DacvWarning, match=f"1 of {count} chunks are absent .*{chunk}"):
        run(path)
