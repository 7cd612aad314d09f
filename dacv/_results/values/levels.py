"""The factors of a model, whether a formula or one-hot encoding made them."""

from dataclasses import dataclass, field

import numpy as np

from dacv._data.formulas.design import Design
from dacv._data.selections import Features
from dacv._math.types import Array


@dataclass(frozen=True)
class Levels:
    """What the table said of its levels. Each goes by its feature's name, "column=level"."""

    #: Of the rows that have it, times any exposure. A design has its own.
    weights: dict[str, float] = field(default_factory=dict)
    #: Only where the table's differs from the level's name.
    spellings: dict[str, str] = field(default_factory=dict)

    def spelled(self, column: str, levels: Array | list[str]) -> Array:
        return np.array([self.spellings.get(f"{column}={each}", each) for each in levels], object)


@dataclass(frozen=True)
class MainEffect:
    """A term that adds one number to the predictor for each level of one column."""

    term: str
    column: str
    levels: list[str]
    #: The feature of each level, or -1 for a base level that has none.
    columns: Array
    weights: Array


def factors_of(features: Features, design: Design | None, levels: Levels) -> list[MainEffect]:
    if design is None:
        return [
            MainEffect(
                name,
                name,
                [features.names[at][len(name) + 1 :] for at in own],
                own,
                np.array([levels.weights.get(features.names[at], np.nan) for at in own]),
            )
            for name, own in features.categories.items()
        ]
    found = []
    for piece, span in zip(design.pieces, design.spans, strict=True):
        if len(piece.factors) == 1 and not piece.numbers:
            columns = np.where(piece.is_coded, span.start + np.cumsum(piece.is_coded) - 1, -1)
            names = piece.levels_of(piece.cells)[0].tolist()
            found.append(
                MainEffect(piece.term, piece.factors[0].column, names, columns, piece.weights)
            )
    return found
