"""A rough model of how the classes move together."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._math.linalg import EPS
from dacv._math.types import Array


@dataclass(frozen=True)
class Coupling:
    """The classes' joint moves, from the C×C sum of the rows' weighted f''.

    Classes that are often confused are stiff against each other, yet move easily as one. So a row
    that pulls between such clusters goes much further than each class's own Hessian allows.
    """

    #: Patterns over the classes, as columns, and their curvatures over the classes' own. One is
    #: constant, and no row pulls on it.
    modes: Array
    stiffness: Array

    @classmethod
    def of(cls, between_classes: Array) -> Self:
        own = np.diag(between_classes)
        scale = 1 / np.sqrt(np.maximum(own, max(EPS * own.max(), 1e-300)))
        values, vectors = np.linalg.eigh(between_classes * scale * scale[:, None])
        return cls(vectors * (scale / scale.max())[:, None], values.clip(0))

    def lengthening(self, d1: Array, data_share: Array) -> Array:
        """Of each row's step, roughly, if the penalty gives the rest of its curvature."""
        pulls, share = np.square(d1 @ self.modes), data_share[:, None]
        moves = pulls / (1 - share + share * self.stiffness + 1e-6)
        return np.asarray(moves.sum(axis=1) / pulls.sum(axis=1).clip(1e-300))
