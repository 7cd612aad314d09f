"""How the rows are divided, and what fits in memory. Decided before the first pass."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from dask.utils import format_bytes

from dacv._config import setting, size_setting
from dacv._data.sources import MemorySource, Source
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array

#: Per-row values held during a run: the inputs, and the brackets and results of one model.
ROW_STATE_BYTES = 8 * 17
_MOST_PART_ROWS = 2**18  # per-row work takes a whole part at once
_MOST_PART_BYTES = 2**29  # kept parts may have to move between workers
_BAND_COPIES = 4  # as read, decoded, widened to float64, and as a residual
_LEAST_PARALLEL_BYTES = 2**21
#: Parts for each thread: enough to share out by speed, and to fill a memory that holds some of X.
_GRAIN, _KEEPING_GRAIN = 8, 32
#: A cluster may grow, so a large X has up to this many parts however few the threads are.
_PARTS_TO_GROW_INTO = 512
_LEAST_KEPT_SHARE = 0.2  # less saves too little for what it takes from the operands
_MOST_READS_AHEAD = 8


@dataclass(frozen=True)
class Worker:
    """Its threads, and the bytes that dacv may use after what the process already holds."""

    threads: int
    memory: float
    #: Its share of the free disk, if what outgrows that memory may go there.
    disk: float = 0.0


@dataclass(frozen=True)
class Resources:
    """What the workers have between them, and the driver."""

    threads: int
    #: For one thread of the smallest worker, as any worker may be given any task.
    thread_memory: float
    total_memory: float
    driver_memory: float
    is_cluster: bool
    disk: float

    @classmethod
    def of(cls, workers: list[Worker], driver_memory: float, is_cluster: bool) -> Self:
        return cls(
            sum(worker.threads for worker in workers),
            min(worker.memory / worker.threads for worker in workers),
            sum(worker.memory for worker in workers),
            driver_memory,
            is_cluster,
            sum(worker.disk for worker in workers) * all(worker.disk for worker in workers),
        )


@dataclass(frozen=True)
class Plan:
    """Rows are read in runs, worked on in bands, and grouped into parts, which workers own."""

    resources: Resources
    #: For each part, the rows at which its reads start, and the row after its last.
    parts: list[Array]
    band_rows: int
    reads_ahead: int
    #: The share of X that the workers of the moment keep in memory, and what a row of it takes.
    kept_share: float
    kept_row_bytes: float
    #: The bytes of all of X, once read.
    x_total: float
    #: Whether X has no other home than the workers' memory.
    must_keep: bool
    #: The bytes of each row's values with one model, and whether they wait on disk.
    row_state: float
    spills: bool
    #: What the workers must hold between them, whatever else they keep.
    held_bytes: float
    #: For one thread: its operands and accumulators; and those with its bands and reads.
    operand_memory: float
    working_memory: float
    #: What a thread needs for its bands and its share of the per-row values and of X.
    data_memory: float
    #: The same while storage is quick, so that nothing is read ahead.
    usual_data_memory: float
    #: The most parts that one task may be handed.
    longest_run: int
    #: The fewest runs of parts of which a task can take the per-row values whole.
    bundles: int
    warnings: list[DacvWarning]

    @property
    def keeps_x(self) -> bool:
        return self.kept_share == 1

    @cached_property
    def tallest_band(self) -> int:
        """No band is taller than its part."""
        return min(self.band_rows, max(stop - start for start, stop in spans(self.parts)))

    def x_bytes(self, part: int) -> float:
        return float(self.parts[part][-1] - self.parts[part][0]) * self.kept_row_bytes

    def panels(self, X: Source) -> list[Array]:
        """As few parts as will let a thread hold two of them, each read and then joined."""
        edges = np.unique(np.concatenate(self.parts))
        return _group(edges, int(np.ceil(5 * X.shape[0] * X.row_bytes / self.operand_memory)))


def spans(parts: list[Array]) -> list[tuple[int, int]]:
    return [(int(edges[0]), int(edges[-1])) for edges in parts]


@dataclass(frozen=True)
class _Reads:
    """How X is read, and the memory that this takes on one thread."""

    edges: Array
    band_rows: int
    band_bytes: float
    read_bytes: float
    #: Of a Dask array's own blocks.
    block_bytes: float
    buffers: float
    warnings: list[DacvWarning]


def make_plan(
    X: Source,
    resources: Resources,
    reserve: float = 0.0,
    lazily: bool = False,
    row_state: float = ROW_STATE_BYTES,
    may_spill: bool = True,
    copies: int = 1,
) -> Plan:
    """Divide the rows of X, leaving each thread `reserve` bytes before keeping any of it.

    What is kept may be held in several `copies`.

    With `lazily`, X is not kept, whatever the settings, and no room is set aside for sums.
    """
    n_rows, threads, memory = X.shape[0], resources.threads, resources.thread_memory
    x_bytes, rows_bytes = n_rows * X.row_bytes, n_rows * row_state
    part_rows = min(_MOST_PART_ROWS, int(4 * _MOST_PART_ROWS * ROW_STATE_BYTES / row_state))
    grain = _GRAIN if resources.is_cluster else 1
    reads = _plan_reads(X, resources, row_state, part_rows, grain)

    def free(reads: _Reads) -> float:
        """For each thread, on average."""
        return resources.total_memory / threads - reads.buffers

    may_spill = may_spill and 2 * rows_bytes < resources.disk  # a second model may be held too
    spills = may_spill and rows_bytes / threads > 0.8 * free(reads)
    held, at_work = rows_bytes / threads, 0.0
    if spills:
        part_rows = max(1, min(part_rows, int(memory / 8 / row_state)))
        reads = _plan_reads(X, resources, row_state, part_rows, grain)
        held, at_work = 0.0, 2 * max(part_rows, np.diff(reads.edges).max()) * row_state
    if reads.buffers + at_work > memory or held > free(reads):
        raise _too_large(X, resources, reads.buffers + at_work + held)

    is_view = isinstance(X, MemorySource) and X.is_standard and not resources.is_cluster
    x_share = 0.0 if is_view else x_bytes / threads * (copies if setting("keep") == "auto" else 1)
    spare = free(reads) - held - at_work
    must_keep = not lazily and _must_keep(X, resources, x_share, spare)
    may_keep = not lazily and not spills and setting("keep") == "auto"
    reads_ahead_memory, kept = min(memory / 6, 2**29), x_share if must_keep else 0.0
    if may_keep and not must_keep:
        if 1.1 * x_share + _with_sums(reserve, grain) < spare:
            kept = x_share
        elif spare - _with_sums(reserve, _KEEPING_GRAIN) > _LEAST_KEPT_SHARE * x_share:
            # Every byte of buffer is now a byte of X that each pass must read again.
            grain = _KEEPING_GRAIN if threads <= 128 else _GRAIN  # the scheduler tracks each part
            reads_ahead_memory = min(memory / 32, 2**29)
            reads = _plan_reads(X, resources, row_state, part_rows, grain, memory / 100)
            spare = free(reads) - held
            # The less of X there is room for, the better the operands use that room.
            operands = max(
                _with_sums(reserve, grain), spare / 40, spare * (0.8 - 2 * spare / x_share)
            )
            kept = min(max(spare - operands - reads_ahead_memory, 0.0), x_share)
    kept_share = float(must_keep) if is_view else kept / x_share
    spare -= kept

    # A task holds a sum for each doubling of its parts, so large sums get one part a thread.
    left = min(memory - reads.buffers - at_work, spare)
    if not lazily and left < _with_sums(reserve, grain):
        grain = 1
    needed = _with_sums(reserve, grain)
    read_memory = 1.5 * reads.read_bytes  # as stored, and decoded
    ahead = int(np.clip(min(reads_ahead_memory, left - needed) / read_memory, 0, _MOST_READS_AHEAD))
    ahead = min(ahead * X.is_stored, len(reads.edges) - 2)
    buffers = reads.buffers + at_work + ahead * read_memory * (not lazily)
    spare -= buffers - reads.buffers - at_work
    if resources.is_cluster and not lazily:  # room for a fast or a surviving worker to take more
        spare -= min(3 * (held + kept), max(spare - needed, 0) / 2) * (kept_share in (0, 1))
    smallest = memory - buffers  # which should have room for some rows too
    operands = min(smallest - min(held + kept, max(smallest - needed, 0) / 2), spare)

    count = max(threads * grain, n_rows / part_rows)
    if resources.is_cluster and kept_share:
        count = max(count, x_bytes / _MOST_PART_BYTES)
    if resources.is_cluster:  # with each part far larger than its sum
        ample = min(x_bytes / max(_MOST_PART_BYTES / 4, 2 * reserve), _PARTS_TO_GROW_INTO) / threads
        count = max(count, threads * 2 ** math.floor(math.log2(ample)))  # whole subtrees of sums
    if kept_share < 1 and X.is_computed:  # its task is handed all its blocks at once
        count = max(count, x_bytes / max(reads.read_bytes, min(4 * reads.band_bytes, memory / 8)))
    parts = _group(reads.edges, threads * math.ceil(count / threads))
    longest_run = 1 if spills or grain == 1 else 2 * _KEEPING_GRAIN
    run = 1 if lazily else min(longest_run, math.ceil(len(parts) / threads))
    # A band is cut from a part, and a read that is kept becomes the cache.
    band_bytes = min(reads.band_bytes, max(b - a for a, b in spans(parts)) * X.row_bytes)
    in_use = (_BAND_COPIES - 2) * band_bytes + (1 if kept_share == 1 else 2) * reads.read_bytes
    return Plan(
        resources,
        parts,
        reads.band_rows,
        ahead,
        kept_share,
        x_share * threads / n_rows,
        x_bytes,
        must_keep,
        row_state,
        spills,
        held_bytes=threads * (held + kept * must_keep),
        operand_memory=operands / _with_sums(1.0, min(run, grain)),
        # Ample memory goes unused, and must not make a smaller newcomer seem too small.
        working_memory=buffers + min(operands, 8 * needed + 2**28),
        data_memory=buffers + held + kept,
        usual_data_memory=in_use + reads.block_bytes + at_work + held + kept,
        longest_run=longest_run,
        bundles=threads * math.ceil(n_rows / part_rows / threads),
        warnings=reads.warnings,
    )


def _with_sums(task_bytes: float, run: int) -> float:
    """A task's bytes are six arrays, and it holds one more for each doubling of its parts."""
    return task_bytes * (1 + math.log2(run) / 6)


def _plan_reads(
    X: Source,
    resources: Resources,
    row_state: float,
    part_rows: int,
    grain: int,
    thrifty_bytes: float = math.inf,
) -> _Reads:
    """Reads for `grain` parts a thread and bands of `thrifty_bytes`, as far as speed allows."""
    (n_rows, n_columns), row_bytes, threads = X.shape, X.row_bytes, resources.threads
    memory, x_bytes = max(resources.thread_memory, 0), n_rows * row_bytes
    # Matrix products need about a thousand rows to outweigh the handling of their other operand.
    wanted = size_setting("band-size") or np.clip(1024 * row_bytes, 2**25, 2**27)
    least_rows = int(np.clip(n_columns, 64, 1024))
    if X.nonzeros is not None:
        least_rows = max(64, int(100 * n_columns * n_rows / max(X.nonzeros, 1)))
    thrifty_bytes = max(thrifty_bytes, least_rows * row_bytes / 4)
    band_bytes = min(float(wanted), memory / (3 * _BAND_COPIES), thrifty_bytes)
    # Products with a band are a few hundred values wide, however narrow X is.
    band_rows = max(1, int(band_bytes / max(row_bytes, 2048, row_state)))
    if X.nonzeros is not None:  # each band adds to sums as wide as X, which then dwarf its products
        band_rows = max(band_rows, min(n_columns // 8, int(band_bytes / max(row_bytes, row_state))))
    fine_rows = max(least_rows, -(-n_rows // (threads * grain)))
    read_rows = max(1, min(int(band_bytes / row_bytes), part_rows, fine_rows))
    if resources.is_cluster or x_bytes > _LEAST_PARALLEL_BYTES:
        step = threads * (grain if n_rows >= threads * grain * least_rows else 1)
        read_rows = -(-n_rows // (step * -(-n_rows // (step * read_rows))))
    elif grain == 1:
        read_rows = max(1, min(int(band_bytes / row_bytes), part_rows))

    chunk_edges, warnings = X.chunk_edges(), []
    if chunk_edges is None:
        edges = np.append(np.arange(0, n_rows, read_rows), n_rows)
    else:
        tallest_read = max(read_rows, int(memory / (2 * _BAND_COPIES) / max(row_bytes, row_state)))
        edges = _read_edges(chunk_edges, read_rows, tallest_read)
        repeats = np.diff(chunk_edges).max() / tallest_read
        if repeats > 4 and not X.is_computed:
            warnings.append(
                DacvWarning(
                    f"X is stored in chunks so tall that each is decoded {repeats:.0f} times a "
                    "pass to stay within memory. `dacv convert` rewrites it in bands of rows."
                )
            )
    read_bytes = float(np.diff(edges).max() * row_bytes)
    blocks = 0.0
    if X.is_computed and chunk_edges is not None:
        blocks = 2 * np.diff(chunk_edges).max() * row_bytes
    buffers = 2 * read_bytes + (_BAND_COPIES - 2) * min(band_bytes, x_bytes) + blocks
    return _Reads(edges, band_rows, band_bytes, read_bytes, blocks, buffers, warnings)


def _too_large(X: Source, resources: Resources, needed: float) -> InputError:
    spare = format_bytes(max(int(resources.thread_memory), 0))
    return InputError(
        f"The job does not fit. Reading {X.shape[0]:,} rows of {format_bytes(int(X.row_bytes))} "
        f"and holding their results takes {format_bytes(int(needed))} on each of "
        f"{resources.threads} threads, which have {spare} each to spare. Raise the memory limit, "
        "add workers, run fewer threads on each, or use smaller chunks."
        + " They can wait on disk if the workers may spill and have room for twice as much."
        * (X.shape[0] * ROW_STATE_BYTES / resources.threads > needed / 2)
    )


def _must_keep(X: Source, resources: Resources, size: float, free: float) -> bool:
    choice = setting("keep")
    if choice not in ("auto", True, False):
        raise InputError(f"dacv.keep must be 'auto', True or False, not {choice!r}.")
    must = choice is True or (isinstance(X, MemorySource) and resources.is_cluster)
    if must and size > free:
        raise InputError(
            f"X cannot be kept on the workers: it takes {format_bytes(int(size))} for each thread, "
            f"and {format_bytes(int(free))} is free. Write it to Zarr and let it stream."
        )
    return must or (choice == "auto" and size == 0)


def _read_edges(chunk_edges: Array, wanted: int, tallest: int) -> Array:
    """Whole chunks up to `wanted` rows at a time, splitting only those over `tallest`."""
    edges = [0]
    while (start := edges[-1]) < chunk_edges[-1]:
        stop = int(chunk_edges[np.searchsorted(chunk_edges, start + wanted, "right") - 1])
        if stop <= start:
            stop = int(chunk_edges[np.searchsorted(chunk_edges, start, "right")])
        pieces = -(-(stop - start) // tallest)
        edges.extend(start + (stop - start) * piece // pieces for piece in range(1, pieces + 1))
    return np.array(edges)


def _group(edges: Array, count: int) -> list[Array]:
    """At most `count` runs of consecutive reads, as equal in rows as they can be."""
    middles = (edges[:-1] + edges[1:]) / 2
    cuts = np.unique(np.searchsorted(middles, np.linspace(0, edges[-1], count + 1)))
    return [edges[first : last + 1] for first, last in pairwise(cuts)]
