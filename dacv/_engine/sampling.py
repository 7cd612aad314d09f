"""Priority sampling of rows, keyed by row number.

The chunking cannot change a sample, a larger sample holds a smaller one, and samples that are drawn
with the same seed and similar chances are nearly the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._engine.tables import Table
from dacv._engine.tasks import cut
from dacv._math.hashing import row_uniforms
from dacv._math.totals import Top
from dacv._math.types import Array, Columns, Totals


@dataclass(frozen=True)
class Sample:
    """Rows in row order, with their values and their `chance`."""

    columns: Columns
    #: How many rows each one speaks for: 1 for a row that was certain to be drawn.
    stands_for: Array
    #: Of all rows, drawn or not.
    all_chances: float

    @property
    def rows(self) -> Array:
        return self.columns["row"]


def _top(chance_of: Callable[[Columns], Array], size: int, seed: int, columns: Columns) -> Totals:
    chance, rows = chance_of(columns), columns["row"]
    keys = np.log(chance) - np.log(row_uniforms(rows, seed))
    # One more than is wanted: the first row left out sets the threshold.
    return {
        "top": Top.of(size + 1, keys, rows, chance=chance, **columns),
        "all": float(chance.sum()),
    }


def draw_rows(
    phase: str, tables: list[Table], chance_of: Callable[[Columns], Array], size: int, seed: int
) -> Sample:
    """`size` rows in proportion to their chances, or all that have any."""
    totals = tables[0].reduce_rows(phase, partial(_top, chance_of, size, seed), *tables[1:])
    top = totals["top"]
    threshold = np.exp(top.keys[size]) if len(top.keys) > size else 0.0
    columns = cut(top.fields, np.argsort(top.rows[:size]))
    return Sample(columns, np.maximum(threshold / columns["chance"], 1.0), totals["all"])
