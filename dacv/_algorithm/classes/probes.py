"""Probes that solve with the true Hessian, for steps that were taken with the classes apart."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.classes.steps import first_guess
from dacv._algorithm.coordinates import Linear, Precision
from dacv._algorithm.holdouts.group_probes import GroupProbes, Progress
from dacv._algorithm.split import Split
from dacv._engine.program import Band, Program
from dacv._math.families import Family
from dacv._math.hashing import row_uniforms
from dacv._math.types import Array, Columns, Totals

#: Of a class's mean d2. Below it a row joins that class's products only by chance, and then weighs
#: more. With many classes that spares most of the work, and the Hessian stays unbiased.
_SLIGHT = 0.3
#: Of a row that joins by chance. Noise biases the Hessian's inverse upward by about this share.
_MOST_LEVERAGE = 0.005
_STREAM = 2**41  # of random numbers, apart from those of any draw


@dataclass(frozen=True)
class _Product:
    family: Family
    precision: Precision
    directions: Linear
    split: Split
    #: For each class: the weighted probability below which a row joins by chance.
    floors: Array

    def __call__(self, band: Band) -> Totals:
        X, (group, at) = self.precision.prepared(band.X), self.split.held_out(band)
        (count, width), dtype = self.directions.shape, self.directions.matrix.dtype
        matrices = self.directions.matrix.reshape(-1, count, width)
        shifts = self.directions.shift.reshape(count, width).astype(dtype)
        chances = self.family.mean(band.known["z"])
        floors = np.fmin(self.floors, _MOST_LEVERAGE / band.known["form"][:, None])
        floors = np.fmin(floors / band.weight[:, None], 0.02)
        lots = row_uniforms(band.row[:, None] * count + np.arange(count), _STREAM)
        chances = np.where(chances >= lots * floors, np.maximum(chances, floors), 0.0).astype(dtype)
        total = chances.sum(axis=1, keepdims=True)
        weight = np.repeat(band.weight.astype(dtype)[:, None], width, axis=1)
        weight[at, group] = 0.0

        places, values, mean = [np.flatnonzero(own) for own in chances.T], [], np.zeros_like(weight)
        for index, rows in enumerate(places):
            values.append(X[rows] @ matrices[:, index] + shifts[index])
            mean[rows] += chances[rows, index, None] * values[-1]
        product, sums = np.empty(matrices.shape, dtype), np.empty((count, width))
        for index, (rows, own) in enumerate(zip(places, values, strict=True)):
            own = (own * total[rows] - mean[rows]) * chances[rows, index, None] * weight[rows]
            product[:, index], sums[index] = X[rows].T @ own, own.sum(axis=0)

        move = shifts.T[group].astype(np.float64)
        for each in np.unique(group):
            move[group == each] += X[at[group == each]] @ matrices[..., each]
        found = [{"row": band.row[at], "move": move}]
        return {"product": product.reshape(len(product), -1), "sums": sums.ravel(), "own": found}


class ClassProbes(GroupProbes):
    """The solves start from nothing, as no part of the step is known."""

    @property
    def first_kappa(self) -> float:
        return first_guess(self.stepper.alpha)

    def _residuals(self, group: Array, members: Columns) -> Program[Array]:
        sums = yield from self._sum_rows(group, members, self._slopes(members)[0])
        return self.hessian.problem.coordinates.pull_back(*sums).reshape(-1, int(group[-1]) + 1)

    def _product(self, precision: Precision, directions: Linear, split: Split) -> _Product:
        problem, curvature = self.hessian.problem, self.hessian.curvature
        assert curvature.by_class is not None
        sizes = np.trace(curvature.by_class, axis1=1, axis2=2)
        mass = curvature.mass * sizes / max(sizes.mean(), 1e-300)
        return _Product(
            problem.family, precision, directions, split, _SLIGHT * mass / problem.n_rows
        )

    def _left(self, members: Columns, residual: Array, progress: Progress) -> Array:
        """Twice what the steps would still gain if they went on shrinking as they do.

        The penalty gives a bound, but one so loose that it would cost ten times the passes.
        """
        shrinkage = np.nan_to_num(progress.overlap / progress.earlier_overlap).clip(0.2, 0.9)
        left = 2 * progress.overlap * progress.greatest_amount / (1 - shrinkage)
        return np.asarray(left if progress.steps > 1 else np.where(left > 0, np.inf, 0.0))
