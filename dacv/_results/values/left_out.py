"""What each fit went without, and so what a result's figures mean."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from dacv._math.verdicts import student_margin


@dataclass(frozen=True)
class LeftOut:
    """Adding a field needs a default, so that stored results still open."""

    kind: Literal["rows", "groups", "folds", "future"] = "rows"
    #: Of "groups", and of "folds" of whole groups.
    n_groups: int | None = None
    n_folds: int | None = None
    #: The groups that were refitted exactly, because they are few or large.
    n_exact: int = 0
    #: For "future": the rows with an estimate, the gap, and the first time of each block.
    n_scored: int | None = None
    gap: float | str | None = None
    starts: list[str] = field(default_factory=list)
    #: Of which rows were left out together, to tell whether two results can be compared.
    checksum: str | None = None

    @property
    def piece(self) -> str:
        """What one fit goes without."""
        return {"rows": "row", "groups": "group", "folds": "fold", "future": "block"}[self.kind]

    @property
    def draw(self) -> str:
        """What a standard error takes to be independent."""
        return "group" if self.n_groups else "block" if self.kind == "future" else "row"

    @property
    def n_draws(self) -> int | None:
        """None if they are the rows."""
        return self.n_groups or (self.n_folds if self.kind == "future" else None)

    @property
    def margin(self) -> float:
        """The standard errors that make a difference clear."""
        return student_margin((self.n_draws or math.inf) - 1)

    @property
    def is_exact(self) -> bool:
        """Whether every estimate comes from a refit, and none from a step."""
        return self.kind in ("folds", "future") or self.n_exact == self.n_groups

    def is_same(self, other: "LeftOut") -> bool:
        return (self.checksum, self.n_draws) == (other.checksum, other.n_draws)

    def is_alike(self, other: "LeftOut") -> bool:
        """Whether it is the same kind of validation, of rows that may differ."""
        return all(
            getattr(self, k) == getattr(other, k) for k in ("kind", "draw", "n_folds", "gap")
        )

    def with_draws(self, count: int) -> "LeftOut":
        """For some of the rows, which lie in this many of the groups or blocks."""
        if not self.n_groups:
            return replace(self, n_folds=count)
        return replace(self, n_groups=count, n_exact=count * (self.n_exact == self.n_groups))

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "checksum"}

    @property
    def adjective(self) -> str:
        """As in "the leave-one-out risk"."""
        return {
            "rows": "leave-one-out",
            "groups": "leave-one-group-out",
            "folds": f"{'grouped ' if self.n_groups else ''}{self.n_folds}-fold",
            "future": "forward-validated",
        }[self.kind]

    @property
    def subject(self) -> str:
        """As in "a row's loss when its group is left out"."""
        return "the row" if self.kind == "rows" else f"its {self.piece}"

    @property
    def training_rows(self) -> str:
        """As in "each row is predicted by a model fitted without it"."""
        words = {"rows": "without it", "future": "to earlier rows only"}
        return words.get(self.kind, f"without {self.subject}")

    def over_draws(self) -> str:
        """To follow "standard error"."""
        return f" over {_counted(self.n_draws, self.draw)}" if self.n_draws else ""

    def __str__(self) -> str:
        if self.kind == "rows":
            return "single rows"
        text = _counted(self.n_folds if self.kind != "groups" else self.n_groups, self.piece)
        if self.kind == "folds":
            return f"{self.n_groups:,} groups, in {text}" if self.n_groups else f"{text} of rows"
        if self.kind == "future":
            gap = self.gap if isinstance(self.gap, str) else f"{self.gap or 0:.15g}"
            return f"{text} of the future" + (f", after a gap of {gap}" if self.gap else "")
        return text

    @property
    def caveat(self) -> str:
        """What the risk still assumes, and the remedy if that is false."""
        by_group = "leave out whole groups with groups= (--groups)"
        forwards = "validate forwards with time= and folds= (--time, --folds)"
        if self.kind == "future":
            return (
                "Forward validation assumes that the future will change as the past did. Early "
                "blocks are predicted from fewer rows than the final model has. If outcomes "
                "become known late, or rows close in time are alike, leave a gap with gap= (--gap)."
            )
        if self.n_groups:
            return (
                "This assumes that groups are independent. If they are related, the risk on a new "
                f"group will be higher: use larger groups. If they are ordered in time, {forwards}."
            )
        return (
            f"{self.adjective.capitalize()} validation assumes that rows are independent. If they "
            "are not, the risk on new data will be higher. If they are grouped or duplicated, "
            f"{by_group}. If they are ordered in time, {forwards}."
        )


def _counted(count: int | None, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
