"""The one place that decides what a column is, whatever the table came from."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from dacv._data.meanings import TRUTH
from dacv._data.names import plain
from dacv._data.tables.numbers import telling_value
from dacv._data.tables.pieces import CATEGORICAL, SPELLED, Piece, Table
from dacv._data.tables.spark_vectors import is_spark_vector
from dacv._errors import InputError

#: Arrow's own extension types whose storage means what they do.
_PLAIN_EXTENSIONS = ("arrow.fixed_shape_tensor", "arrow.bool8", "arrow.json")


class Kind(Enum):
    """The values complete the phrase "holds ..."."""

    NOTHING = "nothing"
    NUMBER = "numbers"
    VECTOR = "lists of numbers"
    TEXT = "text"
    CATEGORY = "categories"
    TIME = "dates, times or durations"
    NESTED = "nested values"

    @property
    def is_encodable(self) -> bool:
        return self in (Kind.TEXT, Kind.CATEGORY, Kind.TIME)


def stored_type(kind: Any) -> Any:
    """Without an extension or run-end wrapping."""
    import pyarrow as pa

    if isinstance(kind, pa.BaseExtensionType):
        return kind.storage_type
    return kind.value_type if pa.types.is_run_end_encoded(kind) else kind


def plain_array(array: Any) -> Any:
    """Likewise, and without views, for which Arrow lacks many functions."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if getattr(array.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        labels = array.to_pandas().astype(str).tolist()
        return pa.array(labels, pa.string(), mask=array.is_null().to_numpy(zero_copy_only=False))
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    if pa.types.is_run_end_encoded(array.type):
        return pc.run_end_decode(array)
    if pa.types.is_dictionary(array.type):
        return pa.DictionaryArray.from_arrays(
            array.indices, plain_array(array.dictionary), safe=False
        )
    if pa.types.is_string_view(array.type):
        return _unviewed(array, pa.large_string())
    return _unviewed(array, pa.large_binary()) if pa.types.is_binary_view(array.type) else array


def _unviewed(array: Any, kind: Any) -> Any:
    import pyarrow as pa

    try:
        return array.cast(kind)
    except pa.ArrowNotImplementedError:  # older PyArrow cannot cast views
        return pa.array(array.to_pylist(), kind)


def is_number(kind: Any) -> bool:
    from pyarrow import types

    return any(
        test(kind)
        for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    )


def is_list(kind: Any) -> bool:
    return "list" in str(kind).partition("<")[0]


def _kind_of(piece: Piece, position: int) -> Kind:
    from pyarrow import types

    column = piece.fields[position]
    marks, kind = column.metadata or {}, stored_type(column.type)
    if SPELLED in marks:
        return {None: Kind.NOTHING, True: Kind.NUMBER, False: Kind.TEXT}[
            piece.spells_numbers(position)
        ]
    extension = getattr(
        column.type, "extension_name", marks.get(b"ARROW:extension:name", b"").decode()
    )
    if extension and extension not in _PLAIN_EXTENSIONS:  # such as a period, stored as a count
        return Kind.CATEGORY if extension.startswith(("arrow.uuid", "pandas.")) else Kind.NESTED
    if types.is_dictionary(kind) or (CATEGORICAL in marks and not is_number(kind)):
        return Kind.CATEGORY
    if is_number(kind):
        return Kind.NUMBER
    if types.is_null(kind):
        return Kind.NOTHING
    if is_spark_vector(kind):
        return Kind.VECTOR
    if is_list(kind):
        return (
            Kind.VECTOR
            if is_number(kind.value_type)
            else Kind.NOTHING
            if types.is_null(kind.value_type)
            else Kind.NESTED
        )
    return (
        Kind.NESTED
        if types.is_nested(kind)
        else Kind.TIME
        if types.is_temporal(kind)
        else Kind.TEXT
    )


@dataclass
class Column:
    """One column across all the pieces of a table."""

    name: str
    kind: Kind = Kind.NOTHING
    is_float32: bool = True
    is_index: bool = False
    #: Whether pandas noted it as categories, which Parquet may then have stored as numbers.
    was_categorical: bool = False
    #: Whether every piece has it as text that was never typed.
    is_spelled: bool = True
    #: Its position in each piece that has it, by the piece's number.
    places: dict[int, int] = field(default_factory=dict)
    #: The pieces that show its kind, with its position there; and what another said against that.
    witnesses: list[tuple[Piece, int]] = field(default_factory=list)
    conflict: str | None = None

    @property
    def is_encodable(self) -> bool:
        return self.kind.is_encodable or (self.kind is Kind.NUMBER and self.was_categorical)

    @property
    def is_boolean(self) -> bool:
        return self.kind is Kind.NUMBER and plain(str(self.example())) in TRUTH

    def meet(self, number: int, piece: Piece, position: int) -> None:
        self.places[number], kind = position, _kind_of(piece, position)
        self.is_spelled &= SPELLED in (piece.fields[position].metadata or {})
        if kind is Kind.NOTHING:
            return
        if (
            self.witnesses
            and kind is not self.kind
            and not (kind.is_encodable and self.kind.is_encodable)
        ):
            # A writer gives any type to a column that has no values.
            if piece.sample(position) is None:
                return
            if self.example() is not None:
                self.conflict = self.conflict or (
                    f"Column {self.name!r} holds {self.kind.value} in "
                    f"{self.witnesses[0][0].description}, and {kind.value} in {piece.description}."
                )
                return
            self.witnesses = []
        stored = stored_type(piece.fields[position].type)
        self.is_float32 &= (stored.value_type if is_list(stored) else stored) == "float32"
        self.kind = self.kind if self.witnesses else kind
        self.witnesses.append((piece, position))

    def example(self) -> Any:
        """A value that shows its kind, or None if it has no values."""
        samples = (piece.sample(position) for piece, position in self.witnesses)
        if (sample := next((s for s in samples if s is not None), None)) is None:
            return None
        try:
            values = plain_array(sample).drop_null()[:200].to_pylist()
        except (OverflowError, ValueError):
            return str(sample.type)
        return telling_value(values)

    def require_everywhere(self, table: Table) -> None:
        for number, piece in enumerate(table.pieces):
            if number not in self.places:
                raise InputError(
                    f"Column {self.name!r} is in {table.pieces[min(self.places)].description} and "
                    f"not in {piece.description}. Add it there, or leave it out with "
                    "drop= (--drop)."
                )


def columns_of(table: Table) -> list[Column]:
    """Those of all the pieces, matched by name, in the order in which they first appear."""
    columns: list[Column] = []
    alike: dict[str, list[Column]] = {}
    for number, piece in enumerate(table.pieces):
        spellings = {entry.name for entry in piece.fields}
        for position, entry in enumerate(piece.fields):
            # The same name; or else one that differs in letter case or spaces, and is not here too.
            known = alike.setdefault(plain(entry.name), [])
            free = (c for c in known if number not in c.places)
            column = next(
                (c for c in free if c.name == entry.name or c.name not in spellings), None
            )
            if column is None:
                known.append(column := Column(entry.name))
                columns.append(column)
            column.is_index |= entry.name in piece.index
            column.was_categorical |= CATEGORICAL in (entry.metadata or {})
            column.meet(number, piece, position)
    return columns
