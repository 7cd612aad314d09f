"""Results do not depend on how the data is held, divided or scheduled."""

from itertools import cycle, repeat

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dacv
from dacv._results.values import columns
from tests.support.checks import assert_same_result
from tests.support.draws import slow
from tests.support.inputs import Counted, write_store
from tests.support.oracle import make_case
from tests.support.pairs import all_pairs

CASE = make_case(n=300, d=60, rank=10, noise=0.3, extras=True, standardize=True)
ROUTES = ["sketch", "nystrom", "full", "gram"]


def evaluate(X, y=CASE.y, hessian="sketch", **options):
    return dacv.loo(X, y, hessian=hessian, rank=30, **CASE.kwargs | {"lam": 0.5} | options)


@pytest.fixture(scope="module")
def expected():
    with dask.config.set(scheduler="sync"):
        return {hessian: evaluate(CASE.X, hessian=hessian) for hessian in ROUTES}


def partitions(length):
    cuts = st.lists(st.integers(0, length), max_size=8)
    return cuts.map(lambda inner: tuple(np.diff([0, *sorted(inner), length]).tolist()))


@settings(max_examples=25)
@given(partitions(300), partitions(60), partitions(300), st.sampled_from(ROUTES), st.booleans())
def test_any_chunking_gives_the_same_result(expected, rows, columns, y_rows, hessian, keep):
    X, y = da.from_array(CASE.X, (rows, columns)), da.from_array(CASE.y, (y_rows,))
    with dask.config.set({"dacv.band-size": "24 KiB", "dacv.keep": keep}):
        assert_same_result(evaluate(X, y, hessian), expected[hessian])


FORMS = {
    "store": lambda path: write_store(path, CASE.X, (37, 60), y=CASE.y),
    "zarr array": lambda path: zarr.open_array(write_store(path, CASE.X, (37, 60)) / "X"),
    "sparse store": lambda path: write_store(path, sp.csr_array(CASE.X), (999,), y=CASE.y),
    "array": lambda _: CASE.X,
    "sparse": lambda _: sp.csr_matrix(CASE.X),
    "dask": lambda _: da.from_array(CASE.X, (70, 60)),
    "sparse blocks": lambda _: da.from_array(CASE.X, (70, 60)).map_blocks(sp.csr_array),
}


@pytest.mark.usefixtures("small_bands")
@all_pairs(form=FORMS, hessian=ROUTES, scheduler=["sync", "threads"])
def test_every_form_of_x_in_process(tmp_path, expected, form, hessian, scheduler):
    with dask.config.set(scheduler=scheduler):
        result = evaluate(FORMS[form](tmp_path / "d.zarr"), hessian=hessian)
        assert_same_result(result, expected[hessian])


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize(
    ("form", "hessian", "keep"),
    # Each form is kept and streamed. In process, each meets every route.
    [
        *zip(FORMS, cycle(["sketch", "full", "gram"]), repeat("auto")),
        *zip(FORMS, cycle(["full", "gram"]), repeat(False)),
    ],
)
def test_every_form_of_x_on_a_cluster(tmp_path, expected, client, form, hessian, keep):
    started = client.run(lambda dask_worker: dask_worker.state.executed_count)
    with dask.config.set({"dacv.keep": keep}):
        result = evaluate(FORMS[form](tmp_path / "d.zarr"), hessian=hessian)
    assert_same_result(result, expected[hessian])
    ended = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(ended[worker] > started[worker] for worker in ended)


def test_persisted_arrays_and_large_operands_on_a_cluster(client):
    case = make_case(n=400, d=30, rank=5)
    X = np.tile(case.X, 100)
    options = case.kwargs | {"hessian": "sketch", "lam": 5.0}
    with dask.config.set(scheduler="sync"):
        local = dacv.loo(X, case.y, **options)
    for form in (X, client.persist(da.from_array(X, (100, -1)))):
        assert_same_result(dacv.loo(form, case.y, **options), local)


@pytest.mark.parametrize("on_cluster", [False, slow(True)])
def test_large_results_stay_where_they_were_computed(
    tmp_path, expected, monkeypatch, request, on_cluster
):
    monkeypatch.setattr("dacv._results.values.columns._MOST_ROWS_HELD", 10)
    monkeypatch.setattr(columns, "CHUNK_ROWS", 64)
    scheduler = request.getfixturevalue("client") if on_cluster else "threads"
    result = evaluate(CASE.X)
    np.testing.assert_allclose(
        result.eta_loo.compute(scheduler=scheduler),
        expected["sketch"].eta_loo.compute(scheduler="sync"),
    )
    result.save(tmp_path / "saved.zarr")
    assert_same_result(dacv.load(tmp_path / "saved.zarr"), expected["sketch"])
    assert_same_result(evaluate(CASE.X, output=tmp_path / "out.zarr"), expected["sketch"])


@pytest.mark.parametrize("hessian", ["sketch", "nystrom", "full"])
def test_passes_are_the_reads_of_x_and_results_need_no_more(hessian):
    X = Counted(CASE.X)
    with dask.config.set({"dacv.keep": False}):
        result = evaluate(X.dask(), hessian=hessian)
    dask.compute(result.eta_loo, result.eta_lower, result.loss, result.leverage)
    assert X.passes == result.passes


def test_x_that_fits_is_read_once():
    X = Counted(CASE.X)
    assert evaluate(X.dask()).passes > 1
    assert X.passes == 1
