"""Sources of group labels and times that give every part in the same form."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from dacv._data.arrays.lazy import DaskSource, Deferred
from dacv._data.forms import Form, Typed
from dacv._data.options import HOLDOUT_INPUTS
from dacv._data.sources import MemorySource, Source
from dacv._math.types import Array
from dacv._storage.arrays import CHUNK_ROWS


class _Held(MemorySource):
    """Values that are in their form already."""


class Settled(Source):
    """A column whose every part is read in one form."""

    def __init__(self, form: Form, source: Source) -> None:
        self._source, self._form, self.dtype = source, form, form.dtype
        self.is_stored = source.is_stored

    def read(self, start: int, stop: int) -> Any:
        return Typed.of(self._form.role, self._source.read(start, stop), start).cast(self._form)

    def cut(self, start: int, stop: int) -> Any:
        cut = self._source.cut(start, stop)
        return (
            self if cut is self._source else Deferred.call(partial(type(self), self._form), [cut])
        )

    def chunk_edges(self) -> Array | None:
        return self._source.chunk_edges()

    def check_access(self) -> None:
        self._source.check_access()


def settled(per_row: dict[str, Source]) -> dict[str, Source]:
    """The same inputs, with one form for all the groups and one for all the times."""
    return {
        role: _settle(role, source) if role in HOLDOUT_INPUTS else source
        for role, source in per_row.items()
    }


def _settle(role: str, source: Source) -> Source:
    is_column = bool(source.shape) and source.shape[1:] in ((), (1,))
    if isinstance(source, _Held | Settled) or not is_column:  # `Dataset` refuses the latter
        return source
    result: Source
    if isinstance(source, MemorySource):
        result = _Held(Typed.of(role, source.array).cast())
    else:
        form = Form.of_type(role, source.dtype) or sum(_forms(role, source), Form(role))
        # Blocks of several types would be rounded when they are joined.
        result = Settled(
            form,
            source.mapped(partial(_cast, form), form.dtype)
            if isinstance(source, DaskSource)
            else source,
        )
        result.shape = source.shape[:1]
    result.dimensions = source.dimensions
    return result


def _cast(form: Form, values: Any) -> Array:
    return Typed.of(form.role, values).cast(form).reshape(values.shape)


def _form(role: str, values: Any, first_row: int) -> Form:
    return Typed.of(role, values, first_row).form


def _forms(role: str, source: Source) -> Iterator[Form]:
    if isinstance(source, DaskSource):
        yield from source.of_blocks(partial(_form, role))
        return
    for start in range(0, source.shape[0], CHUNK_ROWS):
        form = _form(role, source.read(start, min(start + CHUNK_ROWS, source.shape[0])), start)
        yield form
        if "text" in form.kinds:  # which holds whatever follows
            return
