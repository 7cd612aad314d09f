"""A stream's runs written side by side, and joined into one store."""

import itertools
import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import zarr

from dacv._data.batches import Stream, add_new
from dacv._data.limits import check_shape
from dacv._data.options import ROW_ID
from dacv._data.scratch import SHARE_IT, tidying, writing_copy
from dacv._data.storing.chunks import Fragment, Patchwork, StoredArray, join_fragments
from dacv._data.storing.runs import Prepare, RunWriter, Written
from dacv._data.storing.template import ENTRIES, POINTERS, Template
from dacv._data.workers import Undone, Workers
from dacv._errors import InputError
from dacv._storage.arrays import create_array, seal, write_array
from dacv._storage.locations import Location
from dacv._storage.output import NewStore
from dacv._storage.staging import Staging

FORMAT_VERSION = 5


def write_stream(
    store: NewStore, stream: Stream, scratch: Location | None, prepare: Prepare | None = None
) -> tuple[tuple[int, int], bool]:
    """Write every chunk, and mark the store complete. Fragments go to `scratch`, or beside it.

    Returns the shape of X, and whether the workers shared the job.
    """
    with writing_copy(scratch) if scratch else nullcontext():
        spare = Staging.create((scratch or store.staging.folder) / "dacv-")
    try:
        alone = RunWriter(
            store.staging,
            spare,
            prepare,
            stream.target_names,
            stream.is_indexed,
            stream.row_id_name,
        )
        shared = _shared_writer(alone, stream, scratch) if len(stream.runs) > 1 else None
        runs = _write_runs(shared, stream) if shared else [alone.write(stream.whole, 0, 0)]
        for run in runs:
            add_new(stream.warnings, run.warnings)
        shape = sum(run.n_rows for run in runs), max(run.width for run in runs)
        if not (template := runs[0].template):
            raise InputError("The data has no rows. Check the file.")
        check_shape("X", shape)
        if template.is_sparse:
            encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
            store.group.create_group("X", attributes=encoding | {"shape": list(shape)})
            if shared:
                zero = Fragment.save(spare, "zero", np.zeros(1, np.int64), 0)
                runs.insert(0, Written(lengths={POINTERS: 1}, fragments={POINTERS: [zero]}))
        _join(store, spare, template, runs, stream.workers if shared else Workers())
    finally:
        with tidying(spare.folder):
            spare.remove()
    _seal(store.group, stream, template)
    return shape, shared is not None


def _shared_writer(writer: RunWriter, stream: Stream, scratch: Location | None) -> RunWriter | None:
    """None if the workers cannot help."""
    workers, runs = stream.workers, stream.runs
    if not _is_seen(workers, writer.spare):
        if scratch:
            raise InputError(
                f"The workers cannot see the scratch location {scratch}. Choose a folder that "
                "they all mount at that path, or a URL for which storage_options "
                "(--storage-options) or their own settings give them access."
            )
        workers.complain(f"They cannot see {writer.store.folder}. {SHARE_IT}")
        return None
    (template,) = workers.attempt("read a batch", writer.first_template, [runs[0].for_worker()])
    if isinstance(template, Undone):
        workers.finish(template, partial(writer.first_template, stream.whole))
        return None
    if template is None:
        return None
    n_rows = stream.whole.n_rows
    if n_rows is None or not _is_seen(workers, writer.store):
        return replace(writer, template=template)
    for array in (array for array in template.arrays.values() if array.dimensions[0] == "row"):
        writer.store.make_room(map(array.key, range(n_rows // array.height)))
    return replace(writer, template=template, is_placed=True)


def _is_seen(workers: Workers, place: Staging) -> bool:
    if place.folder.is_local and not workers.share(place.folder.url):
        return False
    return workers.attempt("look", Staging.is_seen, [place]) == [True]


def _write_runs(writer: RunWriter, stream: Stream) -> list[Written]:
    # A first row that is not known would only be in a message, and that is made again here.
    starts = itertools.accumulate((run.n_rows or 0 for run in stream.runs[:-1]), initial=0)
    outcomes = stream.workers.attempt(
        "convert",
        writer.write_in_turn,
        [run.for_worker() for run in stream.runs],
        list(enumerate(starts)),
    )
    written, row = [], 0
    for number, (run, outcome) in enumerate(zip(stream.runs, outcomes, strict=True)):
        written.append(stream.workers.finish(outcome, partial(writer.write, run, number, row)))
        row += written[-1].n_rows
    return written


def _join(
    store: NewStore, spare: Staging, template: Template, runs: list[Written], workers: Workers
) -> None:
    chunks: list[Patchwork] = []
    for path, array in template.arrays.items():
        if forms := [run.forms[path] for run in runs if path in run.forms]:
            array = reduce(add, forms).array()
        length, fragments = _end_to_end(path, runs)
        array = array.no_taller(length)
        _create(store.group, array, length)
        chunks += Patchwork.all_of(array, fragments)
    store.staging.make_room(chunk.array.key(chunk.index) for chunk in chunks)
    sizes = [math.prod(chunk.array.chunks) * chunk.array.dtype.itemsize for chunk in chunks]
    shares, join = workers.runs(chunks, sizes), partial(join_fragments, store.staging, spare)
    for share, outcome in zip(shares, workers.attempt("join", join, shares), strict=True):
        workers.finish(outcome, partial(join, share))


def _end_to_end(path: str, runs: list[Written]) -> tuple[int, list[Fragment]]:
    """The length of an array, and its fragments in their places."""
    length, entries, placed = 0, 0, []
    for run in runs:
        shift = entries if path == POINTERS else 0
        placed += [
            replace(fragment, start=length + fragment.start, shift=shift)
            for fragment in run.fragments.get(path, [])
        ]
        length, entries = length + run.lengths.get(path, 0), entries + run.lengths.get(ENTRIES, 0)
    return length, placed


def _create(group: zarr.Group, array: StoredArray, length: int) -> None:
    shape, kind = (length, *array.chunks[1:]), str if array.dtype == object else array.dtype
    created = create_array(group, array.path, shape, kind, array.dimensions, array.chunks)
    if array.attributes:
        created.update_attributes(array.attributes)


def _seal(group: zarr.Group, stream: Stream, template: Template) -> None:
    if stream.feature_names is not None:
        write_array(group, "feature", stream.feature_names, "feature")
    if stream.spellings:
        written = [stream.spellings.get(name, "") for name in stream.feature_names or ()]
        write_array(group, "spelling", written, "feature")
    if stream.target_names is not None:
        write_array(group, "target", stream.target_names, "target")
    attributes: dict[str, Any] = {
        "first_index": stream.first_index,
        "first_index_stated": stream.is_first_index_stated,
        "inputs": [path for path in template.arrays if path[0] != "X" and path != ROW_ID],
        "one_hot": stream.encoded,
        "missing": stream.missing,
        "roles": stream.roles,
    }
    if ROW_ID in template.arrays:
        attributes[ROW_ID] = {"name": stream.row_id_name, "is_index": stream.is_indexed}
    if stream.formula:
        attributes["formula"] = stream.formula
    seal(group, "data", FORMAT_VERSION, attributes)
