"""Which data a command runs in its own process, because a cluster would only delay it."""

from dacv._data.dataset import Dataset
from dacv._engine.backend import LocalBackend

#: Threads get through a job on this many dense values in the few seconds a cluster takes to start.
_MOST_VALUES = 2e7
#: What a stored sparse value, and the per-row work on a row, cost beside a dense value.
_SPARSE_COST, _ROW_COST = 8, 32
#: X, its working copies and the operands must fit with ease, since nothing here can spill.
_HEADROOM = 8
#: Fewer bytes of files than this are converted too soon to be worth starting a cluster.
_MOST_BYTES = 2**28


def is_quickly_read(size: float) -> bool:
    return size <= _MOST_BYTES


def is_small(data: Dataset) -> bool:
    X = data.X
    rows, columns = X.shape
    values = rows * columns if X.nonzeros is None else _SPARSE_COST * X.nonzeros
    here = LocalBackend().resources()
    fits = _HEADROOM * rows * X.row_bytes <= here.threads * here.thread_memory
    return values + _ROW_COST * rows <= _MOST_VALUES and fits
