"""What pandas notes in an Arrow schema: its index, and which columns are text or categories."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dacv._data.tables.pieces import CATEGORICAL, UNNAMED_INDEX, Piece

_TEXT_TYPES = re.compile(r"(str|(large_)?string(_view)?|dictionary)\b.*")


def _simplified(name: str) -> str:
    return re.sub(r"\W", "_", name).casefold()


def describe(piece: Piece, schema: Any) -> Piece:
    """Give a piece the fields of its schema, and all that pandas noted about them."""
    notes, stored = schema.pandas_metadata or {}, set(schema.names)
    noted = {str(c.get("field_name", c.get("name"))): c for c in notes.get("columns", [])}
    # Writers for Spark and Hive change the names of the fields, and not those in the notes.
    renamed = {_simplified(name): name for name in schema.names if name not in noted}

    def as_stored(name: str) -> str:
        return name if name in stored else renamed.get(_simplified(name), name)

    # Parquet gives back only categories of text as such.
    categorical = {as_stored(k) for k, c in noted.items() if c.get("pandas_type") == "categorical"}
    piece.fields = [
        field.with_metadata({CATEGORICAL: ""}) if field.name in categorical else field
        for field in schema
    ]
    piece.labels = frozenset(categorical).union(
        as_stored(name)
        for name, c in noted.items()
        if c.get("pandas_type") == "unicode" or _TEXT_TYPES.fullmatch(str(c.get("numpy_type")))
    )
    levels = notes.get("index_columns", [])
    piece.index = (
        *(as_stored(level) for level in levels if isinstance(level, str)),
        *filter(UNNAMED_INDEX.fullmatch, schema.names),
    )
    for level in levels:
        is_named = isinstance(level, dict) and level.get("name") is not None
        if is_named and level.get("kind") == "range" and str(level["name"]) not in stored:
            values = range(level["start"], level["stop"], level["step"])
            piece.noted_range = str(level["name"]), values
    return piece


class _Ranged(Piece):
    """A piece, with the index that was noted only as a range."""

    def __init__(self, piece: Piece, name: str, values: range) -> None:
        import pyarrow as pa

        self._piece, self._values = piece, values
        self.description, self.labels, self.size = piece.description, piece.labels, piece.size
        self.fields, self.index = [*piece.fields, pa.field(name, pa.int64())], (name,)
        self.n_rows, self.first_row = len(values), piece.first_row

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        import pyarrow as pa

        own, row = [p for p in positions if p < len(self._piece.fields)] or [0], 0
        for arrays in self._piece.read(own):
            values = self._values[row : (row := row + len(arrays[0]))]
            index = pa.array(np.arange(values.start, values.stop, values.step, dtype=np.int64))
            found = dict(zip(own, arrays, strict=True))
            yield [found.get(position, index) for position in positions]


def with_noted_range(parts: list[Piece]) -> list[Piece]:
    """For the parts of one table, in order. A note outlives the rows that it was made for."""
    if len(notes := {part.noted_range for part in parts}) != 1 or not (note := notes.pop()):
        return parts
    (name, values), counts = note, [part.count_rows() for part in parts]
    if sum(counts) != len(values):
        return parts
    edges = np.cumsum([0, *counts]).tolist()
    return [_Ranged(part, name, values[edges[i] : edges[i + 1]]) for i, part in enumerate(parts)]
