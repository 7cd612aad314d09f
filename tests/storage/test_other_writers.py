"""Storage that changes behind dacv's back: files that grow, and copies that finish later."""

import io
import uuid
import zipfile
from contextlib import asynccontextmanager
from types import SimpleNamespace

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.asyn import get_loop
from fsspec.implementations.dirfs import DirFileSystem

import dacv
from dacv._storage import azure, exact
from dacv._storage.locations import Location

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "y"])


@pytest.mark.parametrize(
    "url", ["s3a://{}/t/day.csv", "s3a://{}/t", "zip://day.csv::s3a://{}/t.zip"]
)
def test_a_file_that_has_grown_is_read_whole(url, s3_options):
    other, bucket = (
        fsspec.filesystem("s3", skip_instance_cache=True, **s3_options),
        uuid.uuid4().hex,
    )
    other.mkdir(bucket)
    options = {"s3a": dict(s3_options)} if "::" in url else s3_options
    for n_rows in (20, 60):
        text, packed = FRAME[:n_rows].to_csv(index=False), io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr("day.csv", text)
        other.pipe({f"{bucket}/t/day.csv": text.encode(), f"{bucket}/t.zip": packed.getvalue()})
        data = dacv.open_data(url.format(bucket), y="y", storage_options=options)
        assert data.X.shape[0] == n_rows
        fsspec.filesystem("s3a", **s3_options).ls(bucket)  # as the user's own code might
    assert "use_listings_cache" not in options.get("s3a", options)


@pytest.mark.parametrize(
    ("protocol", "is_fresh"), [(("abfs", "az"), True), ("gcs", True), ("sftp", False)]
)
def test_listings_are_turned_off_by_class_and_only_where_that_is_an_option(protocol, is_fresh):
    name = f"x{uuid.uuid4().hex}"
    base = type("Base", (fsspec.AbstractFileSystem,), {"protocol": protocol})
    fsspec.register_implementation(name, type("Alias", (base,), {"protocol": name}))

    def keeps_listings(url, options):
        fs = Location.of(url, options).filesystem()[0]
        return getattr(fs, "fs", fs).dircache.use_listings_cache

    for url in (f"{name}://b/k", f"simplecache::{name}://b/k"):
        assert keeps_listings(url, {}) != is_fresh
        assert keeps_listings(url, {name: {"use_listings_cache": True}})


class Azure(fsspec.AbstractFileSystem):
    """As adlfs: `cp_file` leaves an empty blob, and only the client tells how the copy is going."""

    cachable = False

    def __init__(self, outcome):
        super().__init__()
        self.blobs, self.outcome, self.polls = {"c/source": b"rows"}, outcome, 0
        self.loop, self.service_client = get_loop(), self

    def split_path(self, path):
        return *path.split("/", 1), None

    def cp_file(self, source, target):
        self.blobs[target], self.copying = b"", (source, target)

    def rm_file(self, path):
        del self.blobs[path]

    @asynccontextmanager
    async def get_blob_client(self, container, name):
        assert f"{container}/{name}" == self.copying[1]
        yield self

    async def get_blob_properties(self):
        self.polls += 1
        status = self.outcome if self.polls > 2 else "pending"
        if status == "success":
            self.blobs[self.copying[1]] = self.blobs[self.copying[0]]
        copy = SimpleNamespace(status=status, progress="0/4", status_description="500")
        return SimpleNamespace(copy=copy)


def test_a_move_or_a_copy_waits_for_azure():
    exact.move_file(fs := Azure("success"), "c/source", "c/target")
    assert fs.blobs == {"c/target": b"rows"}
    exact.move_file(DirFileSystem("c", fs := Azure("success")), "source", "target")
    assert fs.blobs == {"c/target": b"rows"}
    exact.copy_files(fs := Azure("success"), "c", "c/new", ["/source"])
    assert fs.blobs["c/new/source"] == b"rows"


@pytest.mark.parametrize("outcome", ["failed", "aborted", "pending"])
def test_a_copy_that_does_not_end_well_keeps_the_source_and_leaves_nothing(outcome, monkeypatch):
    monkeypatch.setattr(azure, "_STALLED_SECONDS", 0.3 if outcome == "pending" else 60)
    with pytest.raises(OSError, match="the copy to c/target"):
        exact.move_file(fs := Azure(outcome), "c/source", "c/target")
    assert fs.blobs == {"c/source": b"rows"}
