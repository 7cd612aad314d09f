import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import HealthCheck, settings

import dacv

ROOT = Path(__file__).parents[1]
SECRET = "not-a-real-secret-0123"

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


@contextmanager
def ignoring_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dacv.DacvWarning)
        yield


def write_store(path, X, chunks=None, zarr_format=3, **columns):
    """A Zarr group as a user would write it, with sparse X in AnnData's encoding."""
    group = zarr.create_group(path, zarr_format=zarr_format)
    config = {"write_empty_chunks": True}
    if sp.issparse(X):
        encoding = {"encoding-type": f"{X.format}_matrix", "shape": list(X.shape)}
        matrix = group.create_group("X", attributes=encoding)
        for name in ("data", "indices", "indptr"):
            matrix.create_array(name, data=getattr(X, name), chunks=chunks or "auto", config=config)
    else:
        group.create_array("X", data=X, chunks=chunks or "auto", config=config)
    for name, values in columns.items():
        if values is not None:
            group.create_array(name, data=np.asarray(values), config=config)
    return path


def assert_same_result(result, expected, tolerance=1e-8):
    close = {"rtol": tolerance, "atol": tolerance}
    np.testing.assert_allclose(result.risk, expected.risk, **close)
    np.testing.assert_allclose(result.coef, expected.coef, **close)
    for name in ("eta", "eta_loo", "leverage"):
        ours, theirs = (getattr(r, name).compute(scheduler="sync") for r in (result, expected))
        np.testing.assert_allclose(ours, theirs, **close)


def run_command(*arguments, **options):
    command = [sys.executable, "-m", "dacv", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def invoke(*arguments):
    """The command in this process and without a cluster, which is much quicker."""
    from click.testing import CliRunner

    from dacv._cli import main

    has_cluster = arguments[0] in ("run", "tune", "predict", "score", "batch")
    local = ["--workers", "0"] if has_cluster else []
    return CliRunner().invoke(main, [*map(str, arguments), *local], catch_exceptions=False)
