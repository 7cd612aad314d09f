"""A part of the risk, and how it falls as the penalty of each working column rises."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._algorithm.model.coordinates import Linear
from dacv._engine.program import Band
from dacv._math import blocks
from dacv._math.families import Family
from dacv._math.types import Array, Block, Totals


@dataclass(frozen=True)
class Slope:
    """Sums over the rows that are scored.

    The arrays are for f and not the loss. They have an entry for each column, or on the gram route
    for each pair of columns.
    """

    loss: float
    weight: float
    #: How far the sum falls for each unit that is added to an entry of the penalty's matrix.
    fall: Array
    #: The part of that which comes from fitting less noise. It is positive, and gives the scale.
    noise: Array
    #: The most that a step magnifies rounding.
    magnification: float = 1.0

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.loss + other.loss,
            self.weight + other.weight,
            self.fall + other.fall,
            self.noise + other.noise,
            max(self.magnification, other.magnification),
        )


def predictors(predictor: Linear, X: Block, band: Band) -> Array:
    """With the offset. A row of no weight gets zero, since it may hold anything."""
    return np.where(band.weight > 0, predictor(X)[:, 0] + band.offset, 0.0)


def stepped_weight(band: Band) -> Array:
    """The weights, with none for the rows of a group that is refitted."""
    return band.weight if band.fold is None else np.where(band.fold < 0, band.weight, 0.0)


def scored(family: Family, eta: Array, band: Band, weight: Array) -> Totals:
    losses = family.loss(np.where(weight > 0, eta, 0.0), band.y)
    return {"loss": float(weight @ losses), "weight": float(weight.sum())}


def pulled(X: Block, values: Array) -> Totals:
    """The sum of the rows times these values, ready to be pulled back."""
    values = values.reshape(len(values), -1)
    return {"back": blocks.transpose_times(X, values), "sums": values.sum(axis=0)}
