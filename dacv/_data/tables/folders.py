"""One file, or the files of a folder or a pattern, as one table."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from dacv._data.files.formats import detect_file
from dacv._data.files.listing import Member
from dacv._data.options import ReadOptions
from dacv._data.tables import columnar, delimited, excel
from dacv._data.tables.numbers import could_be_number
from dacv._data.tables.pandas_notes import with_noted_range
from dacv._data.tables.pieces import SPELLED, Piece, Table, spelled_field
from dacv._data.workers import Hire, Workers
from dacv._errors import DacvWarning, InputError

#: Each gives None for a file that has no rows.
READERS: dict[str, Callable[..., Piece | None]] = {
    "csv": delimited.open_delimited,
    "parquet": columnar.open_parquet,
    "feather": columnar.open_feather,
    "xlsx": excel.open_sheet,
}
_BINARY = ("parquet", "feather")


class _Partitioned(Piece):
    """A file, with the columns that its folders' names give."""

    def __init__(self, file: Piece, fields: list[Any], values: list[str | None]) -> None:
        self._file, self._values = file, values
        self.description, self.fields, self.index = (
            file.description,
            file.fields + fields,
            file.index,
        )
        self.n_rows, self.first_row, self.size = file.n_rows, file.first_row, file.size

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        own = [p for p in positions if p < len(self._file.fields)] or [0]
        for arrays in self._file.read(own):
            found = dict(zip(own, arrays, strict=True))
            yield [found[p] if p in found else self._constant(p, len(arrays[0])) for p in positions]
        self.warnings = self._file.warnings

    def spells_numbers(self, position: int) -> bool | None:
        is_own = position < len(self._file.fields)
        return self._file.spells_numbers(position) if is_own else super().spells_numbers(position)

    def sample(self, position: int) -> Any:
        is_own = position < len(self._file.fields)
        return self._file.sample(position) if is_own else self._constant(position, 1)

    def _constant(self, position: int, length: int) -> Any:
        import pyarrow as pa

        return pa.repeat(
            pa.scalar(self._values[position - len(self._file.fields)], pa.string()), length
        )


def table_of_files(
    description: str, members: list[Member], options: ReadOptions, hire: Hire
) -> Table:
    warnings: list[DacvWarning] = []
    workers = hire(sum(member.size or 0 for member in members)) if len(members) > 1 else Workers()
    detect = partial(_format_of, len(members) == 1, options)
    # A file that a worker cannot open must not pass for one of another format.
    formats = [
        detect(member) if name == "unknown" and workers.threads else name
        for member, name in zip(members, workers.map("tell formats", detect, members), strict=True)
    ]
    # Beside columnar files, text is someone's notes or summary.
    wanted = _BINARY if any(name in _BINARY for name in formats) else tuple(READERS)
    if others := [
        m.location for m, name in zip(members, formats, strict=True) if name not in wanted
    ]:
        if len(others) == len(members):
            raise InputError(f"{description} holds no tables, nor a Zarr store. Name one file.")
        warnings.append(
            DacvWarning(
                f"{others[0]}{f' and {len(others) - 1:,} more' * (len(others) > 1)} "
                "is not in the format of the other files, and was left out. "
                "If it is data, convert it."
            )
        )
    if options.sheet is not None and "xlsx" not in formats:
        raise InputError(f"{description} is not a workbook, so it has no sheets. Leave out sheet.")
    if "xlsx" in formats:  # its rows are copied to the disk of whoever opens it
        workers = Workers()
    chosen = [(m, name) for m, name in zip(members, formats, strict=True) if name in wanted]
    opened = workers.map("open files", partial(_open, options), chosen)
    files = []
    for (member, _), (pieces, found) in zip(chosen, opened, strict=True):
        files += [(piece, member.partitions) for piece in pieces]
        warnings += found
    if not files:
        raise InputError(f"{description} has no rows of data. Check how it was written.")
    _share_decimal_mark([piece for piece, _ in files])
    if len(chosen) > 1 and not any(partitions for _, partitions in files):
        # Files that were cut from one table each have the note of the whole.
        files = [(piece, {}) for piece in with_noted_range([piece for piece, _ in files])]
    if len(members) == 1 < len(files):
        workers = hire(sum(piece.size for piece, _ in files))
    return Table(description, _with_partitions(files), warnings, workers=workers)


def _open(options: ReadOptions, file: tuple[Member, str]) -> tuple[list[Piece], list[DacvWarning]]:
    (member, name), warnings = file, list[DacvWarning]()
    if not (piece := READERS[name](member.location, options, warnings)):
        return [], warnings
    piece.size = member.size or piece.size
    return with_noted_range(piece.divided()), warnings


def _share_decimal_mark(files: list[Piece]) -> None:
    """Alone, a file of numbers such as 1.234 would be read as plain, whatever the others prove."""
    marks = {
        (piece.fields[0].metadata or {}).get(SPELLED): piece for piece in files if piece.fields
    }
    if b"," not in marks:
        return
    if b"." in marks:
        raise InputError(
            f"{marks[b','].description} has decimal commas, and {marks[b'.'].description} has "
            "points. Write them alike."
        )
    for piece in files:
        piece.fields = [spelled_field(field.name, ",") for field in piece.fields]


def _format_of(is_alone: bool, options: ReadOptions, member: Member) -> str:
    if (
        not is_alone
        and options.format is None
        and member.location.url.endswith((".parquet", ".pq"))
    ):
        return "parquet"  # which spares a request for each file, and makes damage an error
    try:
        return detect_file(member.location, options)
    except InputError:
        if is_alone or ".csv" in member.location.url.lower().rpartition("/")[2]:
            raise
        return "unknown"


def _with_partitions(files: list[tuple[Piece, dict[str, str | None]]]) -> list[Piece]:
    import pyarrow as pa

    words = {k for _, given in files for k, v in given.items() if v and not could_be_number(v)}
    words |= {name for piece, _ in files for name in piece.labels}
    pieces = []
    for piece, partitions in files:
        stored = {
            field.name for field in piece.fields
        }  # some writers keep the column in the file too
        keys = [key for key in partitions if key not in stored]
        fields = [pa.field(k, pa.string()) if k in words else spelled_field(k, ".") for k in keys]
        pieces.append(_Partitioned(piece, fields, [partitions[k] for k in keys]) if keys else piece)
    return pieces
