"""How much shares a pass, and so the most memory that the driver and a thread will hold.

The algorithms take their widths from here, so the plan counts what they do.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dacv._algorithm.hessians.base import Route, Size
from dacv._algorithm.hessians.levels import Levels
from dacv._algorithm.lasso.route import USUAL_COLUMNS
from dacv._algorithm.solvers.lbfgs import HISTORY
from dacv._engine.plan import Plan


class Copies(NamedTuple):
    """How many arrays like each of its vectors a kind of solve holds."""

    on_task: float
    on_driver: float
    #: Whether a task holds their products with a whole band, and not a tile at a time.
    by_band: bool = True


ROW_PROBES, SET_PROBES = Copies(6, 8), Copies(6, 12)
REFITS, ERRORS = Copies(12, 4 * HISTORY + 24), Copies(3, 8, by_band=False)
SLOPES, LASSO_CHECKS = Copies(8, 16), Copies(5, 4)
MOST_PROBES_AT_ONCE, MOST_REFITS_AT_ONCE = 512, 256
#: A search measures up to so many penalties together, and keeps as many of its best models whole.
FEW_MODELS = 4

#: Sweeping so many bytes of vectors takes several times as long as scheduling a pass.
_AMPLE_BYTES = 2**29
#: A product with fewer columns than this waits on memory, however long they are.
_FEW_COLUMNS = 32
#: Of a route's arrays on the driver, the share that outlasts the factoring.
_LASTING_SHARE = 0.5
#: So few refits, or so few flops, are worth a factorisation each for the passes that it saves.
_FEW_REFITS, _FEW_FLOPS = 12, 5e10
#: As many groups as this may be refitted, where they are few or large.
_REFITTED_GROUPS = 64

#: A lasso's working set has so many times the active columns, and this many more: where X is in
#: memory, and where each new set costs a read of it.
_SET_SIZE, STREAMED_SET_SIZE = (3, 1000), (12, 6000)
#: Of a thread's room for operands: the shares for that set, and for one band of it.
_SET_SHARE, _SET_BAND_SHARE = 0.55, 0.05
_MOST_SET_BAND_BYTES = 2**27
#: Of the matrix over the columns that a lasso's step works on.
_ACTIVE = Copies(5, 8)
#: More columns than this take too long to factor, whatever the memory.
_MOST_ACTIVE = 16_384


def block_size(size: Size) -> int:
    """Of probes. The driver's work for each grows with the block, and can rival a sparse pass."""
    return 64 if size.entries > 1000 * size.columns else 32


def wave_size(n_penalties: int) -> int:
    """Of a grid. Fewer waves take fewer passes; more waves start closer, and take fewer flops."""
    return max(FEW_MODELS, -(-n_penalties // 3))


@dataclass(frozen=True)
class Work:
    """What a call asks of its route, beyond one fit and its steps."""

    #: The training sets that are refitted exactly, and whether they leave no rows for steps.
    folds: int = 0
    only_folds: bool = False
    has_groups: bool = False
    #: The rows or groups that are refitted or audited.
    refits: int = 0
    #: Whether there is an audit, should the bounds call for one. A sketch's usually do.
    may_audit: bool = False
    #: How many penalties a tuning would measure together.
    penalties: int = 1
    #: Whether it follows the slope of the risk in several terms' penalties.
    follows_slopes: bool = False
    #: The columns that get standard errors.
    errors: int = 0
    #: Whether X is float32.
    is_float32: bool = False
    #: Of the per-row results that come to the driver.
    result_bytes: float = 0.0


class Peak(NamedTuple):
    """Bytes, beyond those of an idle process."""

    driver: float
    thread: float


@dataclass(frozen=True)
class Budget:
    """Memory that would save no time is left unused."""

    route: Route
    plan: Plan
    #: Whether to do one thing at a time, which shows the least memory that a job can do with.
    is_frugal: bool = False

    def at_rank(self, rank: int) -> Self:
        return replace(self, route=self.route.at_rank(rank))

    @property
    def _worthwhile(self) -> float:
        """Once its vectors outweigh X, a pass spends little of its time on what they share."""
        return max(_AMPLE_BYTES, self.plan.x_total)

    @property
    def _lasting(self) -> float:
        return _LASTING_SHARE * self.route.driver_bytes()

    def _vector(self, n_columns: int, copies: Copies) -> Peak:
        """A task also holds each vector's products with a band."""
        size = self.route.size
        band = self.plan.tallest_band if copies.by_band and not self.is_frugal else 0
        each = 8 * size.outputs
        return Peak(
            each * copies.on_driver * n_columns, each * copies.on_task * (n_columns + 2 * band)
        )

    def vectors(self, n_columns: int, copies: Copies) -> int:
        """How many share a pass."""
        plan, one = self.plan, self._vector(max(n_columns, 1), copies)
        useful = max(self._worthwhile / max(one), _FEW_COLUMNS / self.route.size.outputs)
        by_driver = (plan.resources.driver_memory - self._lasting) / one.driver
        return self._count(min(useful, by_driver, plan.operand_memory / one.thread))

    def _count(self, room: float) -> int:
        return 1 if self.is_frugal else max(1, int(room))

    def own_hessians(self) -> int:
        """How many training sets can each have one at a time, which may be none."""
        route, plan = self.route, self.plan
        by_task = (plan.operand_memory - route.task_bytes()) / self._own_hessian.thread - 1
        by_driver = plan.resources.driver_memory / route.driver_bytes() - 1
        return 0 if self.is_frugal else int(min(by_task, by_driver, MOST_REFITS_AT_ONCE))

    @property
    def _own_hessian(self) -> Peak:
        return Peak(self._lasting, 3 * self.route.operand_bytes())

    def wants_own_hessians(self, count: int, is_forward: bool = False) -> bool:
        """Whether a factorisation for each training set is worth the passes that it saves."""
        route, width = self.route, self._width
        flops = 10 * width * route.rank**2 if route.is_sketched else 2 * width**3
        pays = count <= _FEW_REFITS or count * flops <= _FEW_FLOPS or is_forward
        return pays and not route.has_classes and count <= self.own_hessians()

    def models(self, n_folds: int) -> int:
        """How many penalties share a pass."""
        plan, route = self.plan, self.route
        copies = 1 + n_folds / 2  # a fold may have a curvature of its own
        by_task = plan.operand_memory / (copies * route.task_bytes() + self._rows_of_a_model)
        by_driver = plan.resources.driver_memory / (copies * route.driver_bytes())
        useful = max(self._worthwhile / (copies * route.driver_bytes()), FEW_MODELS)
        return self._count(min(by_task - 1, by_driver - 1, useful))

    @property
    def _rows_of_a_model(self) -> float:
        return self.route.size.rows * self.plan.row_state / self.plan.resources.threads

    def set_columns(self, n_active: int) -> int:
        """How many columns a lasso's working set should have."""
        times, more = _SET_SIZE if self.plan.keeps_x else STREAMED_SET_SIZE
        return times * n_active + more

    @property
    def set_room(self) -> float:
        """For the working set, on all threads together."""
        return _SET_SHARE * self.plan.operand_memory * self.plan.resources.threads

    @property
    def set_band_bytes(self) -> float:
        return min(_SET_BAND_SHARE * self.plan.operand_memory, _MOST_SET_BAND_BYTES)

    @property
    def most_active(self) -> int:
        """The most columns of which a lasso can hold a Hessian."""
        plan = self.plan
        room = min(
            (1 - _SET_SHARE) * plan.operand_memory / _ACTIVE.on_task,
            plan.resources.driver_memory / _ACTIVE.on_driver,
        )
        return min(math.isqrt(int(max(room, 0) / 8)), _MOST_ACTIVE)

    @property
    def _width(self) -> int:
        size = self.route.size
        return size.rows if self.route.works_on_rows else size.columns

    def _batch(self, count: int, copies: Copies, share: float = 1.0) -> Peak:
        """`share` is the size of their numbers, against float64."""
        count, one = (
            min(count, self.vectors(self._width, copies)),
            self._vector(self._width, copies),
        )
        return Peak(self._lasting + share * count * one.driver, share * count * one.thread)

    def _model(self, work: Work, n_probes: int) -> Peak:
        """The fit, its Hessian, the probes and the folds of one penalty."""
        route = self.route
        found = Peak(route.driver_bytes(), route.task_bytes())
        if route.is_sketched and not work.only_folds:
            copies = SET_PROBES if work.has_groups or route.has_classes else ROW_PROBES
            is_narrow = copies is ROW_PROBES and (work.is_float32 or route.size.is_large_and_sparse)
            probes = self._batch(min(n_probes, route.size.rows), copies, 0.5 if is_narrow else 1.0)
            found = _greatest(found, probes)
        if work.folds:
            own = work.folds * self.wants_own_hessians(work.folds)
            batch, hessian = self._batch(work.folds, REFITS), self._own_hessian
            folds = batch.driver + own * hessian.driver, max(batch.thread, own * hessian.thread)
            found = _greatest(found, Peak(*folds))
        return found

    def _ridge(self, work: Work) -> Peak:
        route, size = self.route, self.route.size
        found = self._model(work, MOST_PROBES_AT_ONCE)
        refits = max(work.refits, block_size(size) * (work.may_audit and route.is_sketched))
        if refits and not work.only_folds:
            found = _greatest(found, self._batch(min(refits, MOST_REFITS_AT_ONCE), REFITS))
        if work.errors:
            # An eliminated factor's levels take no solves. Each class of a column takes one.
            is_eliminated = isinstance(route, Levels) and size.outputs == 1 and not work.has_groups
            count = min(work.errors, size.columns - size.levels * is_eliminated)
            count *= size.outputs if route.has_classes else 1
            found = _greatest(found, self._batch(count, ERRORS))
        if work.follows_slopes and route.is_sketched:
            found = _greatest(found, self._batch(size.rows, SLOPES))
        if (wave := min(work.penalties, self.models(work.folds))) > 1:
            # The best models so far are kept whole beside those that are being measured.
            kept = min(wave, FEW_MODELS) if route.is_sketched else 1
            wave = 1 if route.has_classes and self.plan.keeps_x else wave
            one = self._model(work, block_size(size))
            # They take turns at the algebra and at each band, so only one has its scratch.
            alone, waiting = Peak(route.driver_bytes(), route.task_bytes()), self._own_hessian
            together = Peak(
                one.driver + (wave - 1) * (one.driver - alone.driver + waiting.driver),
                one.thread + (wave - 1) * max(one.thread - alone.thread + waiting.thread, 0),
            )
            found = _greatest(found, together)
            rows = 0.0 if self.plan.spills else (wave + kept - 1) * self._rows_of_a_model
            found = Peak(found.driver + kept * self._lasting, found.thread + rows)
        return found

    def _lasso(self, work: Work) -> Peak:
        """With as many columns in a step as the route's rank, half of them active."""
        size, plan = self.route.size, self.plan
        order = min(self.route.rank or USUAL_COLUMNS, size.columns + 1, self.most_active)
        share = min(self.set_columns(order // 2) / size.columns, 1)
        kept = min(share * plan.x_total, self.set_room) / plan.resources.threads
        fits = min(1 + work.folds, (self.most_active // max(order, 1)) ** 2)
        matrix, checks = 8 * order**2, 1 + max(work.folds, work.refits)
        one = self._vector(size.columns, LASSO_CHECKS)
        checks = min(checks * work.penalties, self.vectors(size.columns, LASSO_CHECKS))
        return Peak(
            matrix * (_ACTIVE.on_driver + 2 * (fits - 1)) + checks * one.driver,
            kept + max(matrix * (_ACTIVE.on_task + fits - 1), checks * one.thread),
        )

    def operands(self, work: Work) -> Peak:
        """All but X and the rows' values on the workers."""
        found = self._lasso(work) if self.route.size.selects else self._ridge(work)
        return Peak(found.driver + work.result_bytes, found.thread)

    def peak(self, work: Work) -> Peak:
        """At the route's rank."""
        driver, thread = self.operands(work)
        return Peak(driver, self.plan.usual_data_memory + min(thread, self.plan.operand_memory))

    def ceiling(self, work: Work) -> Peak:
        """If the data call for the highest rank, or the most active columns, and many refits.

        It also allows for reading ahead from slow storage.
        """
        route = self.route
        rank = max(route.rank, route.most_rank or self.most_active * route.size.selects)
        work = replace(work, refits=max(work.refits, MOST_REFITS_AT_ONCE * work.may_audit))
        if work.has_groups and not work.folds:
            work = replace(work, folds=_REFITTED_GROUPS)
        driver, thread = _greatest(self.peak(work), self.at_rank(rank).peak(work))
        ahead = self.plan.data_memory - self.plan.usual_data_memory
        return Peak(min(driver, self.plan.resources.driver_memory), thread + ahead)


def _greatest(*peaks: Peak) -> Peak:
    return Peak(*map(float, np.max(peaks, axis=0)))
