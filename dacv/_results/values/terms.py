"""The terms of a model with a formula or blocks."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dacv._data.formulas.design import Design
from dacv._math.types import Array


@dataclass(frozen=True)
class Terms:
    """A block is a term with one penalty, which has the block's label for its name."""

    names: list[Any]
    #: The number of each feature's term.
    term_of: Array
    #: Their names, and the number of the term that each belongs to.
    penalties: list[Any]
    owners: list[int]
    design: Design | None = None
    #: The effective parameters of each term, once it has been fitted.
    freedom: Array | None = None

    def penalties_of(self, term: int) -> list[Any]:
        return [
            name for name, owner in zip(self.penalties, self.owners, strict=True) if owner == term
        ]

    def to_json(self) -> dict[str, Any]:
        assert self.freedom is not None
        plain = vars(self) | {"term_of": self.term_of.tolist(), "freedom": self.freedom.tolist()}
        return plain | {"design": self.design and self.design.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        stored = stored | {name: np.array(stored[name]) for name in ("term_of", "freedom")}
        stored["design"] = stored["design"] and Design.from_json(stored["design"])
        return cls(**stored)
