"""Adding up the totals of the parts in one fixed order, so that who did which changes no bit.

The parts are the leaves of a binary tree. A task adds up every subtree that it has whole, and so
holds a few accumulators however many parts it is given.
"""

from dataclasses import dataclass, field

import numpy as np
from dask.sizeof import sizeof

from dacv._math.totals import add_up
from dacv._math.types import Totals


@dataclass
class Sums:
    """The sums of some of `count` parts, with a total for each scan."""

    count: int
    #: By a subtree's first leaf and its width.
    subtrees: dict[tuple[int, int], list[Totals]] = field(default_factory=dict)
    #: For each task that contributed: its worker, its number of parts, and its seconds.
    timings: list[tuple[str, int, float]] = field(default_factory=list)

    def add(self, first: int, totals: list[Totals], width: int = 1) -> None:
        while width < self.count:
            sibling = first ^ width
            if sibling < self.count:
                if (other := self.subtrees.pop((sibling, width), None)) is None:
                    break
                pairs = zip(*((totals, other) if first < sibling else (other, totals)), strict=True)
                totals = [add_up(pair) for pair in pairs]
                del other, pairs
            first, width = min(first, sibling), 2 * width
        self.subtrees[first, width] = totals

    @property
    def totals(self) -> list[Totals]:
        """Once every part is in."""
        (whole,) = self.subtrees.values()
        return whole

    def __sizeof__(self) -> int:
        return int(sizeof(self.subtrees))


def combine(*partials: Sums) -> Sums:
    sums = Sums(partials[0].count)
    with np.errstate(all="ignore"):
        for partial in partials:
            sums.timings += partial.timings
            for (first, width), totals in partial.subtrees.items():
                sums.add(first, totals, width)
    return sums
