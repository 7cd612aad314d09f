"""The door: whatever the user passed becomes a `Dataset`."""

from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from dacv._data import formats
from dacv._data.batches import FORMAT_VERSION, Scratch, Stream, stream_of, write_stream
from dacv._data.containers import Container, listed, match_name
from dacv._data.dataset import Dataset
from dacv._data.encodings import ColumnSubset, CscSource
from dacv._data.frames import is_frame, read_frame
from dacv._data.groups import ZarrContainer, open_zarr
from dacv._data.objects import (
    AnnDataContainer,
    XarrayContainer,
    array_source,
    check_row_labels,
    comes_from,
    coordinate_names,
    with_rows_first,
)
from dacv._data.options import ReadOptions
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._errors import DacvWarning, InputError
from dacv._storage.locations import Location, is_path
from dacv._storage.output import KIND

#: Scratch data up to this size moves into memory, where workers on other machines can get it.
_MOST_IN_MEMORY = 2**27


def open_dataset(source: Any, options: ReadOptions) -> Dataset:
    """Data whose rows can be read in any order."""
    opened, given = open_source(source, options)
    if isinstance(opened, Stream) or isinstance(opened.X, CscSource):
        opened = _spool(opened if isinstance(opened, Stream) else stream_of(opened))
    if opened.scratch is not None and opened.X.shape[0] * opened.X.row_bytes <= _MOST_IN_MEMORY:
        per_row = {name: _loaded(values) for name, values in opened.per_row.items()}
        opened = replace(opened, X=_loaded(opened.X), per_row=per_row, scratch=None)
    origin = str(Location.of(source, None)) if is_path(source) else opened.origin
    data = replace(opened, per_row=opened.per_row | given, origin=origin)
    if options.needs_y and "y" not in data.per_row:
        raise InputError("There is no response. Pass y, or name its array or column with y= (--y).")
    return data


def open_source(source: Any, options: ReadOptions) -> tuple[Dataset | Stream, dict[str, Source]]:
    """The source with the inputs that it holds by name, and those that were given beside it."""
    source = with_rows_first(source, options.per_row.get("y"))
    warnings: list[DacvWarning] = []
    given = {}
    for name, value in options.per_row.items():
        if is_path(value) and _is_array_path(value):
            given[name] = _open_array(value, name, options, warnings)
        elif value is not None and not isinstance(value, str):
            check_row_labels(source, name, value)
            given[name] = array_source(value, name, warnings)
    options = replace(options, per_row={k: v for k, v in options.per_row.items() if k not in given})
    opened = _open(source, options)
    if isinstance(opened, Stream):
        opened.warnings += warnings
        return opened, given
    return replace(opened, warnings=opened.warnings + warnings), given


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
        return array_source(open_zarr(location), name, warnings)
    with formats.CONTAINERS["npy"](location) as container:
        source = container.matrix(None)[0]
        return source if container.scratch is None else _loaded(source)


def _open(source: Any, options: ReadOptions) -> Dataset | Stream:
    description = "The Zarr group"
    if is_path(source):
        location = Location.of(source, options.storage_options)
        kind, description = formats.detect(location, options), str(location)
        if kind in formats.STREAMS:
            return formats.STREAMS[kind](location, options)
        if kind in formats.CONTAINERS:
            with formats.CONTAINERS[kind](location) as container:
                return _from_container(container, options)
        source = open_zarr(location)

    if isinstance(source, zarr.Group):
        return _from_group(source, description, options)
    if comes_from(source, "anndata") and hasattr(source, "obs"):
        return _from_container(AnnDataContainer(source), options)
    if comes_from(source, "xarray") and hasattr(source, "data_vars"):
        return _from_container(XarrayContainer(source), options)
    if is_frame(source):
        return read_frame(source, options)
    for name, value in options.per_row.items():
        if value is not None:
            raise InputError(
                f"{name} is the name {value!r}, but X holds no named arrays. Pass the values."
            )
    if isinstance(source, Dataset):
        return source
    warnings: list[DacvWarning] = []
    X = array_source(source, "X", warnings)
    return _without_dropped(Dataset(X, {}, coordinate_names(source), warnings=warnings), options)


def _from_group(group: zarr.Group, description: str, options: ReadOptions) -> Dataset:
    attributes: dict[str, Any] = dict(group.attrs)
    kind = attributes.get(KIND)
    if kind not in (None, "data"):
        raise InputError(
            f"{description} is a dacv {kind}, not data. Check the order of the arguments."
        )
    if kind and attributes["format_version"] > FORMAT_VERSION:
        raise InputError(f"{description} was converted by a later release. Upgrade dacv.")
    data = _from_container(
        ZarrContainer(group, description), options, attributes.get("inputs", []) if kind else []
    )
    if not kind:
        return data
    return replace(data, first_index=attributes["first_index"], encoded=attributes["one_hot"])


def _from_container(container: Container, options: ReadOptions, promised: Any = ()) -> Dataset:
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
    per_row = {
        name: container.column(container.resolve(value, name)) for name, value in wanted.items()
    }
    X, names = container.matrix(options.matrix)
    data = Dataset(X, per_row, names, warnings=container.warnings, scratch=container.scratch)
    return _without_dropped(data, options)


def _without_dropped(data: Dataset, options: ReadOptions) -> Dataset:
    if not options.drop:
        return data
    if isinstance(data.X, CscSource):
        data = _spool(stream_of(data))
    names = data.feature_names or [str(index) for index in range(data.X.shape[1])]
    dropped = {name: match_name(name, names) for name in options.drop}
    if unknown := [name for name, found in dropped.items() if found is None]:
        raise InputError(
            f"X has no column {unknown[0]!r} to drop. Its columns are {listed(names)}."
        )
    kept = np.flatnonzero(~np.isin(names, list(map(str, dropped.values()))))
    return replace(data, X=ColumnSubset(data.X, kept), feature_names=[names[i] for i in kept])


def _spool(stream: Stream) -> Dataset:
    scratch = Scratch()
    write_stream(zarr.create_group(scratch.name), stream)
    everything = ReadOptions(dict.fromkeys(("y", "sample_weight", "offset")))
    data = _from_group(zarr.open_group(scratch.name, mode="r"), "The converted data", everything)
    return replace(data, warnings=stream.warnings, scratch=scratch)


def _loaded(source: Source) -> Source:
    return MemorySource(in_memory(source.read(0, source.shape[0])))
