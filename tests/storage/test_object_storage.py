"""S3, against moto's server on loopback."""

import json
import time
import uuid

import fsspec
import pytest

import dacv
from dacv._engine import delivery
from dacv._engine.progress import Progress
from dacv._results.storage import writing
from dacv._storage import exact
from dacv._storage.locations import redact
from tests.support import SECRET
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.interrupts import interrupted
from tests.support.oracle import make_case

CASE = make_case(n=200)


@pytest.fixture
def options(s3_options):
    return s3_options


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture(scope="module")
def converted(s3_options):
    """The files of a data set that was converted onto S3."""
    s3 = fsspec.filesystem("s3", use_listings_cache=False, **s3_options)
    name = f"b{uuid.uuid4().hex}"
    s3.mkdir(name)
    dacv.convert(CASE.X, f"s3://{name}/d.zarr", y=CASE.y, storage_options=s3_options)
    return {key.removeprefix(name): content for key, content in s3.cat(s3.find(name)).items()}


@pytest.fixture
def bucket(s3, converted):
    name = f"s3://b{uuid.uuid4().hex}"
    s3.mkdir(name)
    s3.pipe({name + key: content for key, content in converted.items()})
    return name


@pytest.fixture
def job(bucket, options):
    return {
        "X": f"{bucket}/d.zarr",
        "output": f"{bucket}/r.zarr",
        "storage_options": options,
    } | CASE.kwargs


def test_workers_read_it_and_write_it(client, job, s3, bucket, options, monkeypatch):
    for module in (delivery, writing):
        monkeypatch.setattr(module, "put", lambda *_: pytest.fail("the driver wrote"))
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


def test_a_delete_that_is_partly_refused_fails_and_the_next_run_finishes(job, s3, bucket, options):
    dacv.loo(**job)
    name = bucket.removeprefix("s3://")
    denial = {
        "Effect": "Deny",
        "Principal": "*",
        "Action": "s3:DeleteObject",
        "Resource": f"arn:aws:s3:::{name}/r.zarr/loss/c/0",
    }
    policy = json.dumps({"Version": "2012-10-17", "Statement": [denial]})
    s3.call_s3("put_bucket_policy", Bucket=name, Policy=policy)
    with pytest.raises(dacv.RunError, match=r"1 of \d+ files .*loss/c/0: AccessDenied.* is whole"):
        dacv.loo(**job | {"lam": 1.0, "overwrite": True})
    with pytest.raises(dacv.InputError):  # the remains are not taken for a result
        dacv.load(job["output"], storage_options=options)
    s3.call_s3("delete_bucket_policy", Bucket=name)
    with pytest.raises(dacv.InputError, match="already exists"):
        dacv.loo(**job)
    assert dacv.load(job["output"], storage_options=options).lam == 1.0


def test_a_delete_that_silently_keeps_a_key_is_noticed(job, monkeypatch):
    from moto.s3.models import S3Backend

    dacv.loo(**job)
    delete = S3Backend.delete_object

    def forgetful(self, bucket, key, *arguments, **options):
        kept = key == "r.zarr/loss/c/0"
        return (True, {}) if kept else delete(self, bucket, key, *arguments, **options)

    monkeypatch.setattr(S3Backend, "delete_object", forgetful)
    with pytest.raises(dacv.RunError, match=r"1 of \d+ files were not deleted"):
        dacv.loo(**job | {"overwrite": True})


def test_a_folder_is_deleted_in_bulk_with_its_marks(s3, bucket, monkeypatch):
    keys = ["a[1]/", "a[1]/c/", *(f"a[1]/c/{index}" for index in range(23)), "a[1]", "a1/c/0"]
    for key in keys:
        s3.call_s3("put_object", Bucket=bucket.removeprefix("s3://"), Key=key, Body=b"")
    calls, call = [], s3.call_s3
    monkeypatch.setattr(exact, "_KEYS_PER_DELETE", 10)
    monkeypatch.setattr(s3, "call_s3", lambda name, **kw: calls.append(name) or call(name, **kw))
    exact.remove_folder(s3, f"{bucket.removeprefix('s3://')}/a[1]")
    assert calls == 3 * ["delete_objects"]
    left = {name.partition("/")[2] for name in s3.find(bucket) if "d.zarr" not in name}
    assert left == {"a[1]", "a1/c/0"}


@pytest.mark.parametrize(
    ("ending", "message"),
    [("", "top of its storage"), ("/", "top of its storage"), ("/d.zarr?versionId=1", "a name")],
)
def test_an_output_that_would_land_elsewhere_is_refused(job, s3, bucket, ending, message):
    before = s3.find(bucket)
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(**job | {"output": bucket + ending, "overwrite": True})
    assert s3.find(bucket) == before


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
    assert redact("s3://b/why?.zarr az://b/d?sig=abc") == "s3://b/why?.zarr az://b/d"
