"""Sources of the rows' names that give every part in the same form."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from dacv._data.arrays.lazy import DaskSource
from dacv._data.arrays.settled import Settled
from dacv._data.forms import Form
from dacv._data.options import ROW_ID
from dacv._data.row_ids import as_ids, as_text, refuse_missing
from dacv._data.sources import MemorySource, Source
from dacv._data.workers import Hire, nobody
from dacv._errors import InputError
from dacv._storage.arrays import CHUNK_ROWS


class RowIds(Settled):
    """They are spelled only when they are read."""

    #: A temporary folder that it reads from. A result may hold this source, and not the data.
    scratch: object = None

    @classmethod
    def of(cls, source: Source, is_text: bool) -> "RowIds":
        ids = cls(Form(ROW_ID, frozenset(["text" if is_text else "int"])), source)
        ids.shape, ids.dimensions = source.shape[:1], source.dimensions
        return ids

    def read(self, start: int, stop: int) -> Any:
        ids = as_ids(self._source.read(start, stop))
        return as_text(ids) if self.dtype == object else ids


class _OwnText(RowIds):
    """Nobody asked for these, so damage to them must not stop a job."""

    def read(self, start: int, stop: int) -> Any:
        try:
            return super().read(start, stop)
        except InputError:
            return np.full(stop - start, "", object)


def asked_ids(source: Source, name: str | None, hire: Hire) -> Source:
    """They are read once now, so that a missing one is found before any work is done."""
    if not source.shape or source.shape[1:] not in ((), (1,)):  # which `Dataset` refuses
        return source
    if isinstance(source, MemorySource):
        held = MemorySource(as_ids(source.array))
        refuse_missing(held.array, 0, name)
        held.dimensions = source.dimensions
        return held
    return RowIds.of(source, _holds_text(source, partial(_checked_is_text, name), hire))


def own_ids(source: Source) -> Source:
    """Only numbers are read now, which may or may not all be integers."""
    if source.dtype.kind in "iuf" and not _holds_text(source, _is_text, nobody):
        return RowIds.of(source, is_text=False)
    source.read(0, 1)  # for what cannot be decoded at all
    return _OwnText.of(source, is_text=True)


def _is_text(values: Any, first_row: int) -> bool:
    return bool(as_ids(values).dtype == object)


def _checked_is_text(name: str | None, values: Any, first_row: int) -> bool:
    refuse_missing(ids := as_ids(values), first_row, name)
    return bool(ids.dtype == object)


def _of_rows(is_text: Any, source: Source, start: int) -> bool:
    return bool(is_text(source.read(start, min(start + CHUNK_ROWS, source.shape[0])), start))


def _holds_text(source: Source, is_text: Any, hire: Hire) -> bool:
    if isinstance(source, DaskSource):
        return any(source.of_blocks(is_text))
    starts, ask = range(0, source.shape[0], CHUNK_ROWS), partial(_of_rows, is_text, source)
    answers: Iterable[bool] = map(ask, starts)
    if source.is_stored and len(starts) > 1:
        answers = hire(8 * source.shape[0]).map("read names", ask, starts)
    return sum(answers) > 0  # all of them, for any that is missing
