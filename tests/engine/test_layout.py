"""Who gets which parts, what is kept, and sums that do not depend on either."""

from collections import Counter

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dacv._data.sources import Source
from dacv._engine import memory
from dacv._engine.graphs import Round
from dacv._engine.layout import Layout
from dacv._engine.plan import Resources, Worker, make_plan
from dacv._engine.sums import Sums, combine
from dacv._errors import InputError

GB = 1e9


class Stored(Source):
    is_stored, dtype = True, np.dtype("f4")

    def __init__(self, gigabytes, columns=1000):
        self.shape = (int(gigabytes * GB / 4 / columns), columns)

    def read(self, start, stop):
        raise AssertionError("planning reads nothing")


def laid_out(gigabytes, keep="auto", columns=1000, disk=0, **workers):
    workers = {name: Worker(1, size * GB, disk * GB) for name, size in workers.items()}
    resources = Resources.of(list(workers.values()), GB, True)
    with dask.config.set({"dacv.keep": keep}):
        layout = Layout(make_plan(Stored(gigabytes, columns), resources, reserve=1e7))
    layout.update(workers)
    return layout


def shares(layout):
    return {name: count / layout.count for name, count in Counter(layout.owners).items()}


def take_a_pass(layout, **seconds_a_part):
    counts = Counter(layout.owners)
    layout.record([(name, count, count * seconds_a_part[name]) for name, count in counts.items()])
    layout.update(layout.workers)
    return max(count * seconds_a_part[name] for name, count in counts.items())


@given(st.lists(st.integers(0, 4), min_size=1, max_size=40), st.randoms())
def test_sums_are_the_same_to_the_bit_whoever_did_which_part(owners, random):
    count = len(owners)
    values = np.random.default_rng(count).standard_normal((count, 20)) * 10.0 ** np.arange(20)

    def total(owners):
        partials = {owner: Sums(count) for owner in owners}
        for part, owner in enumerate(owners):
            partials[owner].add(part, [{"sum": values[part].copy(), "order": [part]}])
        return combine(*random.sample(list(partials.values()), len(partials))).totals[0]

    found = total(owners)
    np.testing.assert_array_equal(found["sum"], total([0] * count)["sum"])
    assert np.all(np.abs(found["sum"] - values.sum(axis=0)) <= 1e-13 * np.abs(values).sum(axis=0))
    assert found["order"] == list(range(count))


def test_a_run_of_parts_holds_a_sum_for_each_doubling():
    sums, most = Sums(64), 0
    for part in range(32):
        sums.add(part, [{"sum": 1}])
        most = max(most, len(sums.subtrees))
    assert (most, len(sums.subtrees)) == (5, 1)


def test_sums_are_taken_four_at_a_time_however_the_parts_have_moved():
    layout = laid_out(60, False, **{f"w{index}": 4 for index in range(13)})
    layout.update({name: worker for name, worker in layout.workers.items() if name != "w5"})
    runs, widest = layout.runs(range(layout.count)), []

    class Eager(Round):
        def add(self, role, owner, function, *partials):
            widest.append(sum(len(partial.subtrees) for partial in partials))
            return function(*partials)

    partials = {run[0]: Sums(layout.count) for run in runs}
    for run in runs:
        for part in run:
            partials[run[0]].add(part, [{"parts": [part]}])
    assert Eager(None, "test").reduce(partials).totals == [{"parts": list(range(layout.count))}]
    assert max(widest) == 4
    assert len(runs) < layout.count / 3


def test_a_slightly_larger_worker_does_not_get_every_part():
    workers = {name: Worker(2, (2.2 + 0.05 * (name == "d")) * GB) for name in "abcd"}
    resources = Resources.of(list(workers.values()), GB, True)
    layout = Layout(make_plan(Stored(80, 100_000), resources, reserve=1.2 * GB))
    layout.update(workers)
    assert shares(layout) == dict.fromkeys("abcd", 0.25)
    assert layout.count > 8  # so that newcomers would have work


def test_a_slow_worker_gets_less_and_gets_it_back_when_it_recovers():
    layout = laid_out(4, False, a=1, b=1)
    even = take_a_pass(layout, a=1, b=1)
    take_a_pass(layout, a=1, b=1), take_a_pass(layout, a=1, b=4), take_a_pass(layout, a=1, b=4)
    take_a_pass(layout, a=1, b=4)
    assert take_a_pass(layout, a=1, b=4) <= 1.8 * even
    assert min(take_a_pass(layout, a=1, b=1) for _ in range(6)) <= 1.15 * even


def test_noise_moves_nothing_and_a_stall_bars_nobody_for_good():
    layout, rng = laid_out(4, False, a=1, b=1), np.random.default_rng(0)
    owners = list(layout.owners)
    for a, b in rng.uniform(0.93, 1.07, (30, 2)):
        take_a_pass(layout, a=a, b=b)
    assert layout.owners == owners
    take_a_pass(layout, a=1, b=1000)
    assert "b" not in layout.owners
    for _ in range(15):
        take_a_pass(layout, a=1, b=1)
    assert shares(layout)["b"] > 0.4


def test_a_newcomer_takes_its_share_and_nothing_else_moves():
    layout = laid_out(4, False, a=1, b=1, c=1)
    before = list(layout.owners)
    layout.update(layout.workers | {"d": Worker(1, GB)})
    assert shares(layout) == dict.fromkeys("abcd", 0.25)
    assert all(new in (old, "d") for old, new in zip(before, layout.owners, strict=True))


def test_a_newcomer_too_small_for_a_task_gets_none():
    layout = laid_out(4, False, a=1)
    layout.update(layout.workers | {"tiny": Worker(1, 0.01 * GB)})
    assert shares(layout) == {"a": 1}


def test_each_worker_keeps_what_its_own_memory_holds():
    layout = laid_out(6, large=8, small=1)
    assert len(layout.kept) == layout.count
    assert 0 < shares(layout)["small"] * 6 < 1


@pytest.mark.parametrize("gigabytes", [1, 4, 40])
def test_memory_for_half_of_x_keeps_two_fifths(gigabytes):
    layout = laid_out(4 * gigabytes, a=gigabytes, b=gigabytes)
    assert 0.4 <= sum(map(layout.plan.x_bytes, layout.kept)) / (4 * gigabytes * GB) < 0.5


def test_what_is_kept_shrinks_and_grows_with_the_cluster():
    layout = laid_out(8, a=2, b=2)
    both, two = layout.workers, len(layout.kept)
    layout.update({"a": both["a"]})
    assert 0.4 * two < len(layout.kept) <= 0.5 * two
    layout.update(both | {"c": both["a"], "d": both["a"]})
    assert len(layout.kept) >= 1.9 * two


def test_long_passes_have_tasks_waiting_for_an_autoscaler_to_see():
    layout = laid_out(40, False, a=4)
    assert len(layout.runs(range(layout.count))) < 10
    take_a_pass(layout, a=10)
    assert 4 <= len(layout.runs(range(layout.count))) < 10


def test_rows_that_outgrow_the_workers_go_to_disk_if_that_has_room():
    with pytest.raises(InputError, match=r"does not fit.*on disk"):
        laid_out(4, columns=4, disk=20, a=0.3, b=0.3)
    plan = laid_out(4, columns=4, disk=50, a=0.3, b=0.3).plan
    assert (plan.spills, plan.kept_share) == (True, 0)
    assert max(edges[-1] - edges[0] for edges in plan.parts) * plan.row_state < 0.1 * GB


@pytest.mark.parametrize(
    ("membership", "folder", "file"),
    [("0::", "", "memory.max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes")],
)
def test_a_limit_on_a_parent_control_group_binds(tmp_path, monkeypatch, membership, folder, file):
    task = tmp_path / folder / "slurm" / "job_7" / "step_0" / "task_0"
    task.mkdir(parents=True)
    (task / file).write_text("max\n" if file == "memory.max" else f"{2**63 - 4096}\n")
    (task.parents[1] / file).write_text(f"{2**30}\n")
    (tmp_path / "cgroup").write_text(f"{membership}/slurm/job_7/step_0/task_0\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() < memory.memory_limit() == 2**30
    assert memory.Host.here().limits == {task.parents[1].stat().st_ino: 2**30}


def test_workers_share_their_own_machine_and_their_control_group():
    large, small = memory.Host("large", 64, {}), memory.Host("small", 8, {})
    job = memory.Host("shared", 500, {7: 12})
    workers = [(large, None, 3), (large, None, 1), (small, None, 1), (job, 100, 1), (job, 2, 1)]
    assert memory.shared_out(workers) == [48, 16, 8, 6, 2]
