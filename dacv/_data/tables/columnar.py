"""Parquet and Feather files, and Arrow data that is spooled so that it can be read twice."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dacv._data.options import ReadOptions
from dacv._data.tables import pieces
from dacv._data.tables.pandas_notes import describe
from dacv._data.tables.pieces import Piece
from dacv._errors import DacvWarning, InputError, require
from dacv._storage.locations import Location

_PART_BYTES = 2**27


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    import pyarrow as pa

    try:
        # Arrow's own files are read without the GIL.
        with (
            pa.OSFile(location.url)
            if location.is_local and location.is_file()
            else location.open() as file
        ):
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{location} is truncated or corrupt ({location.explain(error)})."
        ) from None


class _ParquetFile(Piece):
    def __init__(self, location: Location) -> None:
        import pyarrow.parquet as pq

        self._location, self.description = location, str(location)
        with _opened(location) as file:
            parquet = pq.ParquetFile(file, coerce_int96_timestamp_unit="us")
            describe(self, parquet.schema_arrow)
            leaves = map(parquet.schema.column, range(parquet.metadata.num_columns))
            self._int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
            self.n_rows, first = (
                parquet.metadata.num_rows,
                parquet.metadata.num_row_groups and parquet.metadata.row_group(0),
            )
            values = first and sum(first.column(i).num_values for i in range(first.num_columns))
            self._row_values = max(
                values // max(first.num_rows, 1) if first else 0, len(self.fields), 1
            )
            groups = map(parquet.metadata.row_group, range(parquet.metadata.num_row_groups))
            #: The rows and the bytes of its row groups, by their numbers.
            self._groups = {i: (g.num_rows, g.total_byte_size) for i, g in enumerate(groups)}

    def divided(self) -> list[Piece]:
        parts: list[Piece] = []
        groups, row, size = {}, 0, 0
        for number, (rows, weight) in self._groups.items():
            groups[number], size = (rows, weight), size + weight
            if size >= _PART_BYTES or number == len(self._groups) - 1:
                part = copy.copy(self)
                part.n_rows = sum(rows for rows, _ in groups.values())
                part._groups, part.first_row, part.size = groups, row, size
                parts += [part] if part.n_rows else []
                groups, row, size = {}, row + part.n_rows, 0
        return parts

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        """Spark's INT96 times hold any year to the nanosecond, and Arrow only one or the other."""
        stamps = [position for position in positions if self.fields[position].name in self._int96]
        if not stamps:
            yield from self._read(positions, "us")
            return
        import pyarrow as pa

        fine, held = self._read(stamps, "ns"), [pa.array([], pa.int64())] * len(stamps)
        for arrays in self._read(positions, "us"):
            while len(held[0]) < (height := len(arrays[0])):  # the batches may be cut differently
                more = (array.cast(pa.int64()) for array in next(fine))
                held = list(map(pa.concat_arrays, zip(held, more, strict=True)))
            for position, nanoseconds in zip(stamps, held, strict=True):
                at = positions.index(position)
                arrays[at] = _finest(arrays[at], nanoseconds[:height])
            held = [nanoseconds[height:] for nanoseconds in held]
            yield arrays

    def _read(self, positions: list[int], unit: str) -> Iterator[list[Any]]:
        import pyarrow.parquet as pq

        names = [field.name for field in self.fields]
        # Names that repeat, or that hold a dot, cannot be asked for.
        by_name = len(set(names)) == len(names) and not any("." in name for name in names)
        height = max(1, pieces.BATCH_BYTES // (8 * self._row_values))
        with _opened(self._location) as file:
            parquet = pq.ParquetFile(
                file, buffer_size=2**16, pre_buffer=False, coerce_int96_timestamp_unit=unit
            )
            wanted = [names[position] for position in positions] if by_name else None
            for batch in parquet.iter_batches(height, list(self._groups), columns=wanted):
                yield [batch.column(key) for key in wanted or positions]


def _finest(times: Any, nanoseconds: Any) -> Any:
    """In nanoseconds if some need them, and none has wrapped around in them."""
    import pyarrow as pa

    whole, rest = np.divmod(np.asarray(nanoseconds.fill_null(0)), 1000)
    if rest.any() and (whole == np.asarray(times.cast(pa.int64()).fill_null(0))).all():
        return nanoseconds.cast(pa.timestamp("ns", times.type.tz))
    return times


class _IpcFile(Piece):
    def __init__(self, location: Location, description: str | None = None) -> None:
        self._location, self.description = location, description or str(location)
        with _opened(location) as file:
            describe(self, self._batches(file)[0])

    @staticmethod
    def _batches(file: Any) -> tuple[Any, Iterable[Any]]:
        import pyarrow as pa
        import pyarrow.feather

        magic = file.read(4)
        file.seek(0)
        if magic == b"FEA1":  # the first version, which can only be read whole
            table = pyarrow.feather.read_table(file)
            return table.schema, table.to_batches()
        if magic != b"ARRO":
            stream = pa.ipc.open_stream(file)
            return stream.schema, stream
        reader = pa.ipc.open_file(file)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        with _opened(self._location) as file:
            for batch in self._batches(file)[1]:
                yield from pieces.HeldPiece("", [], batch.columns).read(positions)


def open_parquet(
    location: Location, options: ReadOptions, warnings: list[DacvWarning]
) -> Piece | None:
    require("pyarrow", "tables", "Reading Parquet")
    piece = _ParquetFile(location)
    return piece if piece.n_rows else None


def open_feather(location: Location, options: ReadOptions, warnings: list[DacvWarning]) -> Piece:
    require("pyarrow", "tables", "Reading Feather")
    return _IpcFile(location)


def spooled(schema: Any, batches: Iterable[Any], path: Path, description: str) -> Piece:
    import pyarrow as pa

    with pa.ipc.new_stream(str(path), schema) as writer:
        for batch in batches:
            writer.write(batch)
    return _IpcFile(Location(str(path)), description)


@dataclass
class ScannedPiece(Piece):
    """An Arrow dataset, whose scans keep the order of its rows."""

    description: str
    scan: Callable[..., Any]

    def read(self, positions: list[int]) -> Iterator[list[Any]]:
        import pyarrow as pa

        names = [self.fields[position].name for position in positions]
        try:
            for batch in self.scan(
                columns=names, batch_size=2**14, batch_readahead=2, fragment_readahead=1
            ):
                yield from pieces.HeldPiece("", [], batch.columns).read(list(range(len(names))))
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{self.description} cannot be read ({error}). Check its files."
            ) from None
