"""The door: whatever the user passed becomes a `Dataset`."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from dacv._data.arrays import libsvm, netcdf3, numpy_files
from dacv._data.arrays.containers import Container
from dacv._data.arrays.dimensions import lies_across
from dacv._data.arrays.encodings import ColumnSubset, CscSource
from dacv._data.arrays.groups import open_zarr
from dacv._data.arrays.hdf5 import open_h5ad
from dacv._data.arrays.id_sources import RowIds, asked_ids
from dacv._data.arrays.objects import (
    array_source,
    as_container,
    holdout_source,
    labels_along,
    matrix_source,
    response_source,
)
from dacv._data.arrays.settled import settled
from dacv._data.batches import Stream
from dacv._data.dataset import Dataset
from dacv._data.files.formats import detect_file
from dacv._data.files.listing import Member, members_of
from dacv._data.libraries import check_row_labels, is_dask_frame
from dacv._data.named_arrays import from_container, from_group, with_own_labels
from dacv._data.names import listed, match_name, plain
from dacv._data.options import HOLDOUT_INPUTS, LABEL_INPUTS, ROLE_OF, ROW_ID, Names, ReadOptions
from dacv._data.sources import MemorySource, Source
from dacv._data.spooling import readable, spool
from dacv._data.storing.streams import stream_of
from dacv._data.tables.dask_frames import with_inputs
from dacv._data.tables.folders import READERS, table_of_files
from dacv._data.tables.frames import (
    check_one_evaluation,
    column_source,
    is_series,
    is_table,
    read_frame,
)
from dacv._data.tables.reading import read_table
from dacv._data.workers import Hire, nobody
from dacv._errors import DacvWarning, InputError
from dacv._storage.locations import Location, is_path

#: Formats that hold named arrays. Those of tables are in `READERS`.
_CONTAINERS: dict[str, Callable[[Location], AbstractContextManager[Container]]] = {
    "h5ad": open_h5ad,
    "netcdf3": netcdf3.open_netcdf3,
    "npy": numpy_files.open_npy,
    "npz": numpy_files.open_npz,
}


def open_dataset(source: Any, options: ReadOptions, hire: Hire = nobody) -> Dataset:
    """Data whose rows can be read in any order."""
    opened, given = open_source(source, options, hire)
    is_open = isinstance(source, Dataset) and isinstance(opened, Dataset)
    data = opened if is_open else readable(opened, options, hire)
    assert isinstance(data, Dataset)
    data = replace(data, formula=opened.formula, partitions=opened.partitions)
    if isinstance(data.row_id, RowIds) and not is_open:
        data.row_id.scratch = data.scratch
    origin = str(Location.of(source, None)) if is_path(source) else data.origin
    data = replace(with_given(data, given), origin=origin, missing=options.missing or data.missing)
    if (shared := options.shared_scratch) and shared.is_local:
        data = replace(data, scratch_folder=shared.url)
    if options.needs_y and "y" not in data.per_row:
        raise InputError("There is no response. Pass y, or name its array or column with y= (--y).")
    return data


def with_given(data: Dataset, given: dict[str, Source]) -> Dataset:
    per_row = data.per_row | _without(given, [ROW_ID])
    return replace(data, per_row=per_row, row_id=given.get(ROW_ID, data.row_id))


def open_source(
    source: Any, options: ReadOptions, hire: Hire
) -> tuple[Dataset | Stream, dict[str, Source]]:
    """The source with the inputs that it holds by name, and those that were given beside it."""
    if isinstance(source, Dataset):
        _check_roles(source, options)
    opened, given = _open_by_names(
        source, options if isinstance(source, Dataset) else options.with_formula_inputs(), hire
    )
    return replace(opened, formula=options.formula.text) if options.formula else opened, given


def _check_roles(data: Dataset, options: ReadOptions) -> None:
    """Data that is open already has its inputs, which must be those that a formula names."""
    for role, name in options.formula_inputs.items():
        known = data.roles.get(ROLE_OF[role], name)
        if role not in data.per_row or plain(str(known)) != plain(str(name)):
            raise InputError(
                f"The formula takes {role} from {name!r}, and the data was not opened with that. "
                "Give the formula to open_data, or pass the table itself."
            )


def _open_by_names(
    source: Any, options: ReadOptions, hire: Hire
) -> tuple[Dataset | Stream, dict[str, Source]]:
    """A list of text for y is class labels if it has one for each row, and otherwise names."""
    options = options.at_the_door()
    names = Names.among(options.per_row.get("y"))
    if names is None:
        return _open_with_inputs(source, options, hire)
    by_name = options.per_row | {"y": names if len(names) > 1 else names[0]}
    # The number of rows is known only once the source is open, and how it opens depends on y.
    try:
        opened, given = _open_with_inputs(source, replace(options, per_row=by_name), hire)
        if not _has_rows(opened, len(names)):
            return opened, given
    except InputError:
        with suppress(InputError):
            opened, given = _open_with_inputs(source, options, hire)
            if _has_rows(opened, len(names)):
                return opened, given
        raise
    return _open_with_inputs(source, options, hire)


def _has_rows(opened: Dataset | Stream, count: int) -> bool:
    return opened.has_rows(count) if isinstance(opened, Stream) else opened.X.shape[0] == count


def _open_with_inputs(
    source: Any, options: ReadOptions, hire: Hire
) -> tuple[Dataset | Stream, dict[str, Source]]:
    warnings: list[DacvWarning] = []
    declined = [role for role in HOLDOUT_INPUTS if options.per_row.get(role) is False]
    values = _without(options.per_row, declined)
    options = replace(options, per_row=values)
    if is_dask_frame(source) and is_table(source):
        source, options = with_inputs(source, options, warnings)
    given = {}
    for name, value in options.per_row.items():
        if is_path(value) and _is_array_path(value):
            given[name] = _open_array(value, name, options, warnings)
        elif not isinstance(value, str | Names | None):
            check_row_labels(source, name, value)
            check_one_evaluation(source, name, value)
            given[name] = _given_source(value, name, warnings)
    options, given = options.without(given), settled(given)
    opened = _open(source, options, given.get("y"), hire)
    by_value = {k: v for k, v in values.items() if k in given or is_dask_frame(v)}
    opened = replace(opened, warnings=opened.warnings + warnings)
    opened = _renamed(opened, by_value | dict.fromkeys(declined), options)
    if ROW_ID in given:
        given[ROW_ID] = asked_ids(given[ROW_ID], opened.row_id_name, hire)
    if isinstance(opened, Stream):
        return opened, given
    if "y" in given and lies_across(given["y"], opened.X):
        y = values["y"]
        y = open_zarr(Location.of(y, options.storage_options)) if is_path(y) else y
        given["y"] = response_source(y, "y", [], opened.X.dimensions[:1])
    ids = opened.per_row.get(ROW_ID, None if options.row_id is False else opened.row_id)
    if ROW_ID in opened.per_row and ids is not None and not isinstance(ids, RowIds):
        ids = asked_ids(ids, opened.row_id_name, hire) if opened.is_indexed else ids
    per_row = settled(_without(opened.per_row, [*declined, ROW_ID]))
    return replace(opened, per_row=per_row, row_id=ids), given


def _renamed(opened: Any, by_value: dict[str, Any], options: ReadOptions) -> Dataset | Stream:
    """Values play no named part: the logarithm of a series still has the name of the series."""
    forgotten = {ROLE_OF.get(name) for name in by_value}
    changes: dict[str, Any] = {"roles": _without(opened.roles, forgotten)}
    if ROW_ID in by_value:
        name = None if is_path(ids := by_value[ROW_ID]) else getattr(ids, "name", None)
        is_name = isinstance(name, str) and (is_series(ids) or hasattr(ids, "coords"))
        changes |= {"is_indexed": True, "row_id_name": name or None if is_name else None}
    elif options.row_id is False:
        changes |= {"is_indexed": False, "row_id_name": None}
    renamed: Dataset | Stream = replace(opened, **changes)
    return renamed


def _without(per_row: dict[str, Any], roles: Collection[str | None]) -> dict[str, Any]:
    return {role: value for role, value in per_row.items() if role not in roles}


def _given_source(value: Any, role: str, warnings: list[DacvWarning]) -> Source:
    if role in LABEL_INPUTS:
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
        return (
            source if container.scratch is None else MemorySource(source.read(0, source.shape[0]))
        )


def _open(source: Any, options: ReadOptions, y: Source | None, hire: Hire) -> Dataset | Stream:
    description = "The Zarr group"
    if is_path(source):
        location = Location.of(source, options.storage_options)
        description, is_file = str(location), location.is_file()
        kind = detect_file(location, options) if is_file else options.format
        members = [Member(location)] if is_file else [] if kind == "zarr" else members_of(location)
        if members and (kind is None or kind in READERS):
            options = replace(options, format=kind)
            return read_table(table_of_files(description, members, options, hire), options)
        if kind in READERS:
            raise InputError(
                f"{location} holds no {kind} files, or does not exist. Check the path."
            )
        if kind == "libsvm":
            return libsvm.read(location, options)
        if kind in _CONTAINERS:
            with _CONTAINERS[kind](location) as container:
                return _without_dropped(from_container(container, options, y), options)
        source = open_zarr(location)

    if isinstance(source, zarr.Group):
        return _without_dropped(from_group(source, description, options, y), options)
    if holder := as_container(source):
        return _without_dropped(from_container(holder, options, y), options)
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
    data = Dataset(X, {}, names, warnings=warnings)
    if options.keeps_labels:
        data = with_own_labels(data, partial(labels_along, source, X), [])
    return _without_dropped(data, options)


def _without_dropped(data: Dataset, options: ReadOptions) -> Dataset:
    if not options.drop:
        return data
    if isinstance(data.X, CscSource):
        data = spool(stream_of(data, nobody), options)
    names = data.feature_names or [str(index) for index in range(data.X.shape[1])]
    dropped = {name: match_name(name, names) for name in options.drop}
    if unknown := [name for name, found in dropped.items() if found is None]:
        raise InputError(
            f"X has no column {unknown[0]!r} to drop. Its columns are {listed(names)}."
        )
    kept = np.flatnonzero(~np.isin(names, list(map(str, dropped.values()))))
    return replace(data, X=ColumnSubset(data.X, kept), feature_names=[names[i] for i in kept])
