"""A sample of groups on the driver: their rows, and how far their probes have come."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.steps.stepper import Stepper, step_to, tail_share
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate, cut
from dacv._math import units
from dacv._math.outputs import over_outputs
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import Draws


def _members(key: str, ids: Array, rows: Columns) -> Totals:
    return {"members": [cut(rows, units.match(ids, rows[key])[1])]}


def members_of(draws: Draws, ids: Array, phase: str, table: Table, *others: Table) -> Columns:
    """The rows of these sorted groups, group by group, from tables in that order."""
    return concatenate(
        table.reduce_rows(phase, partial(_members, draws.key, ids), *others)["members"]
    )


@dataclass(frozen=True)
class Drawn(Stepper):
    """Takes and gives one value for each of some groups, whose rows it holds."""

    members: Columns = field(default_factory=dict)

    def rows_of(self, ids: Array) -> tuple[Array, Columns]:
        group, at = units.match(ids, self.members[self.draws.key])
        return group, cut(self.members, at)

    def terms(self, members: Columns, eta: Array) -> Array:
        return self.draws.sums(members, self.risk_at(members, eta))

    def risk(self, rows: Columns, p: Array) -> Array:
        group, members = self.rows_of(rows["row"])
        return self.terms(members, step_to(members, p[group]))

    def optimism(self, rows: Columns, p: Array) -> Array:
        members = self.rows_of(rows["row"])[1]
        return np.asarray(self.risk(rows, p) - self.terms(members, members["z"]))


class Reached:
    """The steps of some groups so far. Their p converges twice as fast as their directions do."""

    def __init__(self, drawn: Drawn, rows: Columns, group: Array, members: Columns) -> None:
        self._drawn, self._rows, self._group, self._members = drawn, rows, group, members
        self._d1 = weighted_derivatives(
            drawn.family, members["z"], members["y"], members["weight"]
        )[0]
        self._step, self.eta = members["head_step"], members["z"] + members["head_step"]
        self._high = self._most = rows["head"] + rows["tail"] / drawn.alpha
        self._gain, self._surprise = np.zeros((2, len(self._high)))

    def advance(self, move: Array, gain: Array, left: Array) -> tuple[Array, Array]:
        """Bounds on p, widened by what the directions may still do to the loss."""
        drawn, rows, members = self._drawn, self._rows, self._members
        low = np.minimum(rows["head"] + gain, self._most)
        self._high, self._step = np.minimum(low + left, self._most), self._step + move
        p, squares = (low + self._high) / 2, rows["pull"].clip(1e-150) ** 2
        lacking = (p - drawn.draws.sums(members, over_outputs(self._d1 * self._step)) / squares)[
            self._group
        ]
        self.eta = members["z"] + self._step + tail_share(members, lacking) * members["tail_step"]
        # The loss differs from that of the sketch's direction by an amount that settles with them.
        surprise = drawn.terms(members, self.eta) - drawn.risk(rows, p)
        rate = np.sqrt(np.fmin((self._high - low) / (gain - self._gain), 1))
        doubt = rate * np.abs(surprise - self._surprise)
        doubt *= drawn.total_weight * drawn.family.loss_to_objective / squares
        self._gain, self._surprise, doubt = gain, surprise, np.fmin(np.nan_to_num(doubt), low)
        return low - doubt, self._high + doubt
