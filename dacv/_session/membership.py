"""Which rows share a group. The driver learns only counts, however many groups there are."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from dacv._engine.exchange import by_key, by_ranges
from dacv._engine.tables import Table
from dacv._math import units
from dacv._math.outputs import over_outputs
from dacv._math.totals import Top
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import GROUPS, with_leads


def witnesses(rows: Columns) -> Array:
    """Whether each row has weight; and with it, a response above zero, and one below one."""
    weighted, y = rows["weight"] > 0, over_outputs(rows["y"])
    return np.array([weighted, weighted & (y > 0), weighted & (y < 1)], float)


def _keyed(responses: Columns, keys: Columns) -> Columns:
    return keys | {name: over_outputs(responses[name]) for name in ("row", "y", "weight")}


def _tally(rows: Columns) -> Totals:
    rows = with_leads("key", rows)
    counts, firsts = GROUPS.sums(rows, witnesses(rows)), rows["row"][rows["lead"]]
    return {
        "all": len(firsts),
        "weighted": int(np.count_nonzero(counts[0])),
        "witnesses": counts.sum(axis=1),
        **{f"most {i}": Top.of(1, count, firsts) for i, count in enumerate(counts)},
    }


def _describe(rows: Columns) -> Columns:
    rows = with_leads("key", rows)
    sizes, weight = units.sizes_of(rows["lead"]), GROUPS.shared(rows, rows["weight"])
    return {
        "row": rows["row"],
        "unit": np.repeat(rows["row"][rows["lead"]], sizes),
        "size": np.repeat(sizes, sizes),
        "mean": GROUPS.shared(rows, rows["weight"] * rows["y"]) / weight,  # NaN without weight
    }


def _larger_than(size: int, rows: Columns) -> Totals:
    return {"units": rows["row"][(rows["row"] == rows["unit"]) & (rows["size"] > size)].tolist()}


@dataclass(frozen=True)
class Membership:
    """For each row: its group's `unit`, `size` and `mean` response."""

    table: Table
    #: All the groups, and those with any weight.
    count: int
    weighted: int
    #: For each kind of `witnesses`, a group that holds every one of them, if there is one.
    monopolies: list[int | None]

    @classmethod
    def of(cls, responses: Table, keys: Table, starts: Array) -> Self:
        """`keys` has a `key` for each row, and the parts begin at the rows `starts`."""
        met = by_key(responses.map("groups", _keyed, keys), ("key", "row"))
        totals = met.reduce("groups", _tally)
        most = [totals[f"most {i}"] for i in range(len(totals["witnesses"]))]
        monopolies = [
            int(top.rows[0]) if top.keys[0] == total > 0 else None
            for top, total in zip(most, totals["witnesses"], strict=True)
        ]
        table = by_ranges(met.map("groups", _describe), starts, ("row",))
        return cls(table, totals["all"], totals["weighted"], monopolies)

    def larger_than(self, size: int) -> Array:
        return np.array(self.table.reduce("groups", partial(_larger_than, size))["units"], np.int64)


def _sizes(rows: Columns) -> Array:
    return np.where(rows["row"] == rows["unit"], rows["size"], 0)


def _rows_led(rows: Columns) -> Totals:
    return {"counts": [int(_sizes(rows).sum())]}


def _starts_here(height: int, rows: Columns, before: int) -> Totals:
    at = np.flatnonzero(sizes := _sizes(rows))
    parts = (before + np.cumsum(sizes[at]) - sizes[at]) // height
    numbers, first = np.unique(parts, return_index=True)
    return {"starts": list(zip(numbers.tolist(), rows["row"][at[first]].tolist(), strict=True))}


def even_starts(groups: Table) -> Array:
    """The units at which to begin parts of whole groups, about equal in rows."""
    counts = np.array(groups.reduce("groups", _rows_led)["counts"])
    before = Table.of(groups.backend, (np.cumsum(counts) - counts).tolist())
    find = partial(_starts_here, -(-int(counts.sum()) // len(counts)))
    return np.sort(list(dict(reversed(groups.reduce("groups", find, before)["starts"])).values()))


def _from_first_row(name: str, rows: Columns) -> Columns:
    lead = rows["row"] == rows["unit"]
    return {"row": rows["row"], name: np.repeat(rows[name][lead], units.sizes_of(lead))}


def _select(names: tuple[str, ...], groups: Columns, values: Columns) -> Columns:
    return {name: (groups | values)[name] for name in names}


def from_first_rows(groups: Table, values: Table, name: str, starts: Array) -> Table:
    """Give every row the value that the first row of its group has."""
    met = by_key(
        groups.map("groups", partial(_select, ("row", "unit", name)), values), ("unit", "row")
    )
    return by_ranges(met.map("groups", partial(_from_first_row, name)), starts, ("row",))
