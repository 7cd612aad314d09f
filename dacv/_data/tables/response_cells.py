"""A text table's response, whose cells may be amounts or the codes of classes."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from dacv._data.forms import objects
from dacv._data.labels import FEW_LABELS, MOST_LABELS, could_be_classes
from dacv._data.meanings import INTEGER, MARKERS, is_blank, is_unlabelled, numeral, respellings
from dacv._data.tables.cells import Cells
from dacv._data.tables.numbers import are_numbers
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array


def integers(cells: Cells) -> Array | None:
    """None unless each cell is one, and would be spelled so again."""
    import pyarrow as pa
    import pyarrow.compute as pc

    array = cells.array
    for some in (array[:1], array):
        if array.null_count or not pc.all(pc.match_substring_regex(some, f"^{INTEGER}$")).as_py():
            return None
    with suppress(pa.ArrowInvalid):  # too long
        return np.asarray(array.cast(pa.int64()))
    return None


def read_response(cells: Cells) -> tuple[Array, Array | None]:
    """Of a column that begins with numbers: its values, and how they were written if that matters.

    Only the whole column can tell amounts from codes, so that is left until it is stored.
    """
    import pyarrow.compute as pc

    if (whole := integers(cells)) is not None:
        return whole, None
    count = pc.count_distinct(cells.array[: 4 * MOST_LABELS]).as_py()
    if count > MOST_LABELS:
        return cells.numbers(), None
    try:
        return cells.numbers(), as_written(cells)
    except InputError:
        if not could_be_classes(count, len(cells.array)):
            raise
    return as_classes(cells, among_numbers=True), as_written(cells)


def read_classes(cells: Cells, known: Collection[str]) -> Array:
    """Of rows for a fitted model. Plain integers are numbers, which find 042 if it is alone."""
    if (whole := integers(cells)) is not None:
        return whole
    return as_classes(cells, bool(are_numbers(known)) and not any(map(is_blank, known)))


def as_classes(cells: Cells, among_numbers: bool) -> Array:
    """Text, with None where it is missing."""
    words, places = _words(cells)
    is_absent = is_blank if among_numbers else is_unlabelled
    return np.asarray(objects([None if is_absent(word) else word for word in words])[places])


def as_written(cells: Cells) -> Array:
    words, places = _words(cells)
    return np.asarray(objects(words)[places])


def _words(cells: Cells) -> tuple[list[str], Array]:
    """With a point for a decimal comma."""
    words, places = cells.distinct()
    if cells.decimal == ",":
        words = [(w and (numeral(w, ",") if "," in w or "." in w else w)) or w for w in words]
    return [word or "" for word in words], places


def doubt_of_spellings(name: str, written: Array) -> list[DacvWarning]:
    """Among a few labels, 1E2 may be a code and not 100."""
    if len(set(written[: 50 * FEW_LABELS].tolist())) > FEW_LABELS:
        return []
    numerals = [word for word in set(written.tolist()) if numeral(word, ".")]
    return [
        DacvWarning(
            f"In column {name!r}, {word!r} and {own!r} are taken as one value. If they are "
            "different labels, pass a data frame or a Parquet file that holds them as text."
        )
        for word, own in respellings(numerals).items()
        if _unpadded(word) != _unpadded(own)
    ][:1]


def _unpadded(word: str) -> str:
    text = word.casefold().lstrip("+-")  # equal numbers differ in sign only as 0 and -0 do
    return text.rstrip("0").rstrip(".") if "." in text else text


def doubt_of_markers(cells: Cells) -> list[DacvWarning]:
    """Among words, NA may be Namibia."""
    import pyarrow as pa
    import pyarrow.compute as pc

    is_marker = pc.is_in(pc.utf8_trim_whitespace(cells.array), pa.array(MARKERS))
    return [
        DacvWarning(
            f"In column {cells.field.name!r}, {word!r} is taken as a missing value. If it is a "
            "label, spell it otherwise, or pass a data frame or a Parquet file that holds it as "
            "text."
        )
        for word in sorted({w.strip() for w in cells.array.filter(is_marker).unique().to_pylist()})
    ]
