"""The door: whatever the user passed becomes a `Dataset`."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from dacv._data.arrays import libsvm, netcdf3, numpy_files
from dacv._data.arrays.containers import Container
from dacv._data.arrays.dimensions import lies_across
from dacv._data.arrays.encodings import ColumnSubset, CscSource
from dacv._data.arrays.groups import ZarrContainer, open_zarr
from dacv._data.arrays.hdf5 import open_h5ad
from dacv._data.arrays.objects import (
    array_source,
    as_container,
    check_row_labels,
    holdout_source,
    matrix_source,
    response_source,
)
from dacv._data.arrays.settled import settled
from dacv._data.batches import FORMAT_VERSION, Scratch, Stream, stream_of, write_stream
from dacv._data.dataset import Dataset
from dacv._data.files.formats import detect_file
from dacv._data.files.listing import Member, members_of
from dacv._data.names import listed, match_name
from dacv._data.options import HOLDOUT_INPUTS, PER_ROW_INPUTS, Names, ReadOptions
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._data.tables.dask_frames import is_dask_frame, with_inputs
from dacv._data.tables.folders import READERS, table_of_files
from dacv._data.tables.frames import (
    check_one_evaluation,
    column_source,
    is_series,
    is_table,
    read_frame,
)
from dacv._data.tables.reading import read_table
from dacv._errors import DacvWarning, InputError
from dacv._storage.locations import Location, is_path
from dacv._storage.output import KIND

#: Scratch data up to this size moves into memory, where workers on other machines can get it.
_MOST_IN_MEMORY = 2**27
#: Formats that hold named arrays. Those of tables are in `READERS`.
_CONTAINERS: dict[str, Callable[[Location], AbstractContextManager[Container]]] = {
    "h5ad": open_h5ad,
    "netcdf3": netcdf3.open_netcdf3,
    "npy": numpy_files.open_npy,
    "npz": numpy_files.open_npz,
}


def open_dataset(source: Any, options: ReadOptions) -> Dataset:
    """Data whose rows can be read in any order."""
    opened, given = open_source(source, options)
    if isinstance(opened, Stream) or isinstance(opened.X, CscSource):
        opened = spool(opened if isinstance(opened, Stream) else stream_of(opened))
    row_bytes = opened.X.row_bytes + 8 * (opened.n_targets or 0)
    if opened.scratch is not None and opened.X.shape[0] * row_bytes <= _MOST_IN_MEMORY:
        per_row = {name: _loaded(values) for name, values in opened.per_row.items()}
        opened = replace(opened, X=_loaded(opened.X), per_row=per_row, scratch=None)
    origin = str(Location.of(source, None)) if is_path(source) else opened.origin
    data = replace(opened, per_row=opened.per_row | given, origin=origin)
    data = replace(data, missing=options.missing or data.missing)
    if options.needs_y and "y" not in data.per_row:
        raise InputError("There is no response. Pass y, or name its array or column with y= (--y).")
    return data


def open_source(source: Any, options: ReadOptions) -> tuple[Dataset | Stream, dict[str, Source]]:
    """The source with the inputs that it holds by name, and those that were given beside it.

    A list of text for y is class labels if it has one for each row, and otherwise names columns.
    """
    names = Names.among(options.per_row.get("y"))
    if names is None:
        return _open_with_inputs(source, options)
    by_name = options.per_row | {"y": names if len(names) > 1 else names[0]}
    # The number of rows is known only once the source is open, and how it opens depends on y.
    try:
        opened, given = _open_with_inputs(source, replace(options, per_row=by_name))
        if not _has_rows(opened, len(names)):
            return opened, given
    except InputError:
        with suppress(InputError):
            opened, given = _open_with_inputs(source, options)
            if _has_rows(opened, len(names)):
                return opened, given
        raise
    return _open_with_inputs(source, options)


def _has_rows(opened: Dataset | Stream, count: int) -> bool:
    return opened.has_rows(count) if isinstance(opened, Stream) else opened.X.shape[0] == count


def _open_with_inputs(
    source: Any, options: ReadOptions
) -> tuple[Dataset | Stream, dict[str, Source]]:
    warnings: list[DacvWarning] = []
    declined = [role for role in HOLDOUT_INPUTS if options.per_row.get(role) is False]
    options = replace(options, per_row=_without(options.per_row, declined))
    if is_dask_frame(source) and is_table(source):
        source, options = with_inputs(source, options, warnings)
    given, values = {}, options.per_row
    for name, value in values.items():
        if is_path(value) and _is_array_path(value):
            given[name] = _open_array(value, name, options, warnings)
        elif not isinstance(value, str | Names | None):
            check_row_labels(source, name, value)
            check_one_evaluation(source, name, value)
            given[name] = _given_source(value, name, warnings)
    options, given = replace(options, per_row=_without(options.per_row, given)), settled(given)
    opened = _open(source, options, given.get("y"))
    if isinstance(opened, Stream):
        opened.warnings += warnings
        return opened, given
    if "y" in given and lies_across(given["y"], opened.X):
        y = values["y"]
        y = open_zarr(Location.of(y, options.storage_options)) if is_path(y) else y
        given["y"] = response_source(y, "y", [], opened.X.dimensions[:1])
    per_row = settled(_without(opened.per_row, declined))
    return replace(opened, per_row=per_row, warnings=opened.warnings + warnings), given


def _without(per_row: dict[str, Any], roles: Collection[str]) -> dict[str, Any]:
    return {role: value for role, value in per_row.items() if role not in roles}


def _given_source(value: Any, role: str, warnings: list[DacvWarning]) -> Source:
    if role in HOLDOUT_INPUTS:
        return holdout_source(value, role, warnings)
    if role == "y":
        return response_source(value, role, warnings)
    is_column = is_series(value) or is_table(value)
    return column_source(value, role) if is_column else array_source(value, role, warnings)


def _is_array_path(value: Any) -> bool:
    """Whether an input is a file of its own, and not the name of something within X."""
    return (
        not isinstance(value, str)
        or "://" in value
        or value.endswith((".npy", ".zarr"))
        or ".zarr/" in value
    )


def _open_array(path: Any, name: str, options: ReadOptions, warnings: list[DacvWarning]) -> Source:
    location = Location.of(path, options.storage_options)
    if not location.is_file():
        read = response_source if name == "y" else array_source
        return read(open_zarr(location), name, warnings)
    with numpy_files.open_npy(location) as container:
        source = container.matrix(None)[0]
        return source if container.scratch is None else _loaded(source)


def _open(source: Any, options: ReadOptions, y: Source | None) -> Dataset | Stream:
    description = "The Zarr group"
    if is_path(source):
        location = Location.of(source, options.storage_options)
        description, is_file = str(location), location.is_file()
        kind = detect_file(location, options) if is_file else options.format
        members = [Member(location)] if is_file else [] if kind == "zarr" else members_of(location)
        if members and (kind is None or kind in READERS):
            options = replace(options, format=kind)
            return read_table(table_of_files(description, members, options), options)
        if kind in READERS:
            raise InputError(
                f"{location} holds no {kind} files, or does not exist. Check the path."
            )
        if kind == "libsvm":
            return libsvm.read(location, options)
        if kind in _CONTAINERS:
            with _CONTAINERS[kind](location) as container:
                return _from_container(container, options, y)
        source = open_zarr(location)

    if isinstance(source, zarr.Group):
        return _from_group(source, description, options, y)
    if holder := as_container(source):
        return _from_container(holder, options, y)
    if is_table(source):
        return read_frame(source, options)
    if options.targets:
        raise InputError(
            f"y lists {len(options.targets):,} names, but X holds no named arrays. Pass the "
            "values, or one label for each row of X."
        )
    for name, value in options.per_row.items():
        if value is not None:
            raise InputError(
                f"{name} is the name {value!r}, but X holds no named arrays. Pass the values."
            )
    if options.one_hot_columns and not options.model:
        raise InputError(
            "one_hot names columns of a table, and X is not one. Pass the table itself."
        )
    if isinstance(source, Dataset):
        return _without_dropped(source, options)
    warnings: list[DacvWarning] = []
    X, names = matrix_source(source, y, warnings)
    return _without_dropped(Dataset(X, {}, names, warnings=warnings), options)


def _from_group(
    group: zarr.Group, description: str, options: ReadOptions, y: Source | None = None
) -> Dataset:
    attributes: dict[str, Any] = dict(group.attrs)
    kind = attributes.get(KIND)
    if kind not in (None, "data"):
        raise InputError(
            f"{description} is a dacv {kind}, not data. Check the order of the arguments."
        )
    if kind and attributes["format_version"] > FORMAT_VERSION:
        raise InputError(f"{description} was converted by a later release. Upgrade dacv.")
    data = _from_container(
        ZarrContainer(group, description), options, y, attributes.get("inputs", []) if kind else []
    )
    if not kind:
        return data
    return replace(
        data,
        first_index=attributes["first_index"],
        is_first_index_stated=attributes.get("first_index_stated", False),
        encoded=attributes["one_hot"],
        missing=attributes.get("missing", "error"),
    )


def _from_container(
    container: Container, options: ReadOptions, y: Source | None, promised: Any = ()
) -> Dataset:
    wanted = {
        name: name for name in container.defaults if name in options.per_row and container.has(name)
    }
    wanted |= {
        name: name
        for name in promised
        if name in options.per_row or (name == "exposure" and "offset" in options.per_row)
    }
    wanted |= {name: value for name, value in options.per_row.items() if value is not None}
    if options.needs_y:
        wanted.setdefault("y", "y")
    per_row = {role: container.find(name, role) for role, name in wanted.items()}
    X, names = container.matrix(options.matrix, per_row.get("y", y))
    if "y" in per_row and lies_across(per_row["y"], X):
        per_row["y"] = container.find(wanted["y"], "y", X.dimensions[:1])
    data = Dataset(
        X, settled(per_row), names, warnings=container.warnings, scratch=container.scratch
    )
    return _without_dropped(data, options)


def _without_dropped(data: Dataset, options: ReadOptions) -> Dataset:
    if not options.drop:
        return data
    if isinstance(data.X, CscSource):
        data = spool(stream_of(data))
    names = data.feature_names or [str(index) for index in range(data.X.shape[1])]
    dropped = {name: match_name(name, names) for name in options.drop}
    if unknown := [name for name, found in dropped.items() if found is None]:
        raise InputError(
            f"X has no column {unknown[0]!r} to drop. Its columns are {listed(names)}."
        )
    kept = np.flatnonzero(~np.isin(names, list(map(str, dropped.values()))))
    return replace(data, X=ColumnSubset(data.X, kept), feature_names=[names[i] for i in kept])


def spool(stream: Stream) -> Dataset:
    scratch = Scratch()
    write_stream(zarr.create_group(scratch.name), stream)
    everything = ReadOptions(dict.fromkeys(PER_ROW_INPUTS))
    data = _from_group(zarr.open_group(scratch.name, mode="r"), "The converted data", everything)
    return replace(data, warnings=stream.warnings, scratch=scratch)


def _loaded(source: Source) -> Source:
    return MemorySource(in_memory(source.read(0, source.shape[0]))).named(source.column_names)
