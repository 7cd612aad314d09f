"""Checkpoints, locks, and storage that fails."""

import errno
import itertools
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr.storage

import dacv
from dacv._engine.progress import Progress
from dacv._storage.staging import Staging
from tests.support.checks import assert_same_result
from tests.support.draws import slow
from tests.support.inputs import write_store
from tests.support.interrupts import interrupted
from tests.support.oracle import make_case

CASE = make_case("poisson", n=150, d=60, rank=10, noise=0.2, lam=0.5, extras=True)
OPTIONS = {
    "X": CASE.X,
    "y": CASE.y,
    "hessian": "sketch",
    "rank": 15,
    "refit": 2,
    "audit": 4,
} | CASE.kwargs
SCATTERED = np.random.default_rng(0).permutation(150)
LEFT_OUT = {
    "rows": {},
    "groups": {"groups": SCATTERED % 75},
    "other groups": {"groups": SCATTERED // 2},
    "a large group": {"groups": np.minimum(SCATTERED, 100)},
    "folds": {"folds": 3},
    "more folds": {"folds": 4},
    "future": {"folds": 3, "time": SCATTERED},
    "future after a gap": {"folds": 3, "time": SCATTERED, "gap": 5},
}


@pytest.fixture(autouse=True)
def save_every_step():
    with dask.config.set({"dacv.checkpoint-interval": 0}):
        yield


@pytest.mark.parametrize(
    "change", [{}, slow({"hessian": "full"}), slow({"X": CASE.X.astype("f4")})]
)
def test_a_job_stopped_at_any_pass_continues_to_the_same_result(tmp_path, change):
    whole = dacv.loo(**OPTIONS | change)
    passes = []
    for at_pass in range(1, whole.passes + 1, 2):
        output = tmp_path / f"{at_pass}.zarr"
        interrupted(dacv.loo, at_pass, output=output, **OPTIONS | change)
        resumed = dacv.loo(output=output, **OPTIONS | change)
        assert_same_result(resumed, whole, 1e-12)
        assert resumed.audit.interval == pytest.approx(whole.audit.interval)
        passes.append(resumed.passes)
    assert passes == sorted(passes, reverse=True)
    assert passes[-1] < whole.passes / 2


@pytest.mark.parametrize("kind", ["groups", "a large group", "folds", "future"])
@pytest.mark.slow
def test_a_job_with_groups_or_folds_continues(tmp_path, kind):
    options = OPTIONS | LEFT_OUT[kind]
    whole, passes = dacv.loo(**options), []
    for at_pass in np.linspace(1, whole.passes, 6).astype(int):
        output = tmp_path / f"{at_pass}.zarr"
        interrupted(dacv.loo, at_pass, output=output, **options)
        resumed = dacv.loo(output=output, **options)
        assert_same_result(resumed, whole, 1e-6)  # a refit that continues takes other steps
        assert resumed.risk_se == pytest.approx(whole.risk_se)
        passes.append(resumed.passes)
    assert passes == sorted(passes, reverse=True)
    assert passes[-1] < whole.passes / 2


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("rows", "groups"),
        ("groups", "rows"),
        ("groups", "other groups"),
        ("groups", "folds"),
        ("folds", "rows"),
        ("folds", "more folds"),
        ("future", "future after a gap"),
    ],
)
def test_leaving_out_something_else_starts_afresh(tmp_path, caplog, before, after):
    interrupted(dacv.loo, 15, output=tmp_path / "r.zarr", **OPTIONS | LEFT_OUT[before])
    resumed = dacv.loo(output=tmp_path / "r.zarr", **OPTIONS | LEFT_OUT[after])
    whole = dacv.loo(**OPTIONS | LEFT_OUT[after])
    assert resumed.passes == whole.passes
    assert_same_result(resumed, whole, 0)
    assert "what is left out" in caplog.text.partition("Starting afresh")[2]


def test_a_stopped_job_leaves_no_copy_of_x(tmp_path, monkeypatch, small_bands):
    store, scratch = write_store(tmp_path / "d.zarr", CASE.X, (25, 60)), tmp_path / "scratch"
    scratch.mkdir()

    def stop_once_copied(_, phase, number):
        if list(scratch.glob("dacv-*/*")) and phase == "estimates":
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "start_pass", stop_once_copied)
    settings = {"dacv.keep": False, "temporary-directory": str(scratch)}
    with dask.config.set(settings), pytest.raises(KeyboardInterrupt):
        dacv.loo(**OPTIONS | LEFT_OUT["groups"] | {"X": store})
    assert not list(scratch.iterdir())


def test_tuning_continues(tmp_path):
    options = {
        name: value for name, value in OPTIONS.items() if name not in ("lam", "refit", "audit")
    }
    whole = dacv.tune(**options)
    interrupted(dacv.tune, whole.passes - 3, output=tmp_path / "t.zarr", **options)
    resumed = dacv.tune(output=tmp_path / "t.zarr", **options)
    np.testing.assert_allclose(resumed.risks, whole.risks, rtol=1e-12)
    assert resumed.passes < whole.passes / 3


def nudged(array):
    array = array.copy()
    array.flat[-2] += 1e-9
    return array


@pytest.mark.parametrize(
    "change",
    [
        {"X": nudged(CASE.X)},
        {"X": CASE.X[:, ::-1]},
        {"y": nudged(CASE.y)},
        {"offset": nudged(CASE.o)},
        {"sample_weight": nudged(CASE.w)},
        {"lam": 0.6},
        {"seed": 1},
        {"standardize": True},
    ],
    ids=lambda change: next(iter(change)),
)
def test_changed_data_or_settings_start_afresh(tmp_path, caplog, change):
    interrupted(dacv.loo, 20, output=tmp_path / "r.zarr", **OPTIONS)
    resumed, whole = (
        dacv.loo(output=tmp_path / "r.zarr", **OPTIONS | change),
        dacv.loo(**OPTIONS | change),
    )
    assert resumed.passes == whole.passes
    assert_same_result(resumed, whole, 0)
    assert next(iter(change)) in caplog.text.partition("Starting afresh")[2]


def test_other_chunking_keeps_a_checkpoint_and_damage_costs_only_time(tmp_path):
    whole = dacv.loo(**OPTIONS)
    interrupted(dacv.loo, whole.passes, output=tmp_path / "r.zarr", **OPTIONS)
    (tmp_path / "r.zarr.partial/checkpoint/hessian.npz").write_bytes(b"PK\x03\x04")
    with dask.config.set({"dacv.band-size": "8 KiB"}):
        resumed = dacv.loo(output=tmp_path / "r.zarr", **OPTIONS)
    assert resumed.passes < whole.passes / 2
    assert_same_result(resumed, whole)


def test_a_second_job_at_one_output_is_turned_away(tmp_path, monkeypatch):
    def intrude(_, phase, number):
        with pytest.raises(dacv.RunError, match="Another job"):
            dacv.loo(output=tmp_path / "r.zarr", overwrite=True, **OPTIONS | {"lam": 9})

    whole = dacv.loo(**OPTIONS)
    monkeypatch.setattr(Progress, "start_pass", intrude)
    dacv.loo(output=tmp_path / "r.zarr", **OPTIONS)
    assert_same_result(dacv.load(tmp_path / "r.zarr"), whole)


def test_a_kill_between_the_two_renames_loses_nothing(tmp_path, monkeypatch):
    output, rename = tmp_path / "r.zarr", Path.rename
    dacv.loo(output=output, **OPTIONS)

    def die_at_second(path, target):
        if path.name == "staged":
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", die_at_second)
        with pytest.raises(KeyboardInterrupt):
            dacv.loo(output=output, overwrite=True, **OPTIONS | {"lam": 9})
    with pytest.raises(dacv.InputError, match="already exists"):
        dacv.loo(output=output, **OPTIONS)
    assert dacv.load(output).lam == 9


@pytest.mark.parametrize("writes_left", [0, 3, 25, 40])
def test_a_full_disk_damages_no_earlier_result(tmp_path, monkeypatch, writes_left):
    earlier, count = dacv.loo(output=tmp_path / "r.zarr", **OPTIONS), itertools.count()

    def filling(write):
        def attempt(*arguments, **options):
            if next(count) >= writes_left:
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(*arguments, **options)

        return attempt

    monkeypatch.setattr(Staging, "put", filling(Staging.put))
    monkeypatch.setattr(Path, "write_bytes", filling(Path.write_bytes))
    monkeypatch.setattr(zarr.storage.LocalStore, "set", filling(zarr.storage.LocalStore.set))
    with pytest.raises(dacv.RunError, match="No space left"):
        dacv.loo(output=tmp_path / "r.zarr", overwrite=True, **OPTIONS | {"lam": 9})
    assert_same_result(dacv.load(tmp_path / "r.zarr"), earlier, 0)


@pytest.mark.parametrize("failures", [2, 99])
def test_passing_read_errors_are_retried_a_bounded_number_of_times(tmp_path, monkeypatch, failures):
    store, get, tries = (
        write_store(tmp_path / "d.zarr", CASE.X, (50, 30)),
        zarr.storage.LocalStore.get,
        [],
    )

    async def flaky(self, key, *arguments, **options):
        if key == "X/c/1/0" and len(tries) < failures:
            tries.append(key)
            raise ConnectionResetError("reset by peer")
        return await get(self, key, *arguments, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", flaky)
    with dask.config.set({"dacv.retries": 2}):
        if failures == 2:
            assert_same_result(dacv.loo(**OPTIONS | {"X": store}), dacv.loo(**OPTIONS))
        else:
            with pytest.raises(dacv.RunError, match=r"X/c/1/0 .* in 3 tries"):
                dacv.loo(**OPTIONS | {"X": store})
    assert len(tries) == min(failures, 3)
