"""Single files that dacv writes for people: whole or not at all, and with text kept as text."""

import csv
import io
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from dacv._engine.engine import current_backend
from dacv._errors import InputError, RunError
from dacv._math.types import Array
from dacv._results.values.predicted import Predicted
from dacv._storage.arrays import rows_per_chunk, seal, write_column, write_list
from dacv._storage.exact import move_file, remove_file
from dacv._storage.locations import Location
from dacv._storage.output import Output, is_storage_fault


@contextmanager
def new_text_file(location: Location, overwrite: bool) -> Iterator[TextIO]:
    location.check_as_output()
    fs, path = location.filesystem()
    draft = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        if fs.exists(path) and (fs.isdir(path) or not overwrite):
            remedy = "Name a file." if fs.isdir(path) else "Pass --overwrite to replace it."
            raise InputError(f"{location} already exists. {remedy}")
        if location.is_local:
            fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        # A message may quote a path that is not UTF-8.
        with fs.open(draft, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
        move_file(fs, draft, path)
    except BaseException as error:
        with suppress(Exception):  # the first fault is the one to report
            remove_file(fs, draft)
        if not is_storage_fault(error):
            raise
        raise RunError(
            f"Could not write {location} ({location.explain(error)}). "
            "Free some space or fix the access, then run again."
        ) from None


def write_csv(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and (
            cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")
        )
        return f"'{cell}" if risky else cell

    csv.writer(file).writerows(map(inert, row) for row in rows)


def _computed(array: Any) -> Iterator[Array]:
    """A Dask array's values in order, a few blocks at a time."""
    backend = current_backend()
    batch = 2 * backend.resources().threads
    for first in range(0, array.numblocks[0], batch):
        yield backend.persevere(array.blocks[first : first + batch].compute)


def write_predictions(
    predictions: Any,
    predicted: Predicted,
    output: str | None,
    overwrite: bool,
    storage_options: dict[str, Any] | None,
) -> None:
    headings, across = predicted.headings("prediction"), predicted.across

    def as_csv(file: TextIO) -> None:
        write_csv(line := io.StringIO(), [headings])
        header = (
            line.getvalue().removesuffix("\r\n") + "\n"
        )  # held back, so bad input prints nothing
        spelled = (lambda row: ",".join(map(repr, row))) if across else repr
        step = rows_per_chunk(len(headings))
        for values in _computed(predictions):
            for start in range(0, len(values), step):
                rows = values[start : start + step].tolist()
                file.write(header + "".join(f"{spelled(row)}\n" for row in rows))
                header = ""

    if output is None:
        return as_csv(sys.stdout)
    location = Location.of(output, storage_options)
    if output.lower().endswith(".csv"):
        with new_text_file(location, overwrite) as file:
            return as_csv(file)
    with Output(location, overwrite, ("predictions",)) as claim, claim.new_group() as group:
        parts = _computed(predictions)
        write_column(group, "prediction", predictions.shape, parts, float, across, len(headings))
        for name in across:
            write_list(group, name, predicted.labels, name)
        seal(group, "predictions", 2 if across else 1, {})
