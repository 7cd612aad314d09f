"""Whatever an output is called, writing it touches nothing else."""

import itertools
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from zarr.core.sync import sync

import dacv
from dacv._results.storage.files import new_text_file
from dacv._storage import exact
from dacv._storage.locations import Location
from tests.support.checks import assert_same_result
from tests.support.draws import slow
from tests.support.oracle import make_case

CASE = make_case("gaussian", n=100, d=8)
#: What the names below would reach, as patterns, as prefixes, or cut short.
NEIGHBOURS = [
    "run1.zarr/zarr.json",
    "run1.zarr/eta/c/0",
    "run1.zarr.partial/complete",
    "run1.zarr.partial/checkpoint/job.json",
    "run1.zarr.partial/staged/zarr.json",
    "run2.zarr2/zarr.json",
    "run2.zarr.partial2/checkpoint/job.json",
    "run1.csv",
    "run1/r.zarr/zarr.json",
]
NAMES = [
    "run[1].zarr",
    "run*.zarr",
    "run?.zarr",
    "**",
    "run[1]/r.zarr",
    "run2.zarr",
    "run1.zarr?a=1#b",
    "run1.zarr::b",
    "run%31.zarr",
    "run1\\r.zarr",
]


@dataclass
class Place:
    """A folder that already holds other things."""

    url: str
    options: dict
    fs: Any
    path: str

    def contents(self, without=None):
        names = [name.removeprefix(f"{self.path}/") for name in self.fs.find(self.path)]
        return {
            name: self.fs.cat_file(f"{self.path}/{name}")
            for name in names
            if not f"{name}/".startswith(f"{without}/")
        }

    def location(self, name):
        return Location.of(f"{self.url}/{name}", self.options)


@pytest.fixture(params=["local", "memory", slow("s3")])
def place(request, tmp_path):
    url, options = f"{request.param}://b{uuid.uuid4().hex}", {}
    if request.param == "local":
        url = str(tmp_path)
    elif request.param == "s3":
        options = request.getfixturevalue("s3_options")
    fs, path = fsspec.url_to_fs(url, use_listings_cache=False, **options)
    fs.makedirs(path, exist_ok=True)
    for name in NEIGHBOURS:
        if request.param == "local":
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        fs.pipe_file(f"{path}/{name}", name.encode())
    return Place(url, options, fs, path)


def run(output, **options):
    return dacv.loo(CASE.X, CASE.y, output=output, **CASE.kwargs | options)


@pytest.mark.parametrize(
    ("place", "name"),
    [
        *itertools.product(["local", "memory"], NAMES),
        # A store takes seconds on moto, so fewer names stand for them all.
        *(slow("s3", name) for name in ["run[1].zarr", "run2.zarr", "run1.zarr::b?a=1#*"]),
    ],
    indirect=["place"],
)
def test_a_store_is_written_and_replaced_under_its_own_name(place, name):
    before, output = place.contents(), f"{place.url}/{name}"
    run(output, storage_options=place.options)
    place.fs.pipe_file(f"{place.path}/{name}/stale", b"")
    result = run(output, storage_options=place.options, lam=1.0, overwrite=True)
    assert_same_result(dacv.load(output, storage_options=place.options), result, 0)
    assert not place.fs.exists(f"{place.path}/{name}/stale")
    assert place.contents(without=name) == before


@pytest.mark.parametrize("name", ["run[1].csv", "*.csv", "run?.csv", "run1.csv::b", "run1.csv#b"])
def test_a_text_file_is_written_and_replaced_under_its_own_name(place, name):
    before = place.contents()
    for text in ("old", "new"):
        with new_text_file(place.location(name), overwrite=True) as file:
            file.write(text)
    assert place.contents() == before | {name: b"new"}


def test_zarr_deletes_only_within_its_own_store(place):
    before, store = place.contents(), place.location("run[1].zarr").store(read_only=False)
    group = zarr.create_group(store)
    group.create_array("eta", shape=(2,), dtype="f8")[:] = 1
    group["eta"][:] = 0  # a chunk of nothing but the fill value is deleted
    assert not sync(store.exists("eta/c/0"))
    del group["eta"]
    assert not sync(store.exists("eta/zarr.json"))
    sync(store.clear())
    assert place.contents() == before


def test_an_output_is_never_used_for_the_work_of_another(place):
    run(f"{place.url}/a.zarr.partial", storage_options=place.options)
    before = place.contents()
    with pytest.raises(dacv.InputError, match=r"a\.zarr\.partial .* holds something else"):
        run(f"{place.url}/a.zarr", storage_options=place.options)
    assert place.contents() == before


@pytest.mark.parametrize("is_relative", [False, True])
def test_a_link_is_replaced_and_its_target_kept(tmp_path, is_relative):
    first = run(tmp_path / "monday.zarr")
    (tmp_path / "last.zarr").symlink_to("monday.zarr" if is_relative else tmp_path / "monday.zarr")
    run(tmp_path / "last.zarr", lam=1.0, overwrite=True)
    assert_same_result(dacv.load(tmp_path / "monday.zarr"), first, 0)
    assert dacv.load(tmp_path / "last.zarr").lam == 1.0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["last.zarr", "monday.zarr"]


def test_links_in_and_beside_an_output_are_not_followed(tmp_path):
    (mine := tmp_path / "mine/checkpoint/weights").parent.mkdir(parents=True)
    mine.write_text("mine")
    run(tmp_path / "r.zarr")
    (tmp_path / "r.zarr/notes").symlink_to(tmp_path / "mine")
    run(tmp_path / "r.zarr", overwrite=True)
    (tmp_path / "r.zarr.partial").symlink_to(tmp_path / "mine")
    with pytest.raises(dacv.InputError, match="holds something else"):
        run(tmp_path / "r.zarr", overwrite=True)
    assert mine.read_text() == "mine"


def test_the_parent_of_a_link_is_the_one_that_the_system_means(tmp_path):
    (tmp_path / "disk/runs").mkdir(parents=True)
    (tmp_path / "runs").symlink_to(tmp_path / "disk/runs")
    first = run(tmp_path / "r.zarr")
    run(tmp_path / "runs/../r.zarr", lam=1.0, overwrite=True)
    assert_same_result(dacv.load(tmp_path / "r.zarr"), first, 0)
    assert dacv.load(tmp_path / "disk/r.zarr").lam == 1.0


def test_a_tilde_that_names_no_user_is_part_of_the_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("~draft-1.zarr")
    assert Path("~draft-1.zarr/zarr.json").exists()


class Careless(MemoryFileSystem):
    """Drops a query as FTP does, and lists by prefix as some object stores do."""

    protocol = "careless"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("careless://").partition("?")[0])

    def find(self, path, **options):
        return {name: self.info(name) for name in self.store if name.startswith(path)}


def test_a_careless_file_system_loses_nothing():
    fsspec.register_implementation("careless", Careless, clobber=True)
    fs, folder = Careless(), f"/{uuid.uuid4().hex}"
    fs.pipe({f"{folder}/r.zarr/a": b"", f"{folder}/r.zarr2/a": b""})
    for url in (f"careless:/{folder}/r.zarr?2", "memory://"):
        with pytest.raises(dacv.InputError, match="cannot be an output"):
            run(url, overwrite=True)
    exact.remove_folder(fs, f"{folder}/r.zarr")
    assert list(fs.find(folder)) == [f"{folder}/r.zarr2/a"]
