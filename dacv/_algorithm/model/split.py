"""What is left out: the plan of a whole call, and the rows that each of some refits lacks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dacv._engine.grouping import Grouping
from dacv._engine.program import Band
from dacv._math.types import Array
from dacv._math.units import GROUPS, ROWS, Draws, match

#: A predictor that is lower by this much has a probability of zero, and still a finite loss.
_NO_CHANCE = 500.0


@dataclass(frozen=True)
class Holdout:
    """By default, every row on its own."""

    #: Rows whose `fold` is not -1 are predicted by that one of these exact refits.
    n_refits: int = 0
    #: Whether those train only on the past.
    is_forward: bool = False
    #: Whether a draw is all the rows with one `unit`, and not a row.
    has_units: bool = False
    #: The groups that are left out by a Newton step.
    grouping: Grouping | None = None
    #: The column of the responses whose value a row shares with all that are left out with it.
    key: str = "row"

    @property
    def draws(self) -> Draws:
        """Of the steps."""
        return GROUPS if self.grouping else ROWS

    @property
    def is_rows(self) -> bool:
        return not self.n_refits and self.grouping is None

    @property
    def is_exact(self) -> bool:
        return bool(self.n_refits) and self.grouping is None


@dataclass(frozen=True)
class Split:
    """Each refit predicts the rows whose `key`, a field of `Band`, is its one of the sorted ids."""

    key: str
    ids: Array
    #: Whether a refit trains on the rows that `since` allows, and not on all the others.
    is_forward: bool = False
    #: For each class and refit, whether the training set lacks it; None if none lacks any.
    absent: Array | None = None

    def only(self, refits: Array | slice) -> Self:
        absent = None if self.absent is None else self.absent[:, refits]
        return replace(self, ids=self.ids[refits], absent=absent)

    def singly(self) -> list[Self]:
        """A split for each of the refits."""
        return [self.only(slice(at, at + 1)) for at in range(len(self.ids))]

    def without_absent(self, z: Array) -> Array:
        """Predictors of rows, classes and refits, in which an absent class has no chance."""
        return z if self.absent is None else z - _NO_CHANCE * self.absent

    def held_out(self, band: Band) -> tuple[Array, Array]:
        """The refits that predict rows of the band, and those rows."""
        return match(self.ids, getattr(band, self.key))

    def trains(self, band: Band) -> Array:
        """For each row and refit."""
        if self.is_forward:
            assert band.since is not None
            return np.asarray(band.since[:, None] <= self.ids)
        return np.asarray(getattr(band, self.key)[:, None] != self.ids)

    def blocks(self, band: Band) -> Array:
        """Rows in the same block are in the same training sets."""
        if self.is_forward:
            assert band.since is not None
            return np.asarray(self.ids.searchsorted(band.since))
        blocks, (refit, at) = np.full(len(band.row), len(self.ids)), self.held_out(band)
        blocks[at] = refit
        return blocks

    @cached_property
    def members(self) -> Array:
        """For each block and refit, whether the one is in the training set of the other."""
        block, refit = np.arange(len(self.ids) + 1)[:, None], np.arange(len(self.ids))
        return np.asarray(block <= refit if self.is_forward else block != refit)
