"""Fixtures, and the rule for what `make test-quick` leaves out."""

import ctypes
import gc
import os
import platform
import sys
import threading
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support.checks")

from tests.support import ROOT, SECRET  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

#: A test that uses one of these is `slow` without saying so.
SLOW_FIXTURES = {"cluster", "real_data", "s3_options"}

#: For this process and all that it starts.
ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",  # nothing looks for credentials beyond this machine
    # Dask's instruments otherwise keep every process of an idle cluster busy.
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    # Freed blocks are kept, as `dacv run` has its workers do, or each array faults its pages in.
    "MALLOC_TRIM_THRESHOLD_": str(2**25),
    "MALLOC_MMAP_THRESHOLD_": str(2**23),
}

#: Those two thresholds for this process, which is running already, by their numbers in `mallopt`.
ALLOCATOR = {-1: 2**28, -3: 2**25}


def pytest_configure():
    if platform.libc_ver()[0] == "glibc":
        for number, size in ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(number, size)
    os.environ.update(ENVIRONMENT)
    dask.config.update(dask.config.config, dask.config.collect_env(ENVIRONMENT))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    gc.disable()  # importing makes many objects and little garbage
    try:
        return (yield)
    finally:
        gc.freeze()  # or every full collection walks all that the tests have imported
        gc.enable()


def pytest_itemcollected(item):
    if SLOW_FIXTURES.intersection(item.fixturenames):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def no_default_client_is_left():
    """A worker in this process opens a client of its own, which can outlive its cluster.

    It would stay the default of later tests, and put back a stale scheduler when it is collected.
    """
    with dask.config.set(scheduler=dask.config.get("scheduler", None)):
        yield
        clients = getattr(sys.modules.get("distributed.client"), "_global_clients", {})
        for left in list(clients.values()):
            left._set_as_default = False
            vars(left).pop("_set_config", None)
        clients.clear()


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("DACV_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set DACV_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback. Not the default client: tests ask for it by `client`.

    All the tests share them, so one that patches a worker must undo that.
    """
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with dask.config.set({"distributed.worker.memory.monitor-interval": "10s"}):
        local = LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
        )
    with local, Client(local, set_as_default=False) as connection:
        yield connection


@pytest.fixture
def client(cluster):
    with cluster.as_current():
        yield cluster


@pytest.fixture(scope="session")
def s3_options():
    """The storage options of moto's S3 server, on loopback."""
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    # moto's own server lists all its services from the disk to route each request.
    with make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        endpoint = f"http://127.0.0.1:{server.port}"
        yield {"key": "testing-key", "secret": SECRET, "endpoint_url": endpoint}
        server.shutdown()


@pytest.fixture
def small_bands():
    """Many bands and parts, even on tiny data."""
    with dask.config.set({"dacv.band-size": "16 KiB"}):
        yield
