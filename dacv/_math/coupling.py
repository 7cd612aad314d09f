"""A rough model of how the classes move together."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._math.linalg import EPS, TINY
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

    def freedom_share(self, data_shares: Array, counts: Array) -> float:
        """The classes' effective parameters, over those that their own Hessians would count.

        There are `counts` directions in which the data gives each of these shares of the curvature.
        Without a penalty the answer is 1 - 1/C, since one mode is constant; with a strong one, 1.
        """
        data = np.outer(data_shares, self.stiffness[1:])
        joint = (data / np.maximum(1 - data_shares[:, None] + data, TINY)).sum(axis=1)
        return float(counts @ joint / max(counts @ data_shares * len(self.stiffness), TINY))

    def lengthening(self, d1: Array, data_share: Array) -> Array:
        """Of each row's step, roughly, if the penalty gives the rest of its curvature."""
        pulls, share = np.square(d1 @ self.modes), data_share[:, None]
        moves = pulls / (1 - share + share * self.stiffness + 1e-6)
        return np.asarray(moves.sum(axis=1) / pulls.sum(axis=1).clip(1e-300))
