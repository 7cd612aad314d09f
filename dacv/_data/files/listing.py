"""The files that a folder or a pattern means, as its writer meant them."""

import re
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

from dacv._errors import InputError, RunError
from dacv._storage.locations import Location

_WILDCARD = re.compile(r"[*?\[]")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
#: Unfinished, spare and marker files, and notes for people.
_NOT_DATA = re.compile(
    r"~\$.*|.*(~|_\$folder\$|\.(crc|tmp|temp|partial|inprogress|crdownload|bak|swp|lock|_copying_))"
    r"|.*\.(csv|tsv|parquet|gz)\.part"  # a download; 0.part is one of Dask's own files
    r"|thumbs\.db|desktop\.ini|(readme|license|licence|manifest)(\.txt)?"
    r"|.*\.(md|rst|json|ya?ml|toml|log|html?|pdf|png|jpe?g|svg|py|ipynb|sql|md5|sha256|done|success)",
    re.IGNORECASE,
)
#: Tables whose folders hold files that no longer count, with the way to read each by its log.
_LOGGED = {
    "_delta_log": ("Delta", "deltalake.DeltaTable(path).to_pyarrow_dataset()"),
    ".hoodie": ("Hudi", "what a Hudi reader gives as Arrow"),
    "metadata": ("Iceberg", "PyIceberg's table.scan().to_arrow_batch_reader()"),
}


@dataclass(frozen=True)
class Member:
    """A file, with the values that Hive's `key=value` folders give its rows."""

    location: Location
    partitions: dict[str, str | None] = field(default_factory=dict)
    #: In bytes, if the listing gave it.
    size: int | None = None


def is_pattern(location: Location) -> bool:
    """A name that exists is taken as it is spelled."""
    return (
        bool(_WILDCARD.search(location.filesystem()[1]))
        and not location.url.startswith("http")
        and not location.exists()
    )


def members_of(location: Location) -> list[Member]:
    """In natural order. There are none in a Zarr store, or where nothing can be listed."""
    fs, path = location.filesystem()
    try:
        if is_pattern(location):
            root = _WILDCARD.split(path)[0].rpartition("/")[0]
            if not (found := _matches(fs, path)):
                raise InputError(
                    f"No file matches {location}, and it does not exist. Check the path."
                )
        elif path.endswith(".zarr") or any(fs.exists(f"{path}/{mark}") for mark in _ZARR_MARKS):
            return []
        else:
            root, found = path, _under(fs, path)
        # A store within the folder, such as a result, is no part of the table.
        stores = {name.rpartition("/")[0] for name in found if name.endswith(_ZARR_MARKS)}
        inside = tuple(f"{store}/" for store in stores)
        found = {
            n: size
            for n, size in found.items()
            if not n.startswith(inside) and ".zarr.partial/" not in n
        }
        _refuse_logged_tables(fs, root, found, location)
    except (InputError, RunError):
        raise
    except Exception:  # opening it as Zarr names the trouble
        return []
    # An empty file is a marker, unless its name says that a writer was cut short.
    filled = (name for name, size in found.items() if size != 0 or name.endswith(".parquet"))
    sizes = {name.removeprefix(root).lstrip("/"): found[name] for name in filled}
    # part.2 comes before part.10.
    names = sorted(sizes, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    base = replace(location, url=location.url.removesuffix(path.removeprefix(root)).rstrip("/"))
    # A pattern that matches nothing else must mean the files that are otherwise skipped.
    names = list(filter(_is_data, names)) or names * (root != path)
    return [Member(base / name, _partitions(name), sizes[name]) for name in names]


def _under(fs: Any, path: str) -> dict[str, int | None]:
    """Sizes by name, through links too."""
    found: dict[str, int | None] = {}
    for name, facts in fs.find(path, detail=True).items():
        if (
            facts.get("islink")
            and fs.isdir(name)
            and not path.startswith(facts.get("destination") or name)
        ):
            found |= _under(fs, f"{name}/")
        else:
            found[name] = None if facts.get("islink") else facts.get("size")
    return found


def _matches(fs: Any, pattern: str) -> dict[str, int | None]:
    found: dict[str, int | None] = {}
    for name, facts in fs.glob(pattern, detail=True).items():
        found |= _under(fs, name) if facts["type"] == "directory" else {name: facts.get("size")}
    return found


def _is_data(name: str) -> bool:
    *folders, file = name.split("/")
    # A partition's key may start with an underscore.
    is_hidden = any(f.startswith(".") or (f.startswith("_") and "=" not in f) for f in folders)
    return not (is_hidden or file.startswith((".", "_")) or _NOT_DATA.fullmatch(file))


def _partitions(name: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder)
    return {unquote(k): None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}


def _refuse_logged_tables(
    fs: Any, root: str, found: dict[str, int | None], location: Location
) -> None:
    """The log may be inside the folder, or beside it or one of its partitions."""
    above = re.sub(r"(/[^/]*=[^/]*)+$", "", root)
    logs = [f"{above}/_delta_log", f"{above}/.hoodie", f"{above.removesuffix('/data')}/metadata"]
    names = [*found, *(name for log in logs if fs.isdir(log) for name in fs.ls(log, detail=False))]
    for name in names:
        folder = next((part for part in name.split("/")[-3:-1] if part in _LOGGED), None)
        if folder and (
            folder != "metadata" or name.endswith((".metadata.json", ".metadata.json.gz"))
        ):
            kind, remedy = _LOGGED[folder]
            raise InputError(
                f"{location} is, or is in, a table of the {kind} format, whose folder also holds "
                f"rows that were replaced or deleted. Read it by its log: pass {remedy}."
            )
