"""How a single response is stored: as numbers, unless that would change or merge its labels."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Number
from typing import Any, Self

import numpy as np

from dacv._data.batches import Batch
from dacv._data.forms import factorize, objects, spell_number
from dacv._data.labels import MOST_LABELS, could_be_classes
from dacv._data.meanings import LONG, are_codes, is_blank, is_missing, numeral, parse, respellings
from dacv._data.sources import as_numbers, has_long
from dacv._data.storing.chunks import StoredArray
from dacv._math.types import Array
from dacv._storage.arrays import CHUNK_ROWS


@dataclass(frozen=True)
class ResponseForm:
    """It is the sum of its batches' forms, and so does not depend on where they were cut."""

    #: Of "int", "long" (an int64 that float64 would round), "float", "written" (numbers as a
    #: text table spelled them), "huge" (whole numbers that neither type holds) and "text".
    kinds: frozenset[str]
    #: The different cells of a text table. None once there are too many to be labels.
    cells: frozenset[str] | None
    rows: int

    def __add__(self, other: Self) -> Self:
        numerals = None
        if self.cells is not None and other.cells is not None:
            numerals = self.cells | other.cells
        is_kept = numerals is not None and len(numerals) <= MOST_LABELS
        kinds, rows = self.kinds | other.kinds, self.rows + other.rows
        return type(self)(kinds, numerals if is_kept else None, rows)

    @classmethod
    def of(cls, batch: Batch, first_row: int) -> tuple[Self, Array]:
        """That of one batch, and the values to keep until the others have been seen."""
        values, numerals = batch.per_row["y"], None
        if batch.written is not None:
            kind, values = "written", batch.written
            numerals = frozenset(values.tolist())
        elif values.dtype.kind in "biu":
            kind = "int" if not has_long(values) else "long" if values.max() < 2**63 else "huge"
            distinct = np.unique(values)[: MOST_LABELS + 1]
            numerals = frozenset(map(str, distinct.astype(np.int64).tolist()))
        elif values.dtype.kind == "f":
            kind = "float"
        else:
            kind, values = _of_objects(values, first_row)
        if kind == "float" and np.isnan(values).all():
            numerals = frozenset()
        has_words = kind == "written" and batch.per_row["y"].dtype == object
        return cls(
            frozenset([kind, "text"] if has_words else [kind]), numerals, len(values)
        ), values

    @property
    def dtype(self) -> np.dtype[Any]:
        kinds = self.kinds
        if "long" in kinds and kinds <= {"int", "long"}:
            return np.dtype(np.int64)
        is_text = not kinds.isdisjoint({"text", "huge", "long"}) or self._are_codes()
        return np.dtype(object if is_text else np.float64)

    def _are_codes(self) -> bool:
        if "written" not in self.kinds or self.cells is None:
            return False
        numerals = set(filter(None, (numeral(cell, ".") for cell in self.cells)))
        return could_be_classes(len(numerals), self.rows) and are_codes(numerals)

    def _respellings(self) -> dict[str, str]:
        """A text table's 2 and 2.0 are one label, as they would be if y were stored as numbers."""
        cells = (self.cells or ()) if "written" in self.kinds else ()
        return respellings(cell for cell in cells if numeral(cell, "."))

    def array(self) -> StoredArray:
        dtype, brief = self.dtype, replace(self, cells=None)  # which travels to workers
        encode = partial(brief._as_text, self._respellings()) if dtype.kind == "O" else _as_amounts
        return StoredArray("y", dtype, (CHUNK_ROWS,), ("row",), {}, encode)

    def _as_text(self, respelled: dict[str, str], values: Array) -> Array:
        distinct, places = factorize(values)
        if values.dtype != object:
            words = [spell_number(value) or "" for value in distinct]
            words = [respelled.get(word, word) for word in words]
        elif "text" in self.kinds:
            is_absent = is_blank if "written" in self.kinds else is_missing
            words = ["" if is_absent(word) else respelled.get(word, word) for word in distinct]
        else:  # it may yet be fitted as amounts
            words = ["" if is_blank(w) else _readable(respelled.get(w, w)) for w in distinct]
        return np.asarray(objects(words)[places])


def _of_objects(values: Array, first_row: int) -> tuple[str, Array]:
    given = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist()]
    present = [v for v in given if not is_missing(v)]
    if not all(isinstance(v, Number | np.bool_) for v in present):
        return "text", objects(["" if is_missing(v) else str(v) for v in given])
    if any(isinstance(v, Integral) and abs(int(v)) > LONG for v in present):
        return "huge", objects(["" if is_missing(v) else spell_number(v) for v in given])
    return "float", as_numbers(objects(given), "y", first_row)


def _readable(word: str) -> str:
    """As it is written, if Python can read that."""
    digits = numeral(word, ".") or word
    return word if digits == word.casefold() else digits


def _as_amounts(values: Array) -> Array:
    if values.dtype != object:
        return values
    with suppress(ValueError):
        return values.astype(np.float64)
    words, places = factorize(values)
    return np.asarray(np.array([parse(word, ".") for word in words], np.float64)[places])
