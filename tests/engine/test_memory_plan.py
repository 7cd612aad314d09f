"""What the plan allows, and how the work grows with the data."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest

import dacv
from dacv._engine import cluster as cluster_backend
from dacv._engine.backend import LocalBackend
from dacv._engine.layout import Layout
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result
from tests.support.inputs import Counted, write_store
from tests.support.oracle import make_case


def test_a_job_that_cannot_fit_is_refused_before_x_is_read():
    X = Counted(np.zeros((100, 40_000)))
    with (
        dask.config.set({"dacv.memory-limit": "1GB"}),
        pytest.raises(dacv.InputError, match=r"full route needs \d+.* GiB .* use the sketch route"),
    ):
        dacv.loo(X.dask(), np.arange(100), family="gaussian", lam=1, hessian="full")
    assert not X.reads


@pytest.mark.slow
@pytest.mark.parametrize("hessian", ["sketch", "full"])
def test_streaming_stays_within_the_limit(tmp_path, hessian):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((60_000, 10)) @ rng.standard_normal((10, 400))).astype("f4")
    store = write_store(
        tmp_path / "d.zarr", X, (1000, 400), y=X[:, 0] + rng.logistic(size=len(X)) > 0
    )
    with dask.config.set({"dacv.memory-limit": "64MB", "num_workers": 2}):
        tracemalloc.start()
        dacv.loo(store, family="logistic", lam=1, hessian=hessian)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 64e6 < X.nbytes


def test_graphs_do_not_grow_with_the_number_of_stored_chunks(tmp_path, monkeypatch):
    case, run, sizes = make_case(n=2000, d=4), LocalBackend.run, {}

    def counting(self, phase, graph, *rest):
        sizes[height] = max(sizes.get(height, 0), len(graph))
        return run(self, phase, graph, *rest)

    monkeypatch.setattr(LocalBackend, "run", counting)
    for height in (500, 10):
        store = write_store(tmp_path / f"{height}.zarr", case.X, (height, 4), y=case.y)
        with dask.config.set({"dacv.band-size": "8 KiB", "num_workers": 2}):
            dacv.loo(store, **case.kwargs)
    assert sizes[10] == sizes[500] < 10


@pytest.mark.usefixtures("small_bands")
def test_bytes_moved_in_a_sketch_pass(client, tmp_path, monkeypatch):
    """The basis goes out once, and one sum comes back, however many chunks there are."""
    case, rank = make_case(n=300, d=20, rank=5), 40
    X = np.tile(case.X, 200)
    store, moved = write_store(tmp_path / "d.zarr", X, (10, 4000), y=case.y), []
    backend = cluster_backend.ClusterBackend
    run, share = backend.run, backend.share

    def sharing(self, value, users):
        moved.append({"sent": cluster_backend.pickled_size(value), "tasks": users})
        return share(self, value, users)

    def running(self, phase, graph, *rest):
        value, kept = run(self, phase, graph, *rest)
        moved[-1] |= {
            "phase": phase,
            "graph": cluster_backend.pickled_size(graph),
            "back": cluster_backend.pickled_size(value),
        }
        return value, kept

    monkeypatch.setattr(Layout, "record", lambda *_: None)  # or timings could move parts
    monkeypatch.setattr(backend, "share", sharing)
    monkeypatch.setattr(backend, "run", running)
    with dask.config.set({"dacv.keep": False}):
        dacv.loo(store, family="logistic", lam=10, hessian="sketch", rank=rank)
    (sketch,), column = [m for m in moved if m["phase"] == "hessian"], 8 * 4000
    assert sketch["tasks"] == 2
    assert sketch["graph"] < column
    assert rank * column < sketch["sent"] < (rank + 3) * column
    assert rank * column < sketch["back"] < (rank + 4) * column
    assert min(m["sent"] + m["back"] for m in moved if m["phase"] == "fit") < 5 * column


@tolerates(NO_BETTER_THAN_NULL)
def test_from_zarr_is_read_in_bands_and_not_through_its_graph(tmp_path):
    case = make_case()
    store = write_store(tmp_path / "d.zarr", case.X, (80, 1))
    assert dacv.open_data(da.from_zarr(store / "X")).X.is_stored
    assert_same_result(
        dacv.loo(2 * da.from_zarr(store / "X"), case.y, **case.kwargs),
        dacv.loo(2 * case.X, case.y, **case.kwargs),
    )
