"""What each fit went without, and so what a result's figures mean."""

from dataclasses import dataclass, field
from typing import Literal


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
