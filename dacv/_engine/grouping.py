"""A second division of the rows, into parts of whole groups, and the way that X is read for it."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from dacv._data.scratch import Scratch
from dacv._engine import regrouped
from dacv._engine.exchange import by_ranges
from dacv._engine.plan import Plan, spans
from dacv._engine.readers import Reader
from dacv._engine.tables import Table
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array, Columns

#: Reading the store this many times over costs about as much as writing and reading a copy.
_MOST_PASSES = 3
_NO_SHARED_FOLDER = (
    "The workers cannot see the driver's temporary folder, where the rows of each group would be "
    "brought together. Name a folder that all share as scratch= (--scratch) or as Dask's "
    "temporary-directory, or store the rows sorted by group."
)


def _joined(responses: Columns, keys: Columns) -> Columns:
    return responses | keys


def _with_leads(rows: Columns) -> Columns:
    return rows | {"lead": rows["row"] == rows["unit"]}


def _places(rows: Columns) -> Columns:
    return {"row": rows["row"], "lead": rows["lead"]}


@dataclass(frozen=True)
class Grouping:
    """Groups come in the order of their first rows, whatever the chunking."""

    x: Table
    responses: Table
    plan: Plan
    #: What one scan counts as.
    passes: int = 1
    is_copied: bool = False
    warning: DacvWarning | None = None

    @classmethod
    def of(
        cls,
        x: Table,
        responses: Table,
        keys: Table,
        starts: Array,
        plan: Plan,
        store: Reader | None,
        folder: str | None,
    ) -> Self:
        """`store` reads the whole of X, if a worker can read any rows of it.

        A copy of X, if one is needed, goes in `folder` or else in the temporary one.
        """

        def regroup(table: Table) -> Table:
            return by_ranges(table, starts, ("unit", "row")).map("regroup", _with_leads)

        def gathered(fetch: regrouped.Fetch, places: Table) -> Table:
            return places.map("regroup", partial(regrouped.Gathered, fetch, plan.band_rows))

        grouped = regroup(responses.map("regroup", _joined, keys))
        places = grouped.map("regroup", _places)
        if plan.keeps_x and not plan.resources.is_cluster:
            fetch = partial(regrouped.from_memory, x.gather("regroup"))
            return cls(gathered(fetch, places), grouped, plan)

        scratch = Scratch.in_folder(folder)
        is_shared = x.backend.shares_folder(scratch.name)
        if store is not None:
            count = partial(regrouped.rows_read_from_store, store.edges, plan.band_rows)
            passes = max(1, round(places.reduce("regroup", count)["rows"] / store.edges[-1]))
            if passes <= _MOST_PASSES or not is_shared:
                slow = DacvWarning(f"Each estimate reads X {passes:,} times. {_NO_SHARED_FOLDER}")
                direct = gathered(partial(regrouped.from_store, store), places)
                return cls(
                    direct, grouped, plan, passes, False, slow if passes > _MOST_PASSES else None
                )
        if not is_shared:
            raise InputError(_NO_SHARED_FOLDER)
        written = x.map("regroup", partial(regrouped.write_copy, scratch.name), keys)
        copied = gathered(partial(regrouped.from_copy, scratch.name), regroup(written))
        copied.scratch = scratch
        return cls(copied, grouped, plan, is_copied=True)

    def remove_copy(self) -> None:
        """At once. Otherwise it goes when no table that was made from it is left."""
        if isinstance(self.x.scratch, Scratch):
            self.x.scratch.remove()

    def by_row(self, table: Table) -> Table:
        """Values in the order of the groups, with their `row`, put back in the order of X."""
        return by_ranges(table, np.array(spans(self.plan.parts))[:, 0], ("row",))
