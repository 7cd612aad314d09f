"""S3, against moto's server on loopback."""

import json
import time
import uuid

import fsspec
import pytest
from moto.server import ThreadedMotoServer

import dacv
from dacv._engine.progress import Progress
from dacv._storage.locations import redact
from tests.conftest import assert_same_result, invoke
from tests.oracle import make_case
from tests.test_resume import interrupted

CASE = make_case(n=200)
SECRET = "not-a-real-secret-0123"


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    yield {"key": "testing-key", "secret": SECRET, "endpoint_url": endpoint}
    server.stop()


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3, options):
    name = f"s3://b{uuid.uuid4().hex}"
    s3.mkdir(name)
    dacv.convert(CASE.X, f"{name}/d.zarr", y=CASE.y, storage_options=options)
    return name


@pytest.fixture
def job(bucket, options):
    return {
        "X": f"{bucket}/d.zarr",
        "output": f"{bucket}/r.zarr",
        "storage_options": options,
    } | CASE.kwargs


def test_workers_read_it_and_the_driver_writes_it(client, job, s3, bucket, options):
    dacv.loo(**job)
    with pytest.raises(dacv.InputError, match="already exists"):
        dacv.loo(**job)
    dacv.loo(**job | {"lam": 1.0, "overwrite": True})
    expected = dacv.loo(CASE.X, CASE.y, **CASE.kwargs | {"lam": 1.0})
    assert_same_result(dacv.load(job["output"], storage_options=options), expected)
    assert sorted(name.rpartition("/")[2] for name in s3.ls(bucket)) == ["d.zarr", "r.zarr"]


def test_a_job_continues_and_keeps_others_out(job, monkeypatch):
    whole = dacv.loo(**job | {"output": None})
    interrupted(dacv.loo, whole.passes, **job)

    def intrude(*_):
        with pytest.raises(dacv.RunError, match="Another job"):
            dacv.loo(**job)

    monkeypatch.setattr(Progress, "start_pass", intrude)
    resumed = dacv.loo(**job)
    assert resumed.passes == 2
    assert_same_result(resumed, whole)


def test_the_claim_of_a_killed_job_expires(job, s3):
    claim = {"host": "elsewhere", "pid": 1, "id": "other"}
    s3.pipe_file(
        f"{job['output']}.partial/lock", json.dumps(claim | {"time": time.time()}).encode()
    )
    with pytest.raises(dacv.RunError, match="Another job"):
        dacv.loo(**job)
    s3.pipe_file(
        f"{job['output']}.partial/lock", json.dumps(claim | {"time": time.time() - 99}).encode()
    )
    assert dacv.loo(**job).converged


def test_credentials_reach_no_log_and_no_stored_file(tmp_path, bucket, options, s3):
    s3.pipe_file(f"{bucket}/t.csv", b"a,y\n1,2\n2,3\n4,4\n")
    (tmp_path / "jobs.toml").write_text(
        f'output = "{bucket}/out"\n[defaults]\nfamily = "gaussian"\nlam = 1\n'
        + "".join(
            f'[[job]]\ndata = "{bucket}/{name}"\n' for name in ("d.zarr", "t.csv", "absent.zarr")
        )
    )
    command = ("batch", tmp_path / "jobs.toml", "--json", "--storage-options", json.dumps(options))
    for expected in ("done", "skipped"):
        done = invoke(*command)
        assert [job["status"] for job in json.loads(done.stdout)["jobs"]] == [
            expected,
            expected,
            "bad input",
        ]
        assert SECRET not in done.output
    stored = s3.cat(s3.find(f"{bucket}/out"))
    assert len(stored) > 20
    assert not any(
        SECRET.encode() in content or b"testing-key" in content for content in stored.values()
    )


def test_credentials_in_urls_and_messages_are_removed():
    said = redact(
        f"GET https://me:p@ss@host/d.zarr?sig=abc failed for {SECRET}", {"secret": SECRET}
    )
    assert said == "GET https://host/d.zarr failed for ***"
