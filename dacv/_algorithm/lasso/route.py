"""The route of a penalty with an L1 part: a whole Hessian, of only a few of the columns."""

from dataclasses import dataclass

from dacv._algorithm.hessians.full import Full

#: Room is set aside for so many columns before any of X is kept.
USUAL_COLUMNS = 2048


@dataclass(frozen=True)
class Active(Full):
    """Its `most_rank` is the most columns that a step may work on, or 0 to leave that to memory."""

    name = "active"
    is_whole = False
    largest_group = 0

    def operand_bytes(self) -> float:
        return 8 * (min(self.size.columns, USUAL_COLUMNS) + 1) ** 2
