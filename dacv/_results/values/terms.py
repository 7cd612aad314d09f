"""The terms of a model with a formula or blocks."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dacv._data.formulas.design import Design
from dacv._data.formulas.parsing import parse_formula
from dacv._data.names import plain
from dacv._errors import InputError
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

    def find(self, wanted: Any) -> int | None:
        """A term's number: by its name, or as a formula would spell it, with or without options."""
        spellings = [str(wanted)]
        with suppress(InputError):
            written = parse_formula(f"~ {wanted}").terms
            spellings += [written[0].name, f"C({written[0].name})"] * (len(written) == 1)
        for simplified in (str, lambda name: plain(str(name)).replace(" ", "")):
            names = list(map(simplified, self.names))
            for spelling in map(simplified, spellings):
                if spelling in names:
                    return names.index(spelling)
        return None

    def to_json(self) -> dict[str, Any]:
        assert self.freedom is not None
        values = vars(self) | {"term_of": self.term_of.tolist(), "freedom": self.freedom.tolist()}
        return values | {"design": self.design and self.design.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        stored = stored | {name: np.array(stored[name]) for name in ("term_of", "freedom")}
        stored["design"] = stored["design"] and Design.from_json(stored["design"])
        return cls(**stored)
