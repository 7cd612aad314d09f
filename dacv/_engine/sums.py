"""Adding up the totals of the parts in one fixed order, so that who did which changes no bit.

The parts are the leaves of a binary tree. A task is given a subtree, for which it holds one
accumulator a level and returns one sum.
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


def subtrees(parts: list[int], count: int) -> list[list[int]]:
    """These sorted parts, of `count`, as the fewest runs that each add up to one sum."""
    runs, at = [], 0
    while at < len(parts):
        first, width = parts[at], 1
        while first % (2 * width) == 0 and first + width < count:
            length = min(2 * width, count - first)
            if parts[at + length - 1 : at + length] != [first + length - 1]:
                break
            width *= 2
        runs.append(parts[at : at + width])
        at += len(runs[-1])
    return runs


def combine(*partials: Sums) -> Sums:
    sums = Sums(partials[0].count)
    with np.errstate(all="ignore"):
        for partial in partials:
            sums.timings += partial.timings
            for (first, width), totals in partial.subtrees.items():
                sums.add(first, totals, width)
    return sums
