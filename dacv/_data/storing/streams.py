"""A `Dataset` read from top to bottom."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data import batches
from dacv._data.arrays.encodings import CscSource
from dacv._data.arrays.lazy import DaskSource, Deferred
from dacv._data.batches import Batch, Generated, Run, Stream
from dacv._data.dataset import Dataset
from dacv._data.responses import read_responses
from dacv._data.scratch import Scratch
from dacv._data.sources import Source, in_memory, standard_block
from dacv._data.workers import Hire, Workers
from dacv._errors import DacvWarning
from dacv._math.types import Block

#: A task holds all the blocks of its run of a Dask array at once, so that must be shorter.
_LAZY_WEIGHT = 4


def stream_of(data: Dataset, hire: Hire) -> Stream:
    X, columns, workers = data.X, data.columns, Workers()
    # Several responses may outweigh X.
    tallest = max(1, batches.BATCH_BYTES // (2 * data.n_targets)) if data.n_targets else X.shape[0]
    rows = partial(_Rows, tuple(columns), tallest)
    whole: Run
    runs: list[Run] = []
    if isinstance(X, CscSource):
        whole = Generated(lambda: _beside(_transposed(X), 0, tallest, columns))
    else:
        bands = _bands(X)
        whole = rows(bands, X, *columns.values())
        # What is in memory is written sooner than it is sent.
        if len(bands) > 1 and (X.is_stored or isinstance(X, DaskSource)):
            workers = hire(X.shape[0] * X.row_bytes)
            weight = X.row_bytes * (1 if X.is_stored else _LAZY_WEIGHT)
            shares = workers.runs(bands, [(stop - start) * weight for start, stop in bands])
            runs = [rows(share, X, *columns.values()) for share in shares]
    return Stream(
        whole,
        data.feature_names,
        data.first_index,
        list(data.warnings),
        data.encoded,
        data.missing,
        data.is_first_index_stated,
        data.target_names,
        data.row_id_name,
        data.is_indexed,
        data.roles,
        data.scratch,
        workers,
        runs,
        data.formula,
        spellings=data.spellings,
    )


def _bands(X: Source) -> list[tuple[int, int]]:
    height, edges = max(1, int(batches.BATCH_BYTES / X.row_bytes)), X.chunk_edges()
    if edges is not None:  # whole chunks, so that none is decoded twice, if they are not too tall
        tall = int(edges[1])
        height = min(tall * max(1, height // tall), 8 * height)
    return list(itertools.pairwise([*range(0, X.shape[0], height), X.shape[0]]))


class _Rows(Run):
    """`sources` are X, and then the columns of these names."""

    def __init__(
        self, names: tuple[str, ...], tallest: int, bands: list[tuple[int, int]], *sources: Source
    ) -> None:
        self._names, self._tallest, self._bands, self._sources = names, tallest, bands, sources
        self._span = bands[0][0], bands[-1][1]
        self.n_rows = self._span[1] - self._span[0]

    def batches(self, warnings: list[DacvWarning]) -> Iterator[Batch]:
        X, *others = self._sources
        columns = dict(zip(self._names, others, strict=True))
        blocks = (_block(X, *band) for band in self._bands)
        return _beside(blocks, self._span[0], self._tallest, columns)

    def for_worker(self) -> Any:
        cuts = [source.cut(*self._span) for source in self._sources]
        return Deferred.call(partial(_Rows, self._names, self._tallest, self._bands), cuts)


def _block(X: Source, start: int, stop: int) -> Block:
    block = in_memory(X.read(start, stop))
    is_plain = not sp.issparse(block) and block.dtype.kind in "biuf" and block.dtype.isnative
    return block if is_plain else standard_block(block, start)


def _beside(
    blocks: Iterator[Block], start: int, tallest: int, columns: dict[str, Source]
) -> Iterator[Batch]:
    for block in blocks:
        for top in range(0, block.shape[0], tallest):
            X = block[top : top + tallest] if tallest < block.shape[0] else block
            span = start, start + X.shape[0]
            per_row = read_responses(tuple(columns), span, *columns.values())
            yield Batch(X, {name: per_row[name] for name in columns})
            start = span[1]


def _transposed(X: CscSource) -> Iterator[Block]:
    """The rows of a CSC matrix in bounded memory, by sorting its entries into files by row."""
    counts = np.zeros(X.shape[0], np.int64)
    for _, columns in X.column_runs(batches.BATCH_BYTES // 12):
        counts += np.bincount(columns.indices, minlength=len(counts))
    running = np.cumsum(counts + 1)
    cuts = np.searchsorted(running, np.arange(0, running[-1], batches.BATCH_BYTES // 6))
    edges = np.unique([0, *cuts, len(counts)])
    entry = np.dtype([("row", np.int64), ("column", np.int32), ("value", np.float64)])
    folder = Scratch()
    files = [Path(folder.name) / str(band) for band in range(len(edges) - 1)]
    for first, columns in X.column_runs(batches.BATCH_BYTES // 12):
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
