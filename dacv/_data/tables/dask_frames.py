"""Dask data frames: read where they are if that gives the same rows each time, else spooled."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import dask.base
import numpy as np
from dask.delayed import delayed

from dacv._data.arrays.id_sources import RowIds
from dacv._data.arrays.lazy import DaskSource
from dacv._data.batches import Batch, Stream
from dacv._data.dataset import Dataset, Partitions
from dacv._data.libraries import is_dask_frame
from dacv._data.names import match_name
from dacv._data.options import ROW_ID, Names, ReadOptions
from dacv._data.row_ids import name_of_levels
from dacv._data.scratch import Scratch
from dacv._data.sources import Source
from dacv._data.tables.columnar import spooled
from dacv._data.tables.kinds import is_number
from dacv._data.tables.layout import Layout
from dacv._data.tables.pandas_frames import DESCRIPTION, pandas_piece, with_named_index
from dacv._data.tables.pandas_labels import pandas_ids
from dacv._data.tables.parts import holdouts_among
from dacv._data.tables.pieces import HeldPiece, Piece, Table, whole
from dacv._data.tables.reading import joined, plan_table, read_table
from dacv._errors import DacvWarning, InputError, require

#: Dask's operations that give the same rows in the same order, and run none of the user's code.
_REPEATABLE = {
    *("FromPandas", "ReadParquet", "ArrowStringConversion", "Projection", "Drop", "ToFrame"),
    *("Filter", "DropnaFrame", "IsNa", "NotNull", "Isin", "RenameFrame", "RenameSeries"),
    *("Assign", "Binop", "Unaryop", "AsType", "Fillna", "ResetIndex", "Repartition"),
}
_REORDERING = re.compile("Shuffle|RearrangeByColumn|Merge|Join|SortValues|SetIndex")


def is_repeatable(frame: Any) -> bool:
    return all(
        _REPEATABLE.intersection(c.__name__ for c in type(e).__mro__) for e in frame.expr.walk()
    )


def _is_reordered(frame: Any) -> bool:
    return any(_REORDERING.search(type(e).__name__) for e in frame.expr.walk())


def with_inputs(
    frame: Any, options: ReadOptions, warnings: list[DacvWarning]
) -> tuple[Any, ReadOptions]:
    """Series that come from the frame join it as columns, so that one evaluation gives them all."""
    import dask.dataframe as dd

    def is_related(value: Any) -> bool:
        ours = {e._name for e in frame.expr.walk() if e.ndim}
        return is_dask_frame(value) and any(e._name in ours for e in value.expr.walk())

    related = {role: value for role, value in options.per_row.items() if is_related(value)}
    apart = [
        k
        for k, v in options.per_row.items()
        if k not in related and not isinstance(v, str | Names | None)
    ]
    # An array that was made from the frame is another evaluation of it.
    is_lazy = any(map(dask.base.is_dask_collection, map(options.per_row.get, apart)))
    if apart and (_is_reordered(frame) or (is_lazy and not is_repeatable(frame))):
        warnings.append(
            DacvWarning(
                "X is a Dask frame that may give its rows in any order, so they may not be in "
                f"the order of {apart[0]}. Make that a column of the frame, and pass its name."
            )
        )
    if not related or all(map(is_repeatable, [frame, *related.values()])):
        return frame, options
    names: dict[str, str | Names] = {role: f"({role})" for role in related}
    attached = {f"({role})": value for role, value in related.items()}
    y = related.get("y")
    if y is not None and y.ndim == 2 and len(y.columns) > 1:
        names["y"] = Names(map(str, y.columns))
        if shared := set(names["y"]).intersection(map(str, frame.columns)):
            raise InputError(f"The response {min(shared)!r} is also a column of X. Drop it from X.")
        del attached["(y)"]
        attached |= {str(name): y[name] for name in y.columns}
    for name, value in attached.items():
        if value.npartitions != frame.npartitions or (value.ndim == 2 and len(value.columns) != 1):
            raise InputError(
                f"{name.strip('()')} comes from the same Dask frame as X, and is not one column "
                "in step with it. Make it a column of the frame, and pass its name."
            )
    attach = partial(_attach, list(attached))
    meta = attach(frame._meta, *(value._meta for value in attached.values()))
    joint = dd.map_partitions(
        attach, frame, *attached.values(), meta=meta, align_dataframes=False, enforce_metadata=False
    )
    row_id = names.get(ROW_ID, options.row_id)
    return joint, replace(options, per_row=options.per_row | names, row_id=row_id)


def _attach(names: list[str], frame: Any, *columns: Any) -> Any:
    frame = frame.copy(deep=False)
    for name, column in zip(names, columns, strict=True):
        if not getattr(column, "index", column).equals(frame.index):
            raise InputError(
                f"The rows of {name.strip('()')} are not those of X, in the same order. Make it a "
                "column of the frame, and pass its name."
            )
        frame[name] = (column.iloc[:, 0] if column.ndim == 2 else column).array
    return frame


def _with_objects(frame: Any) -> Any:
    """`from_pandas` turns objects, decimals and lists among them, into text. This undoes that."""
    expr = frame.expr
    if any(type(e).__name__ not in ("FromPandas", "Projection", "Drop") for e in expr.walk()):
        return frame  # other operations were written for the text
    for source in [e for e in expr.walk() if getattr(e, "pyarrow_strings_enabled", False)]:
        expr = expr.substitute(
            source, source.substitute_parameters({"pyarrow_strings_enabled": False})
        )
    return type(frame)(expr)


def _index_column(frame: Any) -> str | None:
    """A name for the index, if it is worth keeping. Plain integers may start again in each part."""
    index = frame._meta.index
    name = name_of_levels(list(index.names))
    if name is None and index.dtype.kind in "iu":
        return None
    return "__index_level_0__" if name is None else name


def _piece(options: ReadOptions, index: str | None, partition: Any, number: int) -> HeldPiece:
    import pyarrow as pa

    frame = with_named_index(partition, options)
    piece = pandas_piece(frame, f"partition {number} of the data frame", options)
    if index is None or match_name(index, map(str, frame.columns)):
        return piece
    ids = pa.array(pandas_ids(partition.index))
    fields = [*piece.fields, pa.field(index, ids.type)]
    return HeldPiece(piece.description, fields, [*piece.arrays, ids], (index,))


def read_dask_frame(frame: Any, options: ReadOptions) -> Dataset | Stream:
    require("pyarrow", "tables", "A Dask data frame")
    frame = _with_objects(frame)
    options = options.recalling(
        lambda name: name in frame._meta.index.names or match_name(name, map(str, frame.columns))
    )
    names = {
        role: value for role, value in options.per_row.items() if isinstance(value, str | Names)
    }
    sent = replace(options, per_row=names, row_id=names.get(ROW_ID, False), storage_options=None)
    make = partial(_piece, sent, _index_column(frame) if options.keeps_labels else None)
    pieces = [delayed(make)(part, number) for number, part in enumerate(frame.to_delayed())]
    if not is_repeatable(frame):
        scratch = Scratch()
        written = list(_evaluate_once(pieces, Path(scratch.name)))
        files = [piece for piece in written if piece]
        table = Table(DESCRIPTION, files or [pandas_piece(frame._meta)], scratch=scratch)
        heights = tuple((piece and piece.n_rows) or 0 for piece in written)
        partitions = Partitions(heights, _is_reordered(frame))
        return replace(read_table(table, options), partitions=partitions)

    named = options.model.encoded if options.model else options.one_hot_columns
    digest = partial(_digest, bool(named), sent)
    digests = dask.base.compute(*map(delayed(digest), pieces))
    filled = [number for number, (length, _) in enumerate(digests) if length]
    if not filled:
        raise InputError(f"{DESCRIPTION} is empty: it has no rows. Check how it was selected.")
    table = Table(DESCRIPTION, [digests[number][1] for number in filled])
    plan = plan_table(table, options, sum(length for length, _ in digests))
    layout, lengths = plan.layout, [digests[number][0] for number in filled]
    batches = [
        delayed(_batch)(layout, pieces[n], places)
        for n, places in zip(filled, plan.places, strict=True)
    ]
    sample = batches[0].compute()
    X = _stacked([delayed(attrgetter("X"))(batch) for batch in batches], lengths, sample.X[:0])
    per_row = {
        role: _stacked([batch.per_row[role] for batch in batches], lengths, np.empty(0, object))
        for role in layout.parts.roles
    }
    if targets := layout.parts.target_names:
        y = _stacked(
            [batch.per_row["y"] for batch in batches], lengths, np.empty((0, len(targets)))
        )
        per_row = {"y": y.named(targets)} | per_row
    if layout.parts.ids:
        ids = _stacked([batch.per_row[ROW_ID] for batch in batches], lengths, np.empty(0, object))
        is_text = any(piece.fields[-1].type != "int64" for piece in table.pieces)
        per_row[ROW_ID] = ids if layout.parts.is_indexed else RowIds.of(ids, is_text)
    return Dataset(
        X,
        per_row,
        layout.feature_names,
        warnings=table.warnings,
        encoded=layout.encoded,
        spellings=layout.spellings,
        partitions=Partitions(tuple(length for length, _ in digests), is_reordered=False),
        **layout.parts.naming,
    )


def _digest(with_numbers: bool, options: ReadOptions, piece: HeldPiece) -> tuple[int, HeldPiece]:
    """A partition's length, and as much of each column as types it and gives its levels."""
    import pyarrow as pa

    names = [field.name for field in piece.fields]
    ids = {*piece.index, *(k for k, v in holdouts_among(names, options).items() if v == ROW_ID)}

    def little(name: str, array: Any) -> Any:
        array = whole(array)
        if pa.types.is_null(array.type):
            return pa.nulls(1)
        if (
            name in ids
            or pa.types.is_nested(array.type)
            or (is_number(array.type) and not with_numbers)
        ):
            present = array.drop_null()  # one value is copied, so that the rest need not travel
            return present.take([0]) if len(present) else pa.nulls(1, array.type)
        return array.unique()[: 2**17]  # more than can be encoded

    return len(piece.arrays[0]) if piece.arrays else 0, replace(
        piece, arrays=list(map(little, names, piece.arrays))
    )


def _batch(layout: Layout, piece: Piece, places: list[int]) -> Batch:
    return joined(list(layout.batches(piece, places)), piece.description)


def _stacked(parts: list[Any], lengths: list[int], meta: Any) -> Source:
    import dask.array as da

    shapes = [(length, *meta.shape[1:]) for length in lengths]
    return DaskSource(
        da.concatenate(
            [da.from_delayed(p, s, meta=meta) for p, s in zip(parts, shapes, strict=True)]
        )
    )


def _write(piece: HeldPiece, path: Path) -> Piece | None:
    import pyarrow as pa

    table = pa.Table.from_arrays(piece.arrays, schema=pa.schema(piece.fields))
    if not len(table):
        return None
    file = spooled(table.schema, table.to_batches(), path, piece.description)
    file.index, file.n_rows = piece.index, len(table)
    return file


def _evaluate_once(pieces: list[Any], folder: Path) -> Iterator[Piece | None]:
    """One graph for all partitions, which are written to the driver's disk as they come."""
    client = getattr(dask.base.get_scheduler(collections=pieces), "__self__", None)
    if not hasattr(client, "gather"):
        yield from dask.base.compute(
            *(delayed(_write)(p, folder / str(n)) for n, p in enumerate(pieces))
        )
        return
    assert client is not None
    futures = client.compute(pieces)[::-1]
    for number in range(len(futures)):
        yield _write(futures.pop().result(), folder / str(number))
