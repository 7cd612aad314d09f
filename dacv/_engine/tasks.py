"""The functions that run on workers."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dacv._engine.program import PER_ROW, Band, Scan
from dacv._engine.readers import reading_ahead
from dacv._engine.sums import Sums
from dacv._math import blocks
from dacv._math.totals import accumulate, add_up
from dacv._math.types import Array, Block, Columns, Totals
from dacv._math.units import runs_of_groups

_RUN_ROWS = 2**14
#: What one part yields: totals to add up, and values to keep where they are.
Outcome = tuple[list[Totals], list[Any]]


class _BlasLimit:
    """Holds BLAS to one thread while any task runs: the tasks already fill the cores."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limiter: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()


@cache
def _controller() -> Any:
    return ThreadpoolController()


single_threaded_blas = _BlasLimit().held


def blas_for(flops: float) -> AbstractContextManager[None]:
    """For the driver's products. BLAS threads spin after a call, on cores that a pass needs."""
    return single_threaded_blas() if flops < 2e9 else nullcontext()


def run_parts(
    function: Callable[..., Outcome],
    whoami: Callable[[], str],
    count: int,
    places: list[int],
    *inputs: Any,
) -> tuple[Sums, list[list[Any]]]:
    """Some of `count` parts: the sums of their totals, and what each keeps.

    `inputs` has every part of the first table, then every part of the next.
    """
    began, sums, kept, step = time.perf_counter(), Sums(count), [], len(places)
    with _working(), reading_ahead(list(inputs[:step])) as firsts:
        for index, place in enumerate(places):
            totals, values = function(firsts[index], *inputs[step + index :: step])
            sums.add(place, totals)
            kept.append(values)
            del totals
    sums.timings.append((whoami(), step, time.perf_counter() - began))
    return sums, kept


def run_task(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    with _working(), reading_ahead([first]) as (part,):
        return function(part, *others)


@contextmanager
def _working() -> Iterator[None]:
    # Overflow is expected at trial points and in bounds, and is handled as infinity.
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield


def scan_part(
    scans: list[Scan], part: Iterable[Block], responses: Columns, *tables: Columns
) -> Outcome:
    """Fold every band of a part into one accumulator for each scan.

    Here a scan's `beside` is the position of its table among `tables`.
    """
    totals: list[Any] = [None] * len(scans)
    kept: list[list[Columns]] = [[] for _ in scans]
    start = 0
    for block in part:
        rows = slice(start, start := start + block.shape[0])
        band = Band(block, **cut(responses, rows), known={})
        for index, scan in enumerate(scans):
            known = {} if scan.beside is None else cut(tables[scan.beside], rows)
            result = scan.kernel(replace(band, known=known) if known else band)
            if scan.keeps_rows:
                kept[index].append(result.pop(PER_ROW))
            totals[index] = accumulate(totals[index], result, copy=None)
            del result
        del block, band  # before the next read, not after it
    return totals, [concatenate(pieces) for pieces in kept if pieces]


def concatenate(pieces: list[Columns]) -> Columns:
    return {name: blocks.stack([piece[name] for piece in pieces]) for name in pieces[0]}


def cut(columns: Columns, rows: slice | Array) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def runs(columns: Columns) -> list[slice]:
    """Per-row work takes dozens of temporaries, which over a whole part would outweigh it."""
    width = max(values.shape[-1] if values.ndim > 1 else 1 for values in columns.values())
    height = max(min(_RUN_ROWS, 8 * _RUN_ROWS // width), 1)
    if "lead" in columns:
        return runs_of_groups(columns["lead"], height)
    length = len(next(iter(columns.values())))
    return [slice(start, start + height) for start in range(0, length, height)]


def over_runs(function: Callable[[Columns], Totals], *parts: Columns) -> Totals:
    """The sum of `function` over runs of rows, given the columns of all the parts together."""
    columns = {name: values for part in parts for name, values in part.items()}
    return add_up(function(cut(columns, rows)) for rows in runs(columns))


def map_runs(function: Callable[[Columns], Columns], *parts: Columns) -> Columns:
    """Likewise, the columns that `function` makes of each run, joined."""
    columns = {name: values for part in parts for name, values in part.items()}
    made: Columns = {}
    length = len(next(iter(columns.values())))
    for rows in runs(columns):
        for name, values in function(cut(columns, rows)).items():
            if name not in made:
                made[name] = np.empty((length, *values.shape[1:]), values.dtype)
            made[name][rows] = values
    return made


def reduce_part(function: Callable[..., Totals], *part: Any) -> Outcome:
    return [function(*part)], []
