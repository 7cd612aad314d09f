import os
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

from tests.support import ROOT, SECRET

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Many tests of other things fit noise, of which this is true.
    config.addinivalue_line("filterwarnings", "ignore:The model is no better than the null")


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("DACV_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set DACV_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes on loopback. Not the default client: tests ask for it by `client`."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local, set_as_default=False) as connection,
    ):
        yield connection


@pytest.fixture
def client(cluster):
    with cluster.as_current():
        yield cluster


@pytest.fixture(scope="module")
def s3_options():
    """The storage options of moto's S3 server, on loopback."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield {"key": "testing-key", "secret": SECRET, "endpoint_url": endpoint}
    server.stop()


@pytest.fixture
def small_bands():
    """Many bands and parts, even on tiny data."""
    with dask.config.set({"dacv.band-size": "16 KiB"}):
        yield
