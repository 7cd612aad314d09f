"""Some entries of the covariance of a model's parameters, which as a whole would be too large.

Parameters go by their positions: 0 for the intercept, and then the user's columns from 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import stdtrit

from dacv._math.types import Array

_LEVEL = 0.95


@dataclass(frozen=True)
class Bundle:
    """Parameters whose variances are wanted, and their covariances with the first few of them."""

    places: Array
    n_hubs: int = 0

    @property
    def pairs(self) -> Array:
        """The two positions of each entry, in the order of `products`."""
        hubs, rest = np.split(self.places, [self.n_hubs])
        crossed = np.stack(np.meshgrid(self.places, hubs, indexing="ij"), axis=-1).reshape(-1, 2)
        return np.vstack([crossed, np.column_stack([rest, rest])])

    def split(self, most: int) -> list[Self]:
        """Into bundles of about this many places at most, each with all the hubs."""
        hubs, rest = np.split(self.places, [self.n_hubs])
        pieces = np.array_split(rest, max(1, -(-len(rest) // most)))
        return [type(self)(np.append(hubs, piece), self.n_hubs) for piece in pieces]


def products(bundles: Sequence[Bundle], moves: Array) -> Array:
    """The bundles' entries of moves.T @ moves, for each output along the first axis.

    The last axis of `moves` runs along the places of one bundle after another.
    """
    entries, start = [], 0
    for bundle in bundles:
        own = moves[..., start : (start := start + len(bundle.places))]
        hubs, rest = own[..., : bundle.n_hubs], own[..., bundle.n_hubs :]
        entries += [(own.mT @ hubs).reshape(len(moves), -1), np.einsum("wnm,wnm->wm", rest, rest)]
    return np.hstack(entries)


def _keys(first: Array, second: Array) -> Array:
    return np.asarray(
        np.maximum(first, second).astype(np.int64) * 2**31 + np.minimum(first, second)
    )


@dataclass(frozen=True)
class Covariance:
    """Any entry that was not worked out reads as NaN."""

    #: In rising order, with the greater position first.
    pairs: Array
    #: A row for each pair, and a column for each class or response.
    values: Array
    #: For each pair: how many groups it was estimated from, or infinity for rows.
    draws: Array

    @classmethod
    def of(cls, pairs: Array, values: Array, draws: Array) -> Self:
        """From pairs in any order, some of which may be repeated."""
        first = np.unique(_keys(*pairs.T), return_index=True)[1]
        return cls(np.sort(pairs[first])[:, ::-1].copy(), values[first], draws[first])

    @cached_property
    def _sorted_keys(self) -> Array:
        return _keys(*self.pairs.T)

    def _lookup(self, values: Array, first: Array, second: Array) -> Array:
        wanted = _keys(first, second)
        at = self._sorted_keys.searchsorted(wanted).clip(max=len(values) - 1)
        return np.where((self._sorted_keys[at] == wanted)[..., None], values[at], np.nan)

    def entries(self, first: Array, second: Array) -> Array:
        """For positions that broadcast, with the outputs along a new last axis."""
        return self._lookup(self.values, first, second)

    def errors(self, places: Array) -> Array:
        return np.asarray(np.sqrt(self.entries(places, places).clip(0)))

    def margins(self, places: Array) -> Array:
        """The standard errors on each side of a 95% interval: Student's, over few groups."""
        freedom = self._lookup(self.draws[:, None], places, places)[..., 0] - 1
        return np.asarray(stdtrit(np.clip(freedom, 1, 1e9), (1 + _LEVEL) / 2))
