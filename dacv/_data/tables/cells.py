"""Arrow values as the numbers, labels or levels that dacv computes with."""

import datetime
import re
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.forms import factorize
from dacv._data.meanings import LONG, exact_number, is_missing, is_unlabelled, parse
from dacv._data.tables.kinds import is_number, plain_array
from dacv._data.tables.pieces import SPELLED
from dacv._data.tables.spark_vectors import is_spark_vector, vector_rows
from dacv._errors import InputError
from dacv._math.types import Array

_QUOTED = re.compile(r'^"(.*)"$', re.DOTALL)  # the parser misses quotes that follow a space


@dataclass(frozen=True)
class Cells:
    """One batch of one column, with what a message needs to say where it is."""

    array: Any
    field: Any
    source: str
    first_row: int

    @cached_property
    def decimal(self) -> str | None:
        """None unless the cells are text that was never typed."""
        mark = (self.field.metadata or {}).get(SPELLED)
        return None if mark is None else str(mark.decode())

    def numbers(self) -> Array:
        """With NaN where one is missing."""
        return _as_numbers(plain_array(self.array)) if self.decimal is None else self._parsed()

    def sparse_vectors(self, width: int) -> Any:
        if is_spark_vector(self.array.type):
            return vector_rows(self.array, width, self._refusal)
        return sp.csr_array(self.vectors(width))

    def vectors(self, width: int) -> Array:
        import pyarrow.compute as pc

        array = plain_array(self.array)
        if array.null_count == len(array):
            return np.full((len(array), width), np.nan)
        if is_spark_vector(array.type):
            return np.asarray(self.sparse_vectors(width).toarray())
        lengths = np.asarray(pc.list_value_length(array).fill_null(width))
        if (lengths != width).any():
            raise self._uneven(lengths, width)
        values = _as_numbers(array.flatten()).reshape(-1, width)
        if not array.null_count:
            return values
        filled = np.full((len(array), width), np.nan)
        filled[np.asarray(array.is_valid())] = values
        return filled

    def distinct(self) -> tuple[list[Any], Array]:
        """The different values, with None for a missing one, and each row's place among them."""
        import pyarrow as pa

        try:
            return self._distinct()
        except (pa.ArrowException, OverflowError, ValueError) as error:
            raise InputError(
                f"Column {self.field.name!r} of {self.source} has values that cannot be levels or "
                f"labels ({error}). Turn them into text, or leave it out with drop= (--drop)."
            ) from None

    def _distinct(self) -> tuple[list[Any], Array]:
        import pyarrow as pa

        array = plain_array(self.array)
        if pa.types.is_decimal(array.type):  # some of whose widths Arrow cannot encode
            words, places = factorize(array.cast(pa.string()).to_numpy(zero_copy_only=False))
            return [word and self._tidy(Decimal(word), None) for word in words], places
        if pa.types.is_null(array.type):
            return [None], np.zeros(len(array), np.intp)
        if array.type == pa.float16():
            array = array.cast(pa.float32())
        coded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
        indices = np.asarray(coded.indices.cast(pa.int64()).fill_null(len(coded.dictionary)))
        is_used = np.bincount(indices) > 0
        used, places = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[indices]
        is_present = used < len(coded.dictionary)
        present, kind = coded.dictionary.take(used[is_present]), coded.dictionary.type
        is_text = kind == pa.string()  # which NumPy lists much sooner than older PyArrow does
        values = present.to_numpy(zero_copy_only=False).tolist() if is_text else present.to_pylist()
        if not pa.types.is_integer(kind):
            values = [self._tidy(value, kind) for value in values]
        return values + [None] * (not is_present.all()), places

    def categories(self) -> list[Any]:
        """In the order that the table gives them, if it has one."""
        if (known := getattr(plain_array(self.array), "dictionary", None)) is None:
            return []
        return [self._tidy(value, known.type) for value in known.to_pylist()]

    def labels(self) -> Array:
        """Class labels or numbers, as they were given."""
        array = plain_array(self.array)
        if self.decimal is None and is_number(array.type):
            is_exact = not array.null_count and "decimal" not in str(array.type)
            if is_exact:
                return np.asarray(array.to_numpy(zero_copy_only=False))
            if not (np.abs(numbers := self.numbers()) >= LONG).any():
                return numbers
        values, places = self.distinct()
        if self.decimal is not None:
            values = [None if is_unlabelled(value) else value for value in values]
        return np.asarray(np.fromiter(values, object, len(values))[places])

    def _tidy(self, value: Any, kind: Any) -> Any:
        """One Python value for what different formats store differently."""
        if isinstance(value, str):
            if self.decimal is None:
                return value
            return _QUOTED.sub(r"\1", value.strip()) if '"' in value else value.strip()
        if isinstance(value, bytes):
            return value.decode(errors="backslashreplace")
        if isinstance(value, Decimal):
            return float(value) if is_missing(value) or abs(value) < LONG else exact_number(value)
        if (
            isinstance(value, datetime.datetime)
            and not value.tzinfo
            and value.time() == datetime.time()
        ):
            return value.date()
        return float(str(np.float32(value))) if kind == "float32" and value is not None else value

    def _parsed(self) -> Array:
        import pyarrow as pa
        import pyarrow.compute as pc

        plain, mark = self.array, self.decimal or None
        if mark == ",":  # a point would be a thousands separator, so it must not parse as it is
            plain = pc.replace_substring(pc.replace_substring(plain, ".", "!"), ",", ".")
        for prepare in (lambda text: text, pc.utf8_trim_whitespace):
            try:
                return _as_numbers(prepare(plain).cast(pa.float64()))
            except pa.ArrowInvalid:
                pass
        words, places = self.distinct()
        values = [parse(word or "", mark) for word in words]
        if None in values:
            row = int(np.argmax(np.array([value is None for value in values])[places]))
            raise self._refusal(
                row,
                repr(words[places[row]][:40]),
                f"which is not a number with {mark or '.'!r} for its "
                "decimal mark. Correct it, or use --decimal, --one-hot-column or --drop.",
            )
        return np.asarray(np.array(values, np.float64)[places])

    def _uneven(self, lengths: Array, width: int) -> InputError:
        row = int(np.argmax(lengths != width))
        return self._refusal(
            row,
            f"a list of {lengths[row]} values",
            f"where earlier rows have {width}. "
            "Lists are features only if all are equally long: pad them, or use drop= (--drop).",
        )

    def _refusal(self, row: int, what: str, why: str) -> InputError:
        return InputError(
            f"Column {self.field.name!r} of {self.source} holds {what} at row "
            f"{self.first_row + row} (counting from 0 below the header), {why}"
        )


def _as_numbers(array: Any) -> Array:
    import pyarrow as pa

    if pa.types.is_decimal(array.type):  # Arrow's own cast is not correctly rounded
        array = array.cast(pa.string())
    elif not is_number(array.type):  # its piece has no values in this column
        return np.full(len(array), np.nan)
    if array.type not in (pa.float32(), pa.float64()):
        array = array.cast(pa.float64(), safe=False)
    return np.asarray(array.to_numpy(zero_copy_only=False))
