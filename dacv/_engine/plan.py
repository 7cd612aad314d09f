"""How the rows are divided, and what fits in memory. Decided before the first pass."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from dask.utils import format_bytes

from dacv._config import setting, size_setting
from dacv._data.arrays.lazy import DaskSource
from dacv._data.sources import MemorySource, Source
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array

#: Per-row values held during a run: the inputs, and the brackets and results of one model.
ROW_STATE_BYTES = 8 * 17
_MOST_PART_ROWS = 2**18  # per-row work takes a whole part at once
_MOST_PART_BYTES = 2**29  # kept parts may have to move between workers
_BAND_COPIES = 4  # as read, decoded, widened to float64, and as a residual
_LEAST_PARALLEL_BYTES = 2**21


@dataclass(frozen=True)
class Resources:
    """Threads, and the bytes that dacv may use after what the processes already hold."""

    threads: int
    #: For one thread of the smallest worker.
    thread_memory: float
    driver_memory: float
    is_cluster: bool


@dataclass(frozen=True)
class Plan:
    """Rows are read in runs, worked on in bands, and grouped into parts, one task to a part."""

    resources: Resources
    #: For each part, the rows at which its reads start, and the row after its last.
    parts: list[Array]
    band_rows: int
    keeps_x: bool
    #: What a thread needs for its band, its share of the per-row values, and X if kept.
    data_memory: float
    #: The bytes that are held for each row, with one model.
    row_state: float
    warnings: list[DacvWarning]

    def panels(self, X: Source) -> list[Array]:
        """As few parts as will let a thread hold two of them, each read and then joined."""
        edges = np.unique(np.concatenate(self.parts))
        return _group(edges, int(np.ceil(5 * X.shape[0] * X.row_bytes / self.operand_memory)))

    @property
    def operand_memory(self) -> float:
        """What is left to a thread for operands and accumulators."""
        return self.resources.thread_memory - self.data_memory


def spans(parts: list[Array]) -> list[tuple[int, int]]:
    return [(int(edges[0]), int(edges[-1])) for edges in parts]


def make_plan(
    X: Source,
    resources: Resources,
    reserve: float = 0.0,
    lazily: bool = False,
    row_state: float = ROW_STATE_BYTES,
) -> Plan:
    """Divide the rows of X, leaving each thread `reserve` bytes before choosing to keep X.

    With `lazily`, X is not kept, whatever the settings.
    """
    n_rows, row_bytes, threads = X.shape[0], X.row_bytes, resources.threads
    memory, total_bytes = resources.thread_memory, X.shape[0] * X.row_bytes
    # Matrix products need about a thousand rows to outweigh the handling of their other operand.
    wanted = size_setting("band-size") or np.clip(1024 * row_bytes, 2**25, 2**27)
    band_bytes = min(float(wanted), max(memory, 0) / (3 * _BAND_COPIES))
    # Products with a band are a few hundred values wide, however narrow X is.
    band_rows = max(1, int(band_bytes / max(row_bytes, 2048, row_state)))
    part_rows = min(_MOST_PART_ROWS, int(4 * _MOST_PART_ROWS * ROW_STATE_BYTES / row_state))
    read_rows = max(1, min(int(band_bytes / row_bytes), part_rows))
    if resources.is_cluster or total_bytes > _LEAST_PARALLEL_BYTES:
        read_rows = -(-n_rows // (threads * -(-n_rows // (threads * read_rows))))

    chunk_edges, warnings = X.chunk_edges(), []
    if chunk_edges is None:
        edges = np.append(np.arange(0, n_rows, read_rows), n_rows)
    else:
        tallest_read = max(read_rows, int(memory / (2 * _BAND_COPIES) / row_bytes))
        edges = _read_edges(chunk_edges, read_rows, tallest_read)
        repeats = np.diff(chunk_edges).max() / tallest_read
        if repeats > 4 and not isinstance(X, DaskSource):
            warnings.append(
                DacvWarning(
                    f"X is stored in chunks so tall that each is decoded {repeats:.0f} times a "
                    "pass to stay within memory. `dacv convert` rewrites it in bands of rows."
                )
            )
    read_bytes = np.diff(edges).max() * row_bytes
    streaming = 2 * read_bytes + (_BAND_COPIES - 2) * min(band_bytes, total_bytes)
    streaming += n_rows * row_state / threads
    if isinstance(X, DaskSource):
        streaming += 2 * np.diff(X.chunk_edges()).max() * row_bytes
    if streaming > memory:
        raise InputError(
            f"The job does not fit. Reading {n_rows:,} rows of {format_bytes(int(row_bytes))} and "
            f"holding their results takes {format_bytes(int(streaming))} on each of {threads} "
            f"threads, which have {format_bytes(max(int(memory), 0))} each to spare. Raise the "
            "memory limit, add workers, run fewer threads on each, or use smaller chunks."
        )

    kept_bytes = total_bytes / threads
    if isinstance(X, MemorySource) and X.is_standard and not resources.is_cluster:
        kept_bytes = 0
    keeps_x = not lazily and _keeps(X, resources, kept_bytes, memory - streaming, reserve)

    count = max(threads, n_rows / part_rows)
    if keeps_x and resources.is_cluster:
        count = max(count, total_bytes / _MOST_PART_BYTES)
    elif not keeps_x and isinstance(X, DaskSource):  # its task is handed all its blocks at once
        count = max(count, total_bytes / max(read_bytes, min(4 * band_bytes, memory / 8)))
    parts = _group(edges, threads * int(np.ceil(count / threads)))
    data_memory = streaming + (kept_bytes if keeps_x else 0)
    return Plan(resources, parts, band_rows, keeps_x, data_memory, row_state, warnings)


def _keeps(X: Source, resources: Resources, size: float, free: float, reserve: float) -> bool:
    choice = setting("keep")
    if choice not in ("auto", True, False):
        raise InputError(f"dacv.keep must be 'auto', True or False, not {choice!r}.")
    must = choice is True or (isinstance(X, MemorySource) and resources.is_cluster)
    if must and size > free:
        raise InputError(
            f"X cannot be kept on the workers: it takes {format_bytes(int(size))} for each thread, "
            f"and {format_bytes(int(free))} is free. Write it to Zarr and let it stream."
        )
    return must or bool(choice == "auto" and (size == 0 or 1.1 * size + reserve < free))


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
