"""Writing one run of rows, which is all of them unless workers share the job."""

import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dacv._data.batches import Batch, Run
from dacv._data.limits import check_shape
from dacv._data.options import LABEL_INPUTS, ROW_ID
from dacv._data.row_ids import refuse_missing
from dacv._data.storing.chunks import Filler, Fragment, StoredArray, require_seen
from dacv._data.storing.labels import StoredForm
from dacv._data.storing.responses import ResponseForm
from dacv._data.storing.template import ENTRIES, POINTERS, Template
from dacv._data.workers import Undone
from dacv._errors import DacvWarning, InputError
from dacv._storage.staging import Staging

#: Checks or changes a batch that begins at this row.
Prepare = Callable[[Batch, int], Batch]
#: A file with the number of a run that was refused, after which none need begin.
_STOP = "stop"


@dataclass
class Written:
    """What a run held, and what it left in fragments. Arrays are known by their paths."""

    template: Template | None = None
    n_rows: int = 0
    width: int = 0
    lengths: dict[str, int] = field(default_factory=dict)
    fragments: dict[str, list[Fragment]] = field(default_factory=dict)
    #: A `StoredForm` or a `ResponseForm` for each array whose type is not yet known.
    forms: dict[str, Any] = field(default_factory=dict)
    warnings: list[DacvWarning] = field(default_factory=list)

    def note(self, path: str, form: StoredForm | ResponseForm) -> None:
        self.forms[path] = self.forms[path] + form if path in self.forms else form


@dataclass(frozen=True)
class RunWriter:
    """It holds no data, so it can travel to workers."""

    store: Staging
    #: For fragments.
    spare: Staging
    prepare: Prepare | None
    target_names: list[str] | None
    is_indexed: bool
    row_id_name: str | None
    #: None if a single run has all the rows, and so decides it.
    template: Template | None = None
    #: Whether each of several runs knows its first row, and may store the chunks that it has whole.
    is_placed: bool = False

    def first_template(self, run: Run) -> Template | None:
        return next(map(Template.of, self._batches(run, 0, [])), None)

    def write_in_turn(self, run: Run, place: tuple[int, int]) -> Written | Undone:
        """For a worker. Once an earlier run is refused, so is the whole job."""
        require_seen(self.spare, *[self.store] * self.is_placed)
        fs, stop = (self.spare.folder / _STOP).filesystem()
        with suppress(FileNotFoundError):
            if int(fs.cat_file(stop)) < place[0]:
                return Undone()
        try:
            return self.write(run, *place)
        except InputError:
            self.spare.put(_STOP, str(place[0]).encode())
            raise

    def write(self, run: Run, number: int, first_row: int) -> Written:
        written = Written(self.template)
        fillers: dict[str, Filler] = {}
        for batch in _read_ahead(self._batches(run, first_row, written.warnings)):
            template = written.template = written.template or Template.of(batch)
            if not fillers:
                arrays = template.arrays.items()
                fillers = {path: self._filler(array, number, first_row) for path, array in arrays}
                if template.is_sparse and self.template is None:  # else the driver adds it
                    fillers[POINTERS].append(np.zeros(1))
            row, entries = first_row + written.n_rows, fillers.get(ENTRIES)
            numbers = template.numbers(
                batch, row, entries.length if entries else 0, self.target_names
            )
            for path, values in numbers.items():
                fillers[path].append(values)
            for role in (role for role in batch.per_row if role in LABEL_INPUTS):
                form, values = StoredForm.of(role, batch.per_row[role], row)
                if role == ROW_ID and self.is_indexed:
                    refuse_missing(values, row, self.row_id_name)
                written.note(role, form)
                fillers[role].keep(values)
            if "y" in batch.per_row and template.is_single_response("y"):
                response, values = ResponseForm.of(batch, row)
                written.note("y", response)
                fillers["y"].keep(values)
            written.n_rows += batch.X.shape[0]
            written.width = max(written.width, batch.X.shape[1])
            check_shape("X", (first_row + written.n_rows, written.width))
        if run.n_rows not in (None, written.n_rows):
            raise InputError("The data changed while it was being read. Run again.")
        for path, filler in fillers.items():
            filler.flush()
            written.lengths[path], written.fragments[path] = filler.length, filler.fragments
        return written

    def _batches(self, run: Run, row: int, warnings: list[DacvWarning]) -> Iterator[Batch]:
        for batch in run.batches(warnings):
            if batch.X.shape[0]:
                yield self.prepare(batch, row) if self.prepare else batch
                row += batch.X.shape[0]

    def _filler(self, array: StoredArray, number: int, first_row: int) -> Filler:
        if self.template is None:
            return Filler(array, self.spare, number, self.store, makes_room=True)
        if self.is_placed and array.dimensions[0] == "row":
            return Filler(array, self.spare, number, self.store, first_row)
        return Filler(array, self.spare, number)


def _read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The next batch is read while this one is written."""
    advance = partial(contextvars.copy_context().run, next, batches, None)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(advance)
        while (batch := coming.result()) is not None:
            coming = thread.submit(advance)
            yield batch
