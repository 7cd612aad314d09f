"""Leaving out the empty columns of a very wide sparse X, before anything is sized by its width.

A session then knows only the columns that are used. What the user gives by column comes in through
a `Narrowing`, and what a result says by column goes out through it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.model.survey import EMPTY_IN_SPARSE
from dacv._data.dataset import Dataset
from dacv._data.selections import Features
from dacv._data.sources import MemorySource
from dacv._data.used_columns import UsedColumns, is_very_wide, with_only
from dacv._engine.engine import Engine
from dacv._math.covariance import Covariance
from dacv._math.types import Array, Block, Totals
from dacv._results.values.terms import Terms
from dacv._session.missing import Treatment
from dacv._session.penalties import Penalties


@dataclass(frozen=True)
class Narrowing:
    """The columns as the user knows them, with any indicators of missing values."""

    features: Features
    penalties: Penalties
    #: Those of them that the session has; None for all.
    used: UsedColumns | None
    #: The same, without the indicators.
    inputs: UsedColumns | None

    @classmethod
    def of(
        cls, data: Dataset, penalties: Penalties, used: UsedColumns | None, treated: Treatment
    ) -> "Narrowing":
        """`data` and `penalties` have all the user's columns, and `treated` only those used."""
        count, names, marked = data.X.shape[1], treated.feature_names, treated.marked
        if used:
            names = names and [*(data.feature_names or ()), *names[used.count :]]
            marked = used.places[marked]
        features = Features(count + len(marked), names, data.encoded)
        every = used and used.followed_by(len(marked))
        return cls(features, penalties.with_copies(marked), every, used)

    @property
    def places(self) -> Array | None:
        return self.used.places if self.used else None

    def inward(self, values: Array) -> Array:
        """From values for the user's columns, which run along the last axis."""
        return values[..., self.used.places] if self.used else values

    def outward(self, values: Any) -> Any:
        """With zeros for the empty columns."""
        return self.used.widened(values) if self.used else values

    def missing_effects(self, effects: Array | None) -> Array | None:
        return self.inputs.widened(effects) if self.inputs and effects is not None else effects

    def terms(self, fitted: Terms | None) -> Terms | None:
        whole = self.penalties.terms
        return replace(fitted, term_of=whole.term_of) if fitted and whole else fitted

    def covariance(self, found: Covariance | None) -> Covariance | None:
        if not (found and self.used):
            return found
        return replace(found, pairs=np.append(0, self.used.places + 1)[found.pairs])


def may_be_narrowed(data: Dataset) -> bool:
    """The columns of a design or of categories were made from the rows, and so are in use."""
    return is_very_wide(data.X) and not data.formula and not data.encoded


def _used_in(width: int, part: Iterable[Block]) -> Totals:
    return {"used": UsedColumns.of((sp.csr_array(block).indices for block in part), width)}


def used_columns(reader: Engine) -> UsedColumns | None:
    """None unless enough are empty to matter. It takes a pass, unless X is in memory."""
    X, width = reader.data.X, reader.data.X.shape[1]
    if isinstance(X, MemorySource):
        used = _used_in(width, [X.array])["used"]
    else:
        reader.count_pass("columns")
        used = reader.x.reduce("columns", partial(_used_in, width))["used"]
    if width - used.count <= EMPTY_IN_SPARSE * width:
        return None
    return used if used.count else UsedColumns.of([np.zeros(1, int)], width)  # X needs a column


def narrowed(data: Dataset, used: UsedColumns) -> Dataset:
    names = data.feature_names and [data.feature_names[at] for at in used.places]
    return replace(data, X=with_only(used, data.X), feature_names=names)
