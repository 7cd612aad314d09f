"""Temporary copies of data whose rows can only be read from top to bottom."""

from dataclasses import replace

import zarr

from dacv._data.arrays.encodings import CscSource
from dacv._data.batches import Stream
from dacv._data.dataset import Dataset
from dacv._data.named_arrays import from_group
from dacv._data.options import PER_ROW_INPUTS, ReadOptions
from dacv._data.scratch import Scratch, writing_copy
from dacv._data.sources import MemorySource, Source, in_memory
from dacv._data.storing.streams import stream_of
from dacv._data.storing.writing import write_stream
from dacv._data.workers import Hire, nobody
from dacv._storage.output import STAGED, NewStore
from dacv._storage.staging import Staging

#: Scratch data up to this size moves into memory, where workers on other machines can get it.
_MOST_IN_MEMORY = 2**27
_TEXT_BYTES = 64


def readable(opened: Dataset | Stream, options: ReadOptions, hire: Hire) -> Dataset:
    """With rows that can be read in any order, and by the workers if that can be arranged."""
    if isinstance(opened, Stream):
        return spool(opened, options)
    if isinstance(opened.X, CscSource):
        return spool(stream_of(opened, hire), options)
    if opened.scratch is None:
        return opened
    if _is_small(opened):
        return _loaded(opened)
    return spool(stream_of(opened, nobody), options) if options.scratch else opened


def spool(stream: Stream, options: ReadOptions) -> Dataset:
    shared = options.shared_scratch
    scratch = Scratch(shared)
    try:
        with writing_copy(scratch.location):
            staging = Staging.create(scratch.location / "copy-")
            place = staging.folder / STAGED
            store = NewStore(zarr.create_group(place.store(read_only=False)), staging)
            is_shared = write_stream(store, stream, shared)[1]
    except BaseException:
        scratch.remove()  # the traceback would keep it
        raise
    everything = ReadOptions(dict.fromkeys(PER_ROW_INPUTS))
    data = replace(
        from_group(zarr.open_group(place.store(), mode="r"), "The converted data", everything),
        warnings=stream.warnings,
        scratch=scratch,
        row_id_name=stream.row_id_name,
        is_indexed=stream.is_indexed,
        roles=stream.roles,
    )
    return _loaded(data) if _is_small(data) and not is_shared else data


def _is_small(data: Dataset) -> bool:
    row_bytes = data.X.row_bytes + 8 * (data.n_targets or 0)
    if data.is_indexed and data.row_id is not None and data.row_id.dtype == object:
        row_bytes += _TEXT_BYTES
    return data.X.shape[0] * row_bytes <= _MOST_IN_MEMORY


def _loaded(data: Dataset) -> Dataset:
    def load(source: Source) -> Source:
        return MemorySource(in_memory(source.read(0, source.shape[0]))).named(source.column_names)

    per_row = {name: load(values) for name, values in data.per_row.items()}
    row_id = data.row_id and load(data.row_id)
    return replace(data, X=load(data.X), per_row=per_row, row_id=row_id, scratch=None)
