"""The limits that the plan respects, and the spare memory that it leaves alone."""

import subprocess
import sys
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest

import dacv
from dacv._algorithm.budget import REFITS, SET_PROBES, Budget, Work
from dacv._algorithm.hessians.base import Size
from dacv._algorithm.hessians.multinomial import ByClass
from dacv._cli.cluster import ClusterOptions
from dacv._engine.disk import spill_room
from dacv._engine.plan import Resources, Worker, make_plan
from tests.support import ROOT

_UNDER_A_LIMIT = """
import psutil
from dacv._engine import memory
process = psutil.Process()
process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**8, psutil.RLIM_INFINITY))
(worker,) = memory.shared_out([(memory.Host.here(), 10**10, 1)])
print(memory.available_memory(), memory.driver_memory(), worker - process.memory_info().rss)
"""


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system does not enforce it")
def test_an_address_space_limit_binds_less_what_is_mapped():
    command = [sys.executable, "-c", _UNDER_A_LIMIT]
    printed = subprocess.run(command, capture_output=True, check=True, cwd=ROOT).stdout
    assert list(map(float, printed.split())) == pytest.approx([1e8, 6e7, 1e8], rel=0.05)


def test_max_spill_limits_the_disk(tmp_path):
    manager = SimpleNamespace(data=SimpleNamespace(slow={}), max_spill=1000)
    worker = SimpleNamespace(memory_manager=manager, local_directory=str(tmp_path))
    assert spill_room(worker) == 1000
    manager.max_spill = False
    assert spill_room(worker) > 1e6
    to_start = ClusterOptions(None, 2, 1, "1GB", 0, None, stream=False, quiet=True)
    with (
        dask.config.set({"distributed.worker.memory.max-spill": "1kB"}),
        to_start.resources(dacv.open_data(np.eye(3))) as resources,
    ):
        assert resources.disk == 2000


def test_the_driver_of_a_cluster_reads_its_limit(client):
    X = np.random.default_rng(0).standard_normal((50, 400))
    with (
        dask.config.set({"dacv.memory-limit": "10MiB"}),
        pytest.raises(dacv.InputError, match=r"on the driver, which have .* and 6\.00 MiB spare"),
    ):
        dacv.loo(X, X[:, 0], family="gaussian", lam=1, hessian="full")


def ten_classes(memory):
    X = dacv.open_data(np.zeros((24_000, 100))).X  # as many bytes as the sparse X
    plan = make_plan(X, Resources.of([Worker(1, memory)] * 2, memory, True))
    return Budget(ByClass(Size(24_000, 47_000, 1_800_000, 10), 32, 0), plan)


def test_more_memory_than_buys_speed_is_left_unused():
    ample, vast, work = ten_classes(8e9), ten_classes(8e11), Work(refits=100)
    for copies in (SET_PROBES, REFITS):
        assert 1 < ample.vectors(47_000, copies) == vast.vectors(47_000, copies)
    assert ample.models(0) == vast.models(0)
    assert ample.peak(work) == vast.peak(work)
    assert ample.peak(work).driver < 1e9


def test_less_memory_narrows_the_batches_to_fit():
    tight = ten_classes(4e8)
    assert tight.vectors(47_000, SET_PROBES) < ten_classes(8e9).vectors(47_000, SET_PROBES)
    assert tight.route.driver_bytes() < tight.peak(Work()).driver <= 4e8
