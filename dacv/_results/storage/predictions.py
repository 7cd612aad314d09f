"""Writing predictions, with their rows' names: as Zarr, as a CSV file, or on standard output."""

import io
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dacv._data.arrays.lazy import Deferred
from dacv._data.dataset import Dataset
from dacv._data.sources import Source
from dacv._engine.backend import LocalBackend
from dacv._engine.delivery import deliver, encoder, is_within_reach, sees
from dacv._engine.engine import current_backend
from dacv._engine.recut import Recut
from dacv._engine.tables import Table
from dacv._errors import DacvWarning, warn
from dacv._math.types import Array, Columns, Totals
from dacv._model.parameters import Parameters
from dacv._results.storage.files import inert, write_csv
from dacv._results.storage.labels import write_labels
from dacv._results.storage.writing import write_rows
from dacv._results.values.columns import RowValues
from dacv._storage.arrays import seal
from dacv._storage.files import WHOLE, staged_file
from dacv._storage.locations import Location
from dacv._storage.output import Output
from dacv._storage.staging import Staging

#: How much larger a value is as text.
_SPELLING = 3


def write_predictions(
    predictions: Any,
    model: Parameters,
    data: Dataset,
    output: Location | None,
    overwrite: bool,
    confidence_level: float | None,
) -> None:
    """`predictions` is a Dask array for the rows of `data`, computed here as it is written.

    It has the field "prediction", and perhaps "label", "interval" or "in_set".
    """
    if output is not None and not output.url.lower().endswith(".csv"):
        return _write_store(predictions, model, data, output, overwrite, confidence_level)
    # Programs that read the CSV count on where its columns are, so ids come first only on request.
    ids = data.row_id if data.is_indexed else None
    rows = _as_rows(predictions, list(map(_cell, model.labels)), ids)
    headings = [data.row_id_name or "row_id"] * (ids is not None)
    for name in _names(predictions):
        headings += [f"{name}[{v}]" for v in model.labels] if rows.shape(name)[1:] else [name]
    write_csv(line := io.StringIO(), [headings], "\n")
    header = _encoded(line.getvalue())
    runs = rows.on_workers
    assert runs is not None
    runs = replace(runs, row_bytes=_SPELLING * runs.row_bytes)
    if ids is not None and ids.dtype.kind == "O":
        _warn_of_marks(ids, runs)
    if output is None:
        sys.stdout.buffer.writelines(_text(header, runs))
        sys.stdout.buffer.flush()
    else:
        _write_file(header, runs, output, overwrite)


def _split(answers: Array, labels: list[str]) -> Columns:
    """The columns that are written, in order. A row without a class has an empty label."""
    columns: Columns = {}
    for name in answers.dtype.names or ():
        if name == "interval":
            columns |= {"lower": answers[name][..., 0], "upper": answers[name][..., 1]}
        elif name == "label":
            columns[name] = np.array([*labels, ""], object)[answers[name]]
        else:
            columns[name] = answers[name]
    return columns


def _names(predictions: Any) -> list[str]:
    return list(_split(np.empty(0, predictions.dtype), []))


def _as_rows(predictions: Any, labels: list[str], ids: Source | None) -> RowValues:
    spans = list(pairwise(np.cumsum([0, *predictions.chunks[0]]).tolist()))
    graph, empty = dict(predictions.__dask_graph__()), _split(np.empty(0, predictions.dtype), [])
    keys = [(predictions.name, index) for index in range(len(spans))]
    dtypes = {name: values.dtype for name, values in empty.items()}
    cuts: list[Any] = [None] * len(spans)
    if ids is not None:
        table = Table.of(LocalBackend(), [ids.cut(*rows) for rows in spans])  # plain graph values
        cuts, dtypes["row_id"] = table.nodes(range(len(spans))), ids.dtype
        graph |= table.graph
    parts = [
        Deferred(Task(None, partial(_columns, labels), TaskRef(key), cut, *rows), graph)
        for key, cut, rows in zip(keys, cuts, spans, strict=True)
    ]
    table = Table.of(current_backend(), parts)
    return RowValues.on_table(
        table, spans, dtypes, {name: v.shape[1:] for name, v in empty.items()}
    )


def _columns(
    labels: list[str], answers: Array, ids: Source | None, start: int, stop: int
) -> Columns:
    return _split(answers, labels) | ({} if ids is None else {"row_id": ids.read(start, stop)})


def _write_store(
    predictions: Any,
    model: Parameters,
    data: Dataset,
    output: Location,
    overwrite: bool,
    confidence_level: float | None,
) -> None:
    names, rows = (
        _names(predictions),
        _as_rows(predictions, list(map(str, model.labels)), data.row_id),
    )
    across = ["target" if model.family.name == "gaussian" else "class"] * (rows.width > 1)
    # Each store has the earliest version that can describe it.
    version = 3 if len(names) > 1 else 2 if across else 1
    attributes: dict[str, Any] = {"confidence_level": confidence_level} if confidence_level else {}
    if data.row_id is not None:
        names.append("row_id")
        attributes |= {"row_id_name": data.row_id_name, "coordinates": "row_id"}  # as in xarray
    with Output(output, overwrite, ("predictions",)) as claim, claim.new_store() as store:
        write_rows(store, rows, names, across)
        for name in across:
            write_labels(store.group, name, model.labels, name)
        seal(store.group, "predictions", version, attributes)


@dataclass(frozen=True)
class _Lines:
    """A run of rows as a piece of a CSV file."""

    def names(self, index: int) -> list[str]:
        return [f"lines-{index}"]

    def contents(self, rows: Columns) -> list[bytes]:
        columns = [_spelled(values) for name, values in rows.items() if name != "row_id"]
        if "row_id" in rows:
            columns.insert(0, map(_cell, rows["row_id"].tolist()))
        return [_encoded("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")]


def _spelled(values: Array) -> Iterable[str]:
    """Each row's cells. Labels are spelled already, and truth is 1 or 0."""
    if values.dtype == object:
        return list(values)
    plain = (values.astype(np.int8) if values.dtype == bool else values).tolist()
    return map(repr, plain) if values.ndim == 1 else (",".join(map(repr, row)) for row in plain)


def _cell(name: int | str) -> str:
    """Text is always quoted, which tells a reader that 007 is not the number 7."""
    return '"' + inert(name).replace('"', '""') + '"' if isinstance(name, str) else str(name)


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def _warn_of_marks(ids: Source, runs: Recut) -> None:
    backend = runs.table.backend
    cuts = Table.of(backend, [ids.cut(*rows) for rows in runs.spans])
    if count := cuts.reduce("check", _count_marks, Table.of(backend, runs.spans))["marks"]:
        warn(
            DacvWarning(
                f"A spreadsheet would run {count:,} of the row ids as formulas, so in the CSV "
                "they start with an added apostrophe. Remove it before you join on them, or write "
                "Zarr, which keeps every id as it is."
            )
        )


def _count_marks(ids: Source, span: tuple[int, int]) -> Totals:
    return {"marks": sum(inert(name) != name for name in ids.read(*span))}


def _text(header: bytes, runs: Recut) -> Iterator[bytes]:
    """The header is held back until there are rows, so that bad input prints nothing."""
    for (lines,) in runs.stream("collect", encoder(_Lines()), range(len(runs))):
        yield header + lines
        header = b""


def _write_file(header: bytes, runs: Recut, output: Location, overwrite: bool) -> None:
    backend = runs.table.backend
    with staged_file(output, overwrite) as staging:
        if isinstance(backend, LocalBackend) or not is_within_reach(backend, staging):
            with staging.new_file(WHOLE) as file:
                file.writelines(_text(header, runs))
            return
        deliver(runs, _Lines(), staging, by_workers=True)
        Table.of(backend, [staging]).reduce("write", partial(_try_to_join, header, len(runs)))
        if WHOLE not in staging.names():
            _join(header, len(runs), staging)


def _join(header: bytes, count: int, staging: Staging) -> None:
    with staging.new_file(WHOLE) as file:
        file.write(header)
        for index in range(count):
            fs, path = (staging.folder / _Lines().names(index)[0]).filesystem()
            with fs.open(path, "rb") as lines:
                shutil.copyfileobj(lines, file)


def _try_to_join(header: bytes, count: int, staging: Staging) -> Totals:
    with suppress(Exception):  # the driver then tries, and reports its own error
        if sees(staging):
            _join(header, count, staging)
    return {}
