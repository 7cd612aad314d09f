"""Writing predictions, with their rows' names: as Zarr, as a CSV file, or on standard output."""

import io
import shutil
import sys
from collections.abc import Iterator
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
from dacv._results.storage.files import inert, write_csv
from dacv._results.storage.writing import write_rows
from dacv._results.values.columns import RowValues
from dacv._results.values.predicted import Predicted
from dacv._storage.arrays import seal, write_list
from dacv._storage.files import WHOLE, staged_file
from dacv._storage.locations import Location
from dacv._storage.output import Output
from dacv._storage.staging import Staging

#: How much larger a value is as text.
_SPELLING = 3


def write_predictions(
    predictions: Any, predicted: Predicted, data: Dataset, output: Location | None, overwrite: bool
) -> None:
    """`predictions` is a Dask array for the rows of `data`, computed here as it is written."""
    if output is not None and not output.url.lower().endswith(".csv"):
        return _write_store(predictions, predicted, data, output, overwrite)
    # Programs that read the CSV count on its columns, so it gains one only on request.
    ids = data.row_id if data.is_indexed else None
    headings = [data.row_id_name or "row_id"] * (ids is not None) + predicted.headings("prediction")
    write_csv(line := io.StringIO(), [headings], "\n")
    header = _encoded(line.getvalue())
    runs = _as_rows(predictions, ids).on_workers
    assert runs is not None
    runs = replace(runs, row_bytes=_SPELLING * runs.row_bytes)
    if ids is not None and ids.dtype.kind == "O":
        _warn_of_marks(ids, runs)
    if output is None:
        sys.stdout.buffer.writelines(_text(header, runs))
        sys.stdout.buffer.flush()
    else:
        _write_file(header, runs, output, overwrite)


def _as_rows(predictions: Any, ids: Source | None) -> RowValues:
    spans = list(pairwise(np.cumsum([0, *predictions.chunks[0]]).tolist()))
    graph, across = dict(predictions.__dask_graph__()), predictions.shape[1:]
    keys = [(predictions.name, index, *[0] * len(across)) for index in range(len(spans))]
    dtypes: dict[str, Any] = {"prediction": np.float64}
    cuts: list[Any] = [None] * len(spans)
    if ids is not None:
        table = Table.of(LocalBackend(), [ids.cut(*rows) for rows in spans])  # plain graph values
        cuts, dtypes["row_id"] = table.nodes(range(len(spans))), ids.dtype
        graph |= table.graph
    parts = [
        Deferred(Task(None, _columns, TaskRef(key), cut, *rows), graph)
        for key, cut, rows in zip(keys, cuts, spans, strict=True)
    ]
    table = Table.of(current_backend(), parts)
    return RowValues.on_table(table, spans, dtypes, {"prediction": across})


def _columns(predictions: Array, ids: Source | None, start: int, stop: int) -> Columns:
    return {"prediction": predictions} | ({} if ids is None else {"row_id": ids.read(start, stop)})


def _write_store(
    predictions: Any, predicted: Predicted, data: Dataset, output: Location, overwrite: bool
) -> None:
    names = ["prediction", *["row_id"] * (data.row_id is not None)]
    with Output(output, overwrite, ("predictions",)) as claim, claim.new_store() as store:
        write_rows(store, _as_rows(predictions, data.row_id), names, predicted.across)
        for name in predicted.across:
            write_list(store.group, name, predicted.labels, name)
        named = {"row_id_name": data.row_id_name, "coordinates": "row_id"}  # as xarray marks them
        attributes = {} if data.row_id is None else named
        seal(store.group, "predictions", 2 if predicted.across else 1, attributes)


@dataclass(frozen=True)
class _Lines:
    """A run of rows as a piece of a CSV file."""

    def names(self, index: int) -> list[str]:
        return [f"lines-{index}"]

    def contents(self, rows: Columns) -> list[bytes]:
        values = rows["prediction"]
        lines = (
            map(repr, values.tolist())
            if values.ndim == 1
            else (",".join(map(repr, row)) for row in values.tolist())
        )
        if "row_id" in rows:
            ids = rows["row_id"].tolist()
            lines = (f"{_cell(name)},{line}" for name, line in zip(ids, lines, strict=True))
        return [_encoded("\n".join(lines) + "\n")]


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
