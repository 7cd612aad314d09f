"""Reading X with the rows of each group side by side, a band at a time.

X is never rearranged in memory. Each band's rows are fetched from wherever they are cheapest: the
blocks that this process holds, the store itself if groups lie close together, or else a copy on
disk, which one pass writes in runs that are sorted by group.
"""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dacv._engine.readers import Kept, Reader
from dacv._engine.tasks import concatenate, cut
from dacv._errors import RunError
from dacv._math import blocks
from dacv._math.types import Array, Block, Columns, Totals
from dacv._math.units import runs_of_groups

Fetch = Callable[[Columns], Block]
_ENTRY = np.dtype([("column", np.int32), ("value", np.float64)])


@dataclass(frozen=True)
class Gathered:
    """One part of the regrouped X."""

    fetch: Fetch
    band_rows: int
    places: Columns

    def __iter__(self) -> Iterator[Block]:
        for rows in runs_of_groups(self.places["lead"], self.band_rows):
            yield self.fetch(cut(self.places, rows))


def _pick(numbered: Iterator[tuple[int, Block]], rows: Array) -> Block:
    """From blocks in order, each with the number of its first row."""
    order = np.argsort(rows)
    wanted, pieces, dense = rows[order], [], None
    for start, block in numbered:
        own = slice(*wanted.searchsorted([start, start + block.shape[0]]))
        if blocks.is_sparse(block):
            pieces.append(block[wanted[own] - start])
        else:
            dense = np.empty((len(rows), block.shape[1]), block.dtype) if dense is None else dense
            dense[order[own]] = block[wanted[own] - start]
    return blocks.stack(pieces)[np.argsort(order)] if dense is None else dense


def _numbered(start: int, part: Iterator[Block]) -> Iterator[tuple[int, Block]]:
    for block in part:
        yield start, block
        start += block.shape[0]


def from_memory(parts: list[Kept], places: Columns) -> Block:
    return _pick(_numbered(0, (block for part in parts for block in part)), places["row"])


def _reads_holding(edges: Array, rows: Array) -> Array:
    return np.unique(edges.searchsorted(rows, "right") - 1)


def from_store(reader: Reader, places: Columns) -> Block:
    """`reader` is of the whole of X."""

    def numbered() -> Iterator[tuple[int, Block]]:
        for at in _reads_holding(reader.edges, places["row"]):
            one = replace(reader, edges=reader.edges[at : at + 2])
            yield from _numbered(int(one.edges[0]), iter(one))

    return _pick(numbered(), places["row"])


def rows_read_from_store(edges: Array, band_rows: int, places: Columns) -> Totals:
    bands = (places["row"][rows] for rows in runs_of_groups(places["lead"], band_rows))
    return {"rows": sum(int(np.diff(edges)[_reads_holding(edges, b)].sum()) for b in bands)}


def write_copy(folder: str, part: Reader | Kept, keys: Columns) -> Columns:
    """Write a part's rows to a file, and say where each is. `keys` has each row's `unit`."""
    first, places, start, position = int(keys["row"][0]), [], 0, 0
    draft = Path(folder) / uuid.uuid4().hex
    try:
        with draft.open("wb") as file:
            for block in part:
                rows = cut(keys, slice(start, start := start + block.shape[0]))
                order = np.argsort(rows["unit"], kind="stable")
                values, lengths = _as_bytes(block[order])
                values.tofile(file)
                ends = position + np.cumsum(lengths)
                position = int(ends[-1])
                itemsize = 0 if blocks.is_sparse(block) else block.itemsize
                found = {"start": ends - lengths, "length": lengths}
                found |= {"file": np.full(len(order), first)}
                found |= {"width": np.full(len(order), block.shape[1], np.int32)}
                found |= {"itemsize": np.full(len(order), itemsize, np.int8)}
                places.append(rows | cut(found, np.argsort(order)))
        draft.replace(Path(folder) / str(first))  # a task that is run twice writes the same bytes
    except OSError as error:
        draft.unlink(missing_ok=True)
        if error.filename not in (None, str(draft)):  # X could not be read
            raise
        raise RunError(
            f"Could not write the copy of X that scattered groups need to {folder} ({error}). Free "
            "some space, name another folder as scratch= (--scratch), or sort the rows by group."
        ) from None
    return concatenate(places)


def _as_bytes(block: Block) -> tuple[Array, Array]:
    if not blocks.is_sparse(block):
        return block, np.full(len(block), block[0].nbytes)
    entries = np.empty(block.nnz, _ENTRY)
    entries["column"], entries["value"] = block.indices, block.data
    return entries, np.diff(block.indptr).astype(np.int64) * _ENTRY.itemsize


def from_copy(folder: str, places: Columns) -> Block:
    order = np.lexsort([places["length"], places["start"], places["file"]])
    file, start, length = (places[name][order] for name in ("file", "start", "length"))
    ends = np.append(0, np.cumsum(length))
    content = np.empty(ends[-1], np.uint8)
    is_break = np.append(True, (file[1:] != file[:-1]) | (start[1:] != (start + length)[:-1]))
    breaks, view = np.append(np.flatnonzero(is_break), len(order)), content.data
    for name in np.unique(file).tolist():
        own = np.flatnonzero(file[breaks[:-1]] == name)
        ranges = (
            v.tolist() for v in (start[breaks[own]], ends[breaks[own]], ends[breaks[own + 1]])
        )
        with (Path(folder) / str(name)).open("rb", buffering=0) as opened:
            for position, first, last in zip(*ranges, strict=True):
                opened.seek(position)
                if opened.readinto(view[first:last]) != last - first:
                    raise RunError(f"The copy of X in {folder} was cut short. Run the job again.")
    width = int(places["width"][0])
    if itemsize := int(places["itemsize"][0]):
        return content.view(f"f{itemsize}").reshape(-1, width)[np.argsort(order)]
    entries = content.view(_ENTRY)
    arrays = entries["value"].copy(), entries["column"].copy(), ends // _ENTRY.itemsize
    return sp.csr_array(arrays, shape=(len(order), width))[np.argsort(order)]
