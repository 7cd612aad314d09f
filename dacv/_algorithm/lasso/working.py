"""Working sets: a few of the columns, kept beside the rows if there is room, or else streamed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from dacv._algorithm.job import Job
from dacv._algorithm.model.coordinates import Coordinates, Precision
from dacv._algorithm.model.problem import Problem
from dacv._engine import tasks
from dacv._engine.program import PER_ROW, Band, Program, Scan, on_columns, scan
from dacv._engine.tables import Table, apply
from dacv._math import blocks
from dacv._math.types import Array, Block, Columns, Totals

T = TypeVar("T")


@dataclass(frozen=True)
class Selection:
    """Some working coordinates of a block, in any order. A row's are `scaled(X) - shift`."""

    precision: Precision
    columns: Array
    factor: Array
    shift: Array

    @classmethod
    def of(cls, coordinates: Coordinates, at: Array) -> Self:
        """The intercept is any column times zero, less minus one."""
        columns, factor = np.maximum(at - 1, 0), np.append(0.0, coordinates.factor)[at]
        shift = np.append(-1.0 * coordinates.has_intercept, coordinates.centre * coordinates.factor)
        return cls(coordinates.precision, columns, factor, shift[at])

    def times(self, scale: Array) -> Self:
        return replace(self, factor=self.factor * scale, shift=self.shift * scale)

    def scaled(self, X: Block) -> Block:
        X = self.precision.shifted(X)
        if not blocks.is_sparse(X):
            return X.take(self.columns, axis=1) * self.factor
        X = X[:, self.columns]
        return blocks.with_data(X, X.data * self.factor[X.indices])


def narrowed(coordinates: Coordinates, places: Array) -> Coordinates:
    """To sorted coordinates, of which the first is the intercept."""
    is_kept = np.zeros(len(coordinates.factor), bool)
    is_kept[places[1:] - 1] = True
    return coordinates.narrowed(is_kept)


def _scan_kept(scans: list[Scan], height: int, part: Columns, rows: Columns) -> tasks.Outcome:
    def bands() -> Iterator[Block]:
        X = part["X"]
        for start in range(0, X.shape[0], height):
            yield X if X.shape[0] <= height else X[start : start + height]

    return tasks.scan_part(scans, bands(), rows)


@dataclass(frozen=True)
class WorkingSet:
    """Its programs see these columns as the whole of X."""

    job: Job
    #: Sorted coordinates, of which the first is the intercept.
    places: Array
    coordinates: Coordinates
    kept: Table | None

    def run(self, program: Program[T]) -> Program[T]:
        """If the columns are kept, that takes no pass over X."""
        if self.kept is None:
            return (yield from on_columns(self.places[1:] - 1, program))
        try:
            scans = next(program)
            while True:
                scans = program.send(self._scan(self.kept, scans))
        except StopIteration as finished:
            result: T = finished.value
            return result

    def _scan(self, kept: Table, scans: list[Scan]) -> list[Totals]:
        values = self.job.budget.set_band_bytes / 8
        size = self.job.route.size
        length = len(self.places) if size.nonzeros is None else 4 * size.nonzeros / size.rows
        function = partial(_scan_kept, scans, max(int(values / (length + 16)), 16))
        keepers = [index for index, each in enumerate(scans) if each.keeps_rows]
        totals, tables = apply(scans[0].phase, function, [kept, self.job.responses], len(keepers))
        for index, table in zip(keepers, tables, strict=True):
            totals[index][PER_ROW] = table
        return totals


def _keep(columns: Array, band: Band) -> Totals:
    return {PER_ROW: {"X": blocks.take_columns(band.X, columns)}}


def _bytes_by_column(band: Band) -> Totals:
    X = band.X
    if blocks.is_sparse(X):
        return {"bytes": 12 * np.bincount(X.indices, minlength=X.shape[1])}
    return {"bytes": np.full(X.shape[1], X.itemsize * len(X))}


class Shelf:
    """Holds one working set at a time, and knows what memory allows."""

    def __init__(self, job: Job, problem: Problem) -> None:
        self._job, self._coordinates, self._room = job, problem.coordinates, job.budget.set_room
        #: The most columns of which a Hessian can be held.
        self.most = job.budget.most_active
        self._bytes: Array | None = None
        self._held: WorkingSet | None = None
        #: Coordinates that will soon be wanted, the most urgent first.
        self.wishes = np.zeros(0, int)

    def weigh(self) -> Program[None]:
        """Find what each column takes. It can share any pass, and must come before the rest."""
        self._bytes = np.append(0, (yield from scan("fit", _bytes_by_column))["bytes"])

    def n_keepable(self, order: Array) -> int:
        """How many of these coordinates could be kept, from the first."""
        assert self._bytes is not None
        return int(np.cumsum(self._bytes[order]).searchsorted(self._room, "right"))

    def n_held(self, order: Array) -> int:
        """How many of these coordinates are kept at present, from the first."""
        if not (self._held and self._held.kept):
            return 0
        return int(np.append(np.isin(order, self._held.places), False).argmin())

    def holding(self, needed: Array) -> Program[WorkingSet]:
        """A set with these coordinates. A new one takes a pass, and grants what wishes it can."""
        needed = np.union1d([0, 1], needed)  # a block must have a column
        is_keepable, held = self.n_keepable(needed) == len(needed), self._held
        if held and np.isin(needed, held.places).all() and (held.kept or not is_keepable):
            return held
        self._held = held = None  # to make room
        order = np.append(needed, self.wishes)
        order = order[np.sort(np.unique(order, return_index=True)[1])]
        places, kept = np.sort(order[: self.n_keepable(order)] if is_keepable else order), None
        if is_keepable:
            keep: Callable[[Band], Totals] = partial(_keep, places[1:] - 1)
            kept = (yield from scan("columns", keep, keeps_rows=True, only_picks=True))[PER_ROW]
        self._held = WorkingSet(self._job, places, narrowed(self._coordinates, places), kept)
        return self._held
