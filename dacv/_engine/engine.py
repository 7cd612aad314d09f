"""Runs programs over one data set, and counts their passes."""

import sys
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import dask.config
import numpy as np
from dask.task_spec import Task

from dacv._data.arrays.lazy import Deferred
from dacv._data.dataset import Dataset
from dacv._data.responses import read_responses
from dacv._data.sources import MemorySource, Source
from dacv._engine import tasks
from dacv._engine.backend import Backend, LocalBackend
from dacv._engine.cache import Cache
from dacv._engine.grouping import Grouping
from dacv._engine.plan import Plan, make_plan, spans
from dacv._engine.program import PER_ROW, Program, Scan
from dacv._engine.progress import Progress
from dacv._engine.readers import Change, Reader
from dacv._engine.tables import Table, apply
from dacv._math.types import Array, Totals

T = TypeVar("T")


def current_backend() -> Backend:
    """The current Dask client's cluster, or else this process."""
    scheduler = dask.config.get("scheduler", None)
    if "distributed" not in sys.modules or (
        isinstance(scheduler, str) and "distributed" not in scheduler
    ):
        return LocalBackend()
    from distributed import Client

    from dacv._engine.cluster import ClusterBackend

    try:
        return ClusterBackend(scheduler if isinstance(scheduler, Client) else Client.current())
    except ValueError:
        return LocalBackend()


def reader_table(
    backend: Backend,
    X: Source,
    parts: list[Any],
    band_rows: int,
    changes: tuple[Change, ...] = (),
    ahead: int = 0,
) -> Table:
    """A table whose parts read their rows of X when iterated."""
    readers: list[Any] = []
    for edges in parts:
        cut = X.cut(int(edges[0]), int(edges[-1]))
        if isinstance(cut, Deferred):
            readers.append(
                Deferred(Task(None, Reader, cut.task, edges, band_rows, changes), cut.graph)
            )
        else:
            readers.append(Reader(cut, edges, band_rows, changes, ahead))
    return Table.of(backend, readers)


class Engine:
    """One data set, laid out on a backend."""

    #: Per-row inputs in working form. The caller sets it, from `raw_responses`, before a pass.
    responses: Table

    def __init__(self, data: Dataset, backend: Backend, plan: Plan, progress: Progress) -> None:
        self.data, self.backend, self.plan, self.progress = data, backend, plan, progress
        backend.follow(plan)
        self.passes = 0
        self._x: Cache | None = None
        self._changes: tuple[Change, ...] = ()
        self._grouping: Grouping | None = None

    def raw_responses(self) -> Table:
        sources, ranges = self.data.per_row, spans(self.plan.parts)
        cuts = [Table.of(self.backend, [s.cut(*rows) for rows in ranges]) for s in sources.values()]
        read = partial(read_responses, tuple(sources))
        return Table.of(self.backend, ranges).map("read", read, *cuts)

    @property
    def x(self) -> Cache:
        if self._x is None:
            self._x = Cache(self._readers(self.plan.parts))
        return self._x

    def _readers(self, parts: list[Array]) -> Table:
        X, plan = self.data.X, self.plan
        return reader_table(self.backend, X, parts, plan.band_rows, self._changes, plan.reads_ahead)

    def transform(self, change: Change) -> None:
        """From now on, every block of X is changed so."""
        before, self._changes = self.x, (*self._changes, change)
        self._x = before.changed(change, self._readers(self.plan.parts))

    def regroup(self, starts: Array, keys: Table) -> Grouping:
        """Allow scans by group. `keys` has each row's `row` and `unit`; parts begin at `starts`."""
        X = self.data.X
        is_readable = X.is_stored or (isinstance(X, MemorySource) and not self.is_cluster)
        edges = np.unique(np.concatenate(self.plan.parts))
        reader = Reader(X, edges, self.plan.band_rows, self._changes) if is_readable else None
        self._grouping = Grouping.of(
            self.x, self.responses, keys, starts, self.plan, reader, self.data.scratch_folder
        )
        if self._grouping.is_copied and not self.plan.keeps_x:
            self.count_pass("regroup")
        return self._grouping

    @property
    def is_cluster(self) -> bool:
        return self.plan.resources.is_cluster

    def panels(self) -> tuple[Table, list[tuple[int, int]]]:
        """X in runs of rows of which a task can hold two at once, with their ranges."""
        if self.plan.keeps_x:
            return self.x, spans(self.plan.parts)
        parts = self.plan.panels(self.data.X)
        return self._readers(parts), spans(parts)

    def on_driver(self, X: Source) -> "Engine":
        """An engine in this process for another X with the same rows. Its passes are not shown."""
        backend = LocalBackend()
        plan = make_plan(X, backend.resources(), row_state=self.plan.row_state)
        engine = Engine(Dataset(X, {}), backend, plan, Progress(enabled=False))
        engine.responses = engine.taken_from(self, self.responses)
        return engine

    def taken_from(self, other: "Engine", table: Table) -> Table:
        """Per-row values in this engine's parts. Those of another pass through the driver."""
        if other is self:
            return table
        whole = tasks.concatenate(table.gather("collect"))
        parts = [tasks.cut(whole, slice(*rows)) for rows in spans(self.plan.parts)]
        return Table.of(self.backend, parts)

    def run(self, program: Program[T]) -> T:
        """Give a program its passes until it returns."""
        try:
            scans = next(program)
            while True:
                scans = program.send(self._pass(scans))
        except StopIteration as finished:
            result: T = finished.value
            return result

    def count_pass(self, phase: str) -> None:
        self.passes += 1
        self.progress.start_pass(phase, self.passes)

    def _pass(self, scans: list[Scan]) -> list[Totals]:
        plain, grouped = ([s for s in scans if s.by_group is kind] for kind in (False, True))
        found: dict[bool, list[Totals]] = {}
        if plain:
            if not (self.plan.keeps_x and all(scan.only_picks for scan in plain)):
                self.count_pass(plain[0].phase)
            found[False] = self._scan(plain, self.x, self.responses)
        if grouped:
            assert self._grouping is not None
            for _ in range(self._grouping.passes):
                self.count_pass(grouped[0].phase)
            found[True] = self._scan(grouped, self._grouping.x, self._grouping.responses)
        return [found[scan.by_group].pop(0) for scan in scans]

    def _scan(self, scans: list[Scan], x: Table, responses: Table) -> list[Totals]:
        keepers = [index for index, scan in enumerate(scans) if scan.keeps_rows]
        beside = list(dict.fromkeys(scan.beside for scan in scans if scan.beside is not None))
        sent = [s if s.beside is None else replace(s, beside=beside.index(s.beside)) for s in scans]
        function, inputs = partial(tasks.scan_part, sent), [x, responses, *beside]
        totals, tables = apply(scans[0].phase, function, inputs, len(keepers), is_pass=True)
        for index, table in zip(keepers, tables, strict=True):
            totals[index][PER_ROW] = table
        return totals
