import json
import shutil

import numpy as np
import pytest
import xarray as xr

import dacv
from dacv._results.storage import writing
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerating
from tests.support.checks import assert_same_result
from tests.support.inputs import write_store
from tests.support.oracle import make_case

CASE = make_case("poisson", n=40, d=35, lam=0.01, extras=True)


def run(output, **options):
    with tolerating(NO_BETTER_THAN_NULL):  # so few rows that a bound is infinite
        return dacv.loo(CASE.X, CASE.y, output=output, **CASE.kwargs | options)


def test_a_stored_result_loads_whole(tmp_path):
    result = run(tmp_path / "r.zarr", seed=5)
    loaded = dacv.load(tmp_path / "r.zarr")
    assert_same_result(loaded, result, 0)
    assert loaded.to_dict() == result.to_dict()
    assert loaded.summary() == result.summary()
    assert (loaded.seed, loaded.risk_bounds[1]) == (5, np.inf)
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]


@pytest.mark.filterwarnings("error")
def test_xarray_opens_it_and_its_metadata_is_strict_json(tmp_path):
    result = run(tmp_path / "r.zarr")
    stored = xr.open_zarr(tmp_path / "r.zarr")
    np.testing.assert_array_equal(stored.eta_upper, result.eta_upper)
    assert stored.coef.dims == ("feature",)
    assert (stored.attrs["format_version"], stored.attrs["settings"]["lam"]) == (6, 0.01)
    json.loads((tmp_path / "r.zarr/zarr.json").read_text(), parse_constant=pytest.fail)


def test_an_existing_result_is_replaced_only_on_request(tmp_path):
    first = run(tmp_path / "r.zarr")
    with pytest.raises(dacv.InputError, match="already exists"):
        run(tmp_path / "r.zarr", lam=1.0)
    assert_same_result(dacv.load(tmp_path / "r.zarr"), first)
    run(tmp_path / "r.zarr", lam=1.0, overwrite=True)
    assert dacv.load(tmp_path / "r.zarr").lam == 1.0
    assert_same_result(first, run(None))


def test_other_data_is_never_replaced(tmp_path):
    store = write_store(tmp_path / "data.zarr", CASE.X, y=CASE.y)
    (tmp_path / "notes.txt").write_text("mine")
    for path in (store, tmp_path / "notes.txt"):
        with pytest.raises(dacv.InputError, match="never replaced"):
            run(path, overwrite=True)
    assert (store / "X").is_dir()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_half_written_result_is_never_taken_for_a_whole_one(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    earlier = run(tmp_path / "old.zarr")
    monkeypatch.setattr(writing, "write_array", fail)
    for name in ("new.zarr", "old.zarr"):
        with pytest.raises(dacv.RunError, match="No space left"):
            run(tmp_path / name, lam=1.0, overwrite=True)
    with pytest.raises(dacv.InputError, match="has not finished"):
        dacv.load(tmp_path / "new.zarr")
    assert_same_result(dacv.load(tmp_path / "old.zarr"), earlier, 0)


@pytest.mark.parametrize("lost", ["loss/c/0", "loss", "zarr.json"])
def test_a_damaged_result_is_refused(tmp_path, lost):
    run(tmp_path / "r.zarr")
    path = tmp_path / "r.zarr" / lost
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.raises(dacv.InputError):
        dacv.load(tmp_path / "r.zarr")


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    run(tmp_path / "r.zarr")
    root = tmp_path / "r.zarr/zarr.json"
    root.write_text(root.read_text().replace('"format_version": 6', '"format_version": 99'))
    with pytest.raises(dacv.InputError, match="Upgrade"):
        dacv.load(tmp_path / "r.zarr")
