"""Data that is read from top to bottom, and writing it to a store that can be read at will."""

import contextvars
import itertools
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from numbers import Number
from pathlib import Path

import dask.config
import numpy as np
import scipy.sparse as sp
import zarr

from dacv._data.arrays.encodings import CscSource
from dacv._data.dataset import Dataset
from dacv._data.holdout_writer import HoldoutWriter
from dacv._data.limits import check_shape
from dacv._data.options import HOLDOUT_INPUTS
from dacv._data.responses import read_responses
from dacv._data.sources import Source, as_numbers, in_memory, is_missing, standard_block
from dacv._errors import DacvWarning, InputError
from dacv._math import blocks
from dacv._math.types import Array, Block, Columns
from dacv._storage.arrays import CHUNK_ROWS, Appender, create_array, seal, write_array

FORMAT_VERSION = 3
BATCH_BYTES = 2**24
_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True)
class Batch:
    """Some rows. Sparse batches may differ in width."""

    X: Block
    per_row: Columns


@dataclass
class Stream:
    """Batches in order, with what is known about their columns."""

    batches: Iterator[Batch]
    feature_names: list[str] | None = None
    first_index: int | None = None
    #: A reader may add to these as it goes.
    warnings: list[DacvWarning] = field(default_factory=list)
    encoded: list[str] = field(default_factory=list)
    missing: str = "error"
    is_first_index_stated: bool = False
    target_names: list[str] | None = None

    def has_rows(self, count: int) -> bool:
        """Whether it has just so many. What is read to tell is put back."""
        head, rows = [], 0
        while rows <= count and (batch := next(self.batches, None)) is not None:
            head.append(batch)
            rows += batch.X.shape[0]
        self.batches = itertools.chain(iter(head), self.batches)
        return rows == count


class Scratch:
    """A temporary folder that is removed with the last reference to this object."""

    def __init__(self) -> None:
        self.name = tempfile.mkdtemp(
            prefix="dacv-", dir=dask.config.get("temporary-directory", None)
        )
        self.remove = weakref.finalize(self, shutil.rmtree, self.name, ignore_errors=True)


def stream_of(data: Dataset) -> Stream:
    def batches() -> Iterator[Batch]:
        start = 0
        bands = _transposed(data.X) if isinstance(data.X, CscSource) else _bands(data.X)
        if data.n_targets:  # which may outweigh X
            bands = _no_taller(bands, max(1, BATCH_BYTES // (2 * data.n_targets)))
        for X in bands:
            span = start, start + X.shape[0]
            per_row = read_responses(tuple(data.per_row), span, *data.per_row.values())
            yield Batch(X, {name: per_row[name] for name in data.per_row})
            start = span[1]

    return Stream(
        batches(),
        data.feature_names,
        data.first_index,
        data.warnings,
        data.encoded,
        data.missing,
        data.is_first_index_stated,
        data.target_names,
    )


def _no_taller(bands: Iterator[Block], height: int) -> Iterator[Block]:
    return (X[at : at + height] for X in bands for at in range(0, X.shape[0], height))


def _bands(X: Source) -> Iterator[Block]:
    height, edges = max(1, int(BATCH_BYTES / X.row_bytes)), X.chunk_edges()
    if edges is not None:  # whole chunks, so that none is decoded twice, if they are not too tall
        tall = int(edges[1])
        height = min(tall * max(1, height // tall), 8 * height)
    for start in range(0, X.shape[0], height):
        block = in_memory(X.read(start, min(start + height, X.shape[0])))
        is_plain = not sp.issparse(block) and block.dtype.kind in "biuf" and block.dtype.isnative
        yield block if is_plain else standard_block(block, start)


def _transposed(X: CscSource) -> Iterator[Block]:
    """The rows of a CSC matrix in bounded memory, by sorting its entries into files by row."""
    counts = np.zeros(X.shape[0], np.int64)
    for _, columns in X.column_runs(BATCH_BYTES // 12):
        counts += np.bincount(columns.indices, minlength=len(counts))
    running = np.cumsum(counts + 1)
    cuts = np.searchsorted(running, np.arange(0, running[-1], BATCH_BYTES // 6))
    edges = np.unique([0, *cuts, len(counts)])
    entry = np.dtype([("row", np.int64), ("column", np.int32), ("value", np.float64)])
    folder = Scratch()
    files = [Path(folder.name) / str(band) for band in range(len(edges) - 1)]
    for first, columns in X.column_runs(BATCH_BYTES // 12):
        found = columns.T.tocsr().tocoo()
        entries = np.empty(found.nnz, entry)
        entries["row"], entries["column"], entries["value"] = (
            found.row,
            found.col + first,
            found.data,
        )
        for path, piece in zip(
            files, np.split(entries, found.row.searchsorted(edges[1:-1])), strict=True
        ):
            with path.open("ab") as file:
                piece.tofile(file)
    for path, (start, stop) in zip(files, itertools.pairwise(edges), strict=True):
        entries = np.fromfile(path, entry)
        where = entries["row"] - start, entries["column"]
        yield sp.csr_array((entries["value"], where), shape=(stop - start, X.shape[1]))


class _SparseWriter:
    def __init__(self, group: zarr.Group, chunk: int) -> None:
        self._group, self._entries, self.width = group.create_group("X"), 0, 0
        kinds = {"data": np.float64, "indices": np.int32, "indptr": np.int64}
        self._arrays = {
            name: Appender(create_array(self._group, name, (0,), kind, [name], (chunk,)))
            for name, kind in kinds.items()
        }
        self._arrays["indptr"].append(np.zeros(1))

    def append(self, X: Block) -> None:
        X = standard_block(sp.csr_array(X), 0)
        self._arrays["data"].append(X.data)
        self._arrays["indices"].append(X.indices)
        self._arrays["indptr"].append(X.indptr[1:].astype(np.int64) + self._entries)
        self._entries, self.width = self._entries + X.nnz, max(self.width, X.shape[1])

    def finish(self, n_rows: int) -> None:
        for appender in self._arrays.values():
            appender.flush()
        encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
        self._group.update_attributes(encoding | {"shape": [n_rows, self.width]})


class _DenseWriter:
    def __init__(self, group: zarr.Group, first: Array, most_rows: int) -> None:
        self.width = first.shape[1]
        height = max(1, min(most_rows, BATCH_BYTES // (self.width * max(first.itemsize, 4))))
        shape, chunks = (0, self.width), (height, self.width)
        self._rows = Appender(
            create_array(group, "X", shape, first.dtype, ["row", "feature"], chunks)
        )

    def append(self, X: Block) -> None:
        self._rows.append(X.toarray() if blocks.is_sparse(X) else X)

    def finish(self, n_rows: int) -> None:
        self._rows.flush()


def _is_text(values: Array) -> bool:
    """Text can hold whatever follows, so objects that are all missing count as it."""
    if values.dtype.kind in "biuf" or values.ndim == 2:
        return False
    present = [v for v in values.tolist() if not is_missing(v)]
    return not (present and all(isinstance(v, Number | np.bool_) for v in present))


def _storable(
    values: Array, as_text: bool, name: str, first_row: int, targets: list[str] | None
) -> Array:
    if as_text:
        spelled = (
            v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist()
        )
        return np.array(["" if is_missing(v) else str(v) for v in spelled], object)
    return values if values.dtype.kind in "biuf" else as_numbers(values, name, first_row, targets)


def _input_writer(
    group: zarr.Group, name: str, first: Array, as_text: bool, most_rows: int
) -> Appender:
    if first.ndim == 1:
        kind = str if as_text else np.float64
        return Appender(create_array(group, name, (0,), kind, ["row"], (most_rows,)))
    width = first.shape[1]
    chunks = max(1, min(most_rows, _CHUNK_ENTRIES // width)), width
    return Appender(create_array(group, name, (0, width), np.float64, ["row", "target"], chunks))


def _read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The next batch is read while this one is written."""
    advance = partial(contextvars.copy_context().run, next, batches, None)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(advance)
        while (batch := coming.result()) is not None:
            coming = thread.submit(advance)
            yield batch


def write_stream(group: zarr.Group, stream: Stream) -> tuple[int, int]:
    """Write every chunk, mark the store complete, and return the shape of X."""
    batches = (batch for batch in _read_ahead(stream.batches) if batch.X.shape[0])
    head = list(itertools.islice(batches, 2))
    if not head:
        raise InputError("The data has no rows. Check the file.")
    first, is_small = head[0], len(head) == 1
    most_rows = first.X.shape[0] if is_small else CHUNK_ROWS
    matrix: _SparseWriter | _DenseWriter
    if blocks.is_sparse(first.X):
        matrix = _SparseWriter(
            group, min(first.X.nnz + most_rows, _CHUNK_ENTRIES) if is_small else _CHUNK_ENTRIES
        )
    else:
        matrix = _DenseWriter(group, first.X, most_rows)
    inputs, scratch = list(first.per_row), Scratch()
    holdouts = {
        name: HoldoutWriter(group, name, most_rows, scratch.name)
        for name in inputs
        if name in HOLDOUT_INPUTS
    }
    is_text = {name: _is_text(first.per_row[name]) for name in inputs if name not in holdouts}
    columns = {
        name: _input_writer(group, name, first.per_row[name], text, most_rows)
        for name, text in is_text.items()
    }
    n_rows = 0
    rest = itertools.chain(iter(head), batches)
    del head, first
    for batch in rest:
        matrix.append(batch.X)
        for name, column in columns.items():
            column.append(
                _storable(batch.per_row[name], is_text[name], name, n_rows, stream.target_names)
            )
        for name, holdout in holdouts.items():
            holdout.append(batch.per_row[name])
        n_rows += batch.X.shape[0]
        check_shape("X", (n_rows, matrix.width))
    matrix.finish(n_rows)
    for column in columns.values():
        column.flush()
    for holdout in holdouts.values():
        holdout.flush()
    if stream.feature_names is not None:
        write_array(group, "feature", stream.feature_names, "feature")
    if stream.target_names is not None:
        write_array(group, "target", stream.target_names, "target")
    attributes = {
        "first_index": stream.first_index,
        "first_index_stated": stream.is_first_index_stated,
        "inputs": inputs,
        "one_hot": stream.encoded,
        "missing": stream.missing,
    }
    seal(group, "data", FORMAT_VERSION, attributes)
    return n_rows, matrix.width
