"""The proximal Newton step of each row, followed through every change of the active columns.

docs/method.md has the algebra. Each column has one value that is free to move: its coefficient
while it is active, and otherwise its gradient. It changes sides when that value meets a limit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dacv._math.types import Array

#: Of the diagonal: without it, duplicate columns give pivots of zero. The second loses more digits,
#: and is for a model that the first would blur.
DAMPINGS = 1e-7, 1e-10
#: Damping blurs the steps if it holds back this many parameters, or pulls with this share of a
#: threshold.
_BLURRED_PARAMETERS, _BLURRED_PULL = 0.02, 1e-3
#: Of its threshold: the least room that an inactive column has, or the copy of an active one would
#: enter for every row and change nothing.
_LEAST_ROOM = 1e-4
#: A row is first followed among so many of the columns, and then among this many times more.
_FIRST_WIDTH, _WIDER = 40, 2
#: In choosing that width, a step is taken to be at most this many times its first-order length.
_LIKELY_GROWTH = 5.0
_VALUES_AT_ONCE = 2**15
_TINY = 1e-150


@dataclass(frozen=True)
class Sweep:
    """A Hessian with a unit diagonal, swept on its first columns, which are the active ones."""

    matrix: Array
    n_active: int
    thresholds: Array
    #: Of the coefficients.
    signs: Array
    #: How far each column's value can rise, and fall, before it changes sides.
    above: Array
    below: Array
    damping: float

    @classmethod
    def of(
        cls, hessian: Array, active: Array, pull: Array, thresholds: Array, damping: float
    ) -> Self:
        """From the active coefficients and every negative gradient. It overwrites `hessian`."""
        count = len(active)
        np.fill_diagonal(hessian, 1 + damping)
        if count:
            upper = scipy.linalg.cholesky(hessian[:count, :count], check_finite=False)
            root = scipy.linalg.lapack.dtrtri(upper)[0]
            cross = root.T @ hessian[:count, count:]
            hessian[count:, count:] -= cross.T @ cross
            hessian[:count, count:] = root @ cross
            hessian[count:, :count] = hessian[:count, count:].T
            hessian[:count, :count] = -(root @ root.T)
        signs = np.sign(active) * (thresholds[:count] > 0)
        above, below = (
            np.append(
                np.where(side * signs < 0, np.abs(active), np.inf),
                np.maximum(thresholds - side * pull, _LEAST_ROOM * thresholds)[count:],
            ).clip(_TINY)
            for side in (1, -1)
        )
        return cls(
            hessian, count, thresholds, np.pad(signs, (0, len(pull) - count)), above, below, damping
        )

    @property
    def blurs_directions(self) -> bool:
        """Whether the active columns are all but collinear. Exact copies do no harm."""
        held = -self.damping * self.matrix[: self.n_active, : self.n_active]
        return bool(np.trace(held) - np.vdot(held, held) > _BLURRED_PARAMETERS)

    @property
    def blurs_thresholds(self) -> bool:
        """Whether the penalty is too slight beside the damping, for a row whose leverage is 1."""
        sizes = np.minimum(self.above, self.below)[self.signs != 0]
        return bool((self.damping * sizes > _BLURRED_PULL * self.thresholds[self.signs != 0]).any())

    def _used(self, changes: Array, reach: Array) -> Array:
        """The share of its room that each change takes."""
        used: Array = np.maximum(changes * (1 / self.above), changes * (-1 / self.below))
        for limit in np.unique(reach[reach < len(self.above)]):
            used[reach == limit, limit:] = 0.0
        return used

    def moves(
        self, rates: Array, q: Array, d1: Array, d2: Array, reach: Array | None = None
    ) -> Array:
        """How far each row's predictor moves when the row is left out.

        For a unit force on the row, `rates` has the change of every column's value, and `q` that of
        the predictor. A move is infinite if the model has no least without the row. Only a row's
        first `reach` columns may enter.
        """
        reach = np.full(len(q), len(self.above)) if reach is None else reach
        sides, force, rest = np.sign(d1), np.abs(d1), 1 - d2 * q
        rates, moves = rates * sides[:, None], np.where(rest > 0, force * q / rest, np.inf)
        used = self._used(rates, reach)
        is_open = (force > 0) & ~(used.max(axis=1) * force < rest)
        used *= (force / np.maximum(rest, 1 / _LIKELY_GROWTH))[:, None]
        width, total = _FIRST_WIDTH, len(self.above)
        while is_open.any():
            width, rows = total if 2 * width > total else width, np.flatnonzero(is_open)
            if width < total:  # a row that will plainly need more columns waits for them
                rows = rows[2 * np.count_nonzero(used[rows] >= 1, axis=1) <= width]
            for first in range(0, len(rows), height := max(_VALUES_AT_ONCE // width, 8)):
                own = rows[first : first + height]
                near = np.argpartition(used[own], total - width, axis=1)[:, total - width :]
                walk = _Walk(self, near, rates[own[:, None], near], q[own], force[own], d2[own])
                walk.shut(near >= reach[own, None])
                moves[own], forces, shifts = walk.finish()
                if width == total:
                    is_open[own] = False
                    continue
                # The end of the walk is the answer if it leaves every other column within its room.
                row, at = shifts.nonzero()
                shifted = sp.csr_array((shifts[row, at], (row, near[row, at])), (len(own), total))
                found = self._used(shifted @ self.matrix + forces[:, None] * rates[own], reach[own])
                is_lost = ~np.isfinite(moves[own])
                used[own[~is_lost]] = found[~is_lost]
                np.put_along_axis(found, near, 0.0, axis=1)
                is_open[own] = is_lost | (found.max(axis=1) > 1)
            width *= _WIDER
        return np.asarray(np.where(force > 0, sides * moves, 0.0))


class _Walk:
    """Some rows, each among a few columns of its own, as the force on them grows from zero."""

    #: Every array with a row for each of the rows that are still on their way.
    _BY_ROW = (
        *("rows", "near", "rates", "q", "d2", "gap", "force", "move", "is_going"),
        *("above", "below", "signs", "entered", "updates", "pivots"),
    )

    def __init__(
        self, sweep: Sweep, near: Array, rates: Array, q: Array, d1: Array, d2: Array
    ) -> None:
        self.sweep, self.near, self.rates, self.q, self.d2 = sweep, near, rates, q, d2
        #: How far the force is from what leaving the row out would exert at this point.
        self.gap = d1
        self.rows, self.is_going = np.arange(len(q)), np.ones(len(q), bool)
        self.force, self.move = np.zeros((2, len(q)))
        self.above, self.below, self.signs = sweep.above[near], sweep.below[near], sweep.signs[near]
        #: 1 for a column that has come in, and -1 for one that has gone out.
        self.entered = np.zeros(near.shape)
        #: The matrix is never updated. Each change leaves a vector and its pivot.
        self.updates, self.pivots = np.empty((len(q), 8, near.shape[1])), np.empty((len(q), 8))

    def shut(self, columns: Array) -> None:
        """These may not enter."""
        self.above[columns] = self.below[columns] = np.inf

    def finish(self) -> tuple[Array, Array, Array]:
        """The moves, the forces, and how each column that changed sides shifts all the values."""
        moves, forces = np.full(len(self.rows), np.inf), np.zeros(len(self.rows))
        shifts = np.zeros(self.near.shape)
        for count in range(8 * self.near.shape[1] + 64):
            first, has_arrived = self._advance()
            if len(at := np.flatnonzero(has_arrived & self.is_going & np.isfinite(self.move))):
                rows = self.rows[at]
                moves[rows], forces[rows] = self.move[at], self.force[at]
                shifts[rows] = self._shifts(at)
            self.is_going &= ~has_arrived
            if not (going := np.count_nonzero(self.is_going)):
                break
            if 4 * going < 3 * len(first):
                first, kept = first[self.is_going], self.is_going
                vars(self).update({name: getattr(self, name)[kept] for name in self._BY_ROW})
            self._change_sides(first, count)
        return moves, forces, shifts

    def _advance(self) -> tuple[Array, Array]:
        """To the next change, of which it gives the column, or else to the answer."""
        speeds = np.maximum(self.rates / self.above, -self.rates / self.below)
        first, rest = speeds.argmax(axis=1), 1 - self.d2 * self.q
        to_change = 1 / np.abs(speeds[np.arange(len(first)), first])
        to_answer = np.where(rest > 0, self.gap / rest, np.inf)
        length = np.where(self.is_going, np.minimum(to_change, to_answer), 0.0)
        self.force, self.move = self.force + length, self.move + length * self.q
        self.gap, change = self.gap - length * rest, length[:, None] * self.rates
        self.above = np.maximum(self.above - change, _TINY)
        self.below = np.maximum(self.below + change, _TINY)
        return first, ~(to_change < to_answer)

    def _change_sides(self, first: Array, count: int) -> None:
        own = np.arange(len(first)), first
        enters, rate = self.signs[own] == 0, self.rates[own]
        side, index = np.where(enters, 1.0, -1.0), self.near[own]
        column = self.sweep.matrix.take(index[:, None] * len(self.sweep.matrix) + self.near)
        weights = self.updates[own[0], :count, first] / self.pivots[:, :count]
        column -= (weights[:, None] @ self.updates[:, :count])[:, 0]
        pivot = side * np.maximum(
            side * (column[own] - 2 * self.entered[own]), self.sweep.damping / 10
        )
        column[own] = pivot - side
        if count == self.pivots.shape[1]:
            self.updates = np.hstack([self.updates, np.empty(self.updates.shape)])
            self.pivots = np.hstack([self.pivots, np.empty(self.pivots.shape)])
        self.updates[:, count], self.pivots[:, count] = column, pivot
        self.q = self.q + rate**2 / pivot
        self.rates -= column * (rate / pivot)[:, None]
        # The value goes on the same way, from one end of its new range.
        room = np.where(enters, np.inf, 2 * self.sweep.thresholds[index])
        self.above[own] = np.where(rate > 0, room, _TINY)
        self.below[own] = np.where(rate > 0, _TINY, room)
        self.signs[own] = enters * np.sign(rate)
        self.entered[own] += side

    def _shifts(self, at: Array) -> Array:
        """The change in each active column's gradient, and minus each other one's coefficient."""
        near, signs, above, below = self.near[at], self.signs[at], self.above[at], self.below[at]
        before = self.sweep.signs[near]
        flipped = (signs - before) * self.sweep.thresholds[near]
        of_active = np.where(signs != 0, flipped, np.where(before > 0, -above, below))
        of_others = np.where(signs > 0, -below, np.where(signs < 0, above, 0.0))
        is_free = (before == 0) & (near < self.sweep.n_active)
        return np.where(before != 0, of_active, np.where(is_free, 0.0, of_others))
