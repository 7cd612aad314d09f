"""A store, a file or an object of named arrays, as a `Dataset`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import zarr

from dacv._data.arrays.containers import Container
from dacv._data.arrays.converted import ConvertedContainer
from dacv._data.arrays.dimensions import lies_across
from dacv._data.arrays.groups import ZarrContainer
from dacv._data.arrays.id_sources import RowIds, own_ids
from dacv._data.arrays.settled import settled
from dacv._data.dataset import Dataset
from dacv._data.options import ROLE_OF, ROW_ID, Names, ReadOptions
from dacv._data.sources import Source
from dacv._data.storing.writing import FORMAT_VERSION
from dacv._errors import DacvWarning, InputError
from dacv._storage.output import KIND


def from_group(
    group: zarr.Group, description: str, options: ReadOptions, y: Source | None = None
) -> Dataset:
    attributes: dict[str, Any] = dict(group.attrs)
    kind = attributes.get(KIND)
    if kind is None:
        return from_container(ZarrContainer(group, description), options, y)
    if kind != "data":
        raise InputError(
            f"{description} is a dacv {kind}, not data. Check the order of the arguments."
        )
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(f"{description} was converted by a later release. Upgrade dacv.")
    data = from_container(container := ConvertedContainer(group, description), options, y)
    return replace(
        data,
        spellings=container.spellings(),
        first_index=attributes["first_index"],
        is_first_index_stated=attributes.get("first_index_stated", False),
        encoded=attributes["one_hot"],
        missing=attributes.get("missing", "error"),
        formula=attributes.get("formula"),
    )


def from_container(container: Container, options: ReadOptions, y: Source | None) -> Dataset:
    options = _recalling(container, options)
    wanted: dict[str, Any] = {
        name: name for name in container.defaults if name in options.per_row and container.has(name)
    }
    wanted |= {
        name: name
        for name in container.promised
        if name in options.per_row or (name == "exposure" and "offset" in options.per_row)
    }
    wanted |= {name: value for name, value in options.per_row.items() if value is not None}
    if options.needs_y:
        wanted.setdefault("y", "y")
    per_row = {role: container.find(name, role) for role, name in wanted.items()}
    X, features = container.matrix(options.matrix, per_row.get("y", y))
    if "y" in per_row and lies_across(per_row["y"], X):
        per_row["y"] = container.find(wanted["y"], "y", X.dimensions[:1])
    names = {
        role: _remembered_as(container, role, wanted[role], source)
        for role, source in per_row.items()
    }
    data = Dataset(
        X,
        settled(per_row),
        features,
        warnings=container.warnings,
        scratch=container.scratch,
        row_id_name=names.pop(ROW_ID, None),
        is_indexed=ROW_ID in per_row,
        roles={ROLE_OF[role]: name for role, name in names.items() if name},
    )
    if not options.keeps_labels:
        return data
    find = partial(container.row_labels, options.matrix, X)
    if container.is_indexed and (labels := find()):
        return replace(data, row_id=labels[0], row_id_name=labels[1], is_indexed=True)
    return with_own_labels(data, find, container.warnings)


def with_own_labels(
    data: Dataset,
    find: Callable[[], tuple[Source, str | None] | None],
    warnings: list[DacvWarning],
) -> Dataset:
    """Nobody asked for them, so at any fault or warning they are left out, in silence."""
    count = len(warnings)
    with suppress(Exception):
        if (labels := find()) and labels[0].shape == data.X.shape[:1] and len(warnings) == count:
            ids, name = labels
            ids = ids if isinstance(ids, RowIds) else own_ids(ids)
            return replace(data, row_id=ids, row_id_name=name)
    del warnings[count:]
    return data


def _recalling(container: Container, options: ReadOptions) -> ReadOptions:
    remembered = dict(container.recall(options.remembered))
    target = remembered.get("target")
    # A response that is called nothing but y stands for that of any model.
    if target and not (isinstance(target, str) and container.knows(target)) and container.has("y"):
        y = container.find("y", "y")
        if _remembered_as(container, "y", "y", y) in ("y", None):
            del remembered["target"]
    return replace(options, remembered=remembered).recalling(container.knows)


def _remembered_as(container: Container, role: str, name: str | Names, source: Source) -> Any:
    columns = source.column_names
    if columns and (isinstance(name, Names) or name == "y" or not container.knows(name)):
        return columns if len(columns) > 1 else columns[0]
    return container.spelling(str(name), role)
