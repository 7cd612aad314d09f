"""The kernels that multiply directions by the true Hessian, for conjugate gradients."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._engine.program import Band
from dacv._math.blocks import is_sparse, take_rows, transpose_times
from dacv._math.families import Family
from dacv._math.hashing import row_uniforms
from dacv._math.linalg import TINY
from dacv._math.totals import Sum
from dacv._math.types import Array, Block, Totals

#: Of a class's mean d2. Below it a row joins that class's products only by chance, and then weighs
#: more. With many classes that spares most of the work, and the Hessian stays unbiased.
_SLIGHT = 1.0
#: Of a row that joins by chance. Noise biases the Hessian's inverse upward by about this share.
_MOST_LEVERAGE = 0.005
#: Only many effective parameters average that noise out, so fewer than this lower the limit.
_AVERAGING_FREEDOM = 2500
#: A class of this probability is joined in any case.
_SURE_CHANCE = 0.02
#: Gathering a dense row for one class takes as long as multiplying it by this many columns.
_GATHERING = 24
_STREAM = 2**41  # of random numbers, apart from those of any draw


@dataclass(frozen=True)
class RowProduct:
    """With a split, each direction's Hessian lacks its own set, whose moves are reported."""

    family: Family
    precision: Precision
    directions: Linear
    split: Split | None = None

    def __call__(self, band: Band) -> Totals:
        X, d2, own = self.precision.prepared(band.X), band.weight, []
        if self.family.nu:
            d2 = weighted_derivatives(self.family, band.known["z"], band.y, band.weight)[1]
        values = self.directions.in_own_precision(X)
        if self.split is not None:
            group, at = self.split.held_out(band)
            own = [{"row": band.row[at], "move": values[at, ..., group]}]
            values[at, ..., group] = 0.0
        values = values.reshape(len(values), -1)
        values *= d2.astype(values.dtype)[:, None]
        sums = values.sum(axis=0, dtype=np.float64)
        return {"product": Sum(transpose_times(X, values)), "sums": sums, "own": own}


@dataclass(frozen=True)
class ClassProduct:
    """The same for many classes, in which a row joins the unlikely classes only by chance."""

    family: Family
    precision: Precision
    directions: Linear
    split: Split
    #: For each class: the weighted probability below which a row joins by chance.
    floors: Array
    most_leverage: float

    @classmethod
    def of(
        cls,
        hessian: Hessian,
        freedom: float,
        precision: Precision,
        directions: Linear,
        split: Split,
    ) -> Self:
        """`freedom` is the model's effective number of parameters."""
        problem, curvature = hessian.problem, hessian.curvature
        assert curvature.by_class is not None
        sizes = np.trace(curvature.by_class, axis1=1, axis2=2)
        floors = _SLIGHT * curvature.mass * sizes / max(sizes.mean(), TINY) / problem.n_rows
        leverage = _MOST_LEVERAGE * min(freedom / _AVERAGING_FREEDOM, 1)
        return cls(problem.family, precision, directions, split, floors, leverage)

    def __call__(self, band: Band) -> Totals:
        X, (group, at) = self.precision.prepared(band.X), self.split.held_out(band)
        (count, width), chances = self.directions.shape, self._thinned_chances(band)
        total = chances.sum(axis=1, keepdims=True)
        weight = np.repeat(band.weight.astype(total.dtype)[:, None] * total**2, width, axis=1)
        weight[at, group] = 0.0
        gathering = np.count_nonzero(chances) * (width + _GATHERING * (not is_sparse(X)))
        multiply = self._class_by_class if gathering < chances.size * width else self._all_at_once
        product, sums = multiply(X, chances / total, weight)

        matrices = self.directions.matrix.reshape(-1, count, width)
        move = self.directions.shift.reshape(count, width).T[group]
        for each in np.unique(group):
            move[group == each] += X[at[group == each]] @ matrices[..., each]
        return {"product": Sum(product), "sums": sums, "own": [{"row": band.row[at], "move": move}]}

    def _thinned_chances(self, band: Band) -> Array:
        chances = self.family.mean(band.known["z"])
        count, dtype = chances.shape[1], self.directions.matrix.dtype
        floors = np.fmin(self.floors, self.most_leverage / band.known["form"][:, None])
        floors = np.fmin(floors / band.weight[:, None], _SURE_CHANCE)
        lots = row_uniforms(band.row[:, None] * count + np.arange(count), _STREAM)
        return np.where(chances >= lots * floors, np.maximum(chances, floors), 0.0).astype(dtype)

    def _all_at_once(self, X: Block, chances: Array, weight: Array) -> tuple[Array, Array]:
        bent = self.directions.in_own_precision(X)
        bent -= chances[:, None] @ bent
        bent *= weight[:, None]
        bent *= chances[..., None]
        bent = bent.reshape(len(bent), -1)
        return transpose_times(X, bent), np.ones(len(bent), bent.dtype) @ bent

    def _class_by_class(self, X: Block, chances: Array, weight: Array) -> tuple[Array, Array]:
        """A row has a value for each class that it joins, and each class's values lie together."""
        (count, width), dtype = self.directions.shape, chances.dtype
        matrices = self.directions.matrix.reshape(-1, count, width)
        shifts = self.directions.shift.reshape(count, width).astype(dtype)
        joined = sp.csc_array(chances)
        spans = [slice(*ends) for ends in pairwise(joined.indptr)]
        rows, values = joined.indices, np.empty((joined.nnz, width), dtype)
        for index, own in enumerate(spans):
            np.add(take_rows(X, rows[own]) @ matrices[:, index], shifts[index], out=values[own])
        by_row = joined.data, rows, np.arange(len(rows) + 1)
        mean = sp.csc_array(by_row, (len(chances), len(rows))) @ values
        product, sums = np.empty(matrices.shape, dtype), np.empty((count, width))
        for index, own in enumerate(spans):
            bent = values[own]
            bent -= take_rows(mean, rows[own])
            bent *= take_rows(weight, rows[own])
            bent *= joined.data[own, None]
            product[:, index] = transpose_times(take_rows(X, rows[own]), bent)
            sums[index] = np.ones(len(bent), dtype) @ bent
        return product.reshape(len(product), -1), sums.ravel()
