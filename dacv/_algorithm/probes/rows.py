"""Probes of single rows: solve H v = x outside the sketch, for a block of rows at once.

The matrix Gauss-Radau rule bounds what is left, given that no eigenvalue is below alpha.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dacv._algorithm.budget import MOST_PROBES_AT_ONCE, ROW_PROBES, block_size
from dacv._algorithm.hessians.products import RowProduct
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._algorithm.job import Job
from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.probes.calibrate import IsEnough, Probes, Solved, close_enough
from dacv._algorithm.solvers.conjugate import Iterate, Together, conjugate_gradients
from dacv._algorithm.steps.stepper import Stepper
from dacv._engine.program import Program, pick_rows, scan, together
from dacv._engine.tables import Table
from dacv._engine.tasks import cut
from dacv._math import blocks
from dacv._math.bounds import leave_out
from dacv._math.linalg import EPS, TINY, add_product, column_dots, symmetric
from dacv._math.types import Array, Block, Columns

_MOST_STEPS = 60
#: For each precision, the share of a direction that must be new for it to be used.
_NEW_ENOUGH: dict[Any, float] = {np.float32: 1e-4, np.float64: 1e-10}
#: The bounds allow for this many times the rounding that is typical.
_WORST_OVER_TYPICAL = 64


class RowProbes(Probes):
    """In blocks, of which as many as fit share their passes."""

    hessian: SketchedHessian

    @property
    def first_kappa(self) -> float:
        return self.hessian.typical_inverse

    def solve(
        self, stepper: Stepper, rows: Columns, stands_for: Array, allowance: float
    ) -> Program[Solved]:
        job, count = self.job, len(stands_for)
        solver = RowSolver(job, self.hessian, self.brackets.rows, "probes")
        X = yield from pick_rows("probes", rows["row"])
        at_once = min(job.columns_at_once(X.shape[1], ROW_PROBES), MOST_PROBES_AT_ONCE)
        is_float32 = self.hessian.suits_float32(job.route.size.is_large_and_sparse)
        size, programs = min(block_size(job.route.size), at_once * (1 + is_float32)), []
        for block in np.array_split(np.arange(count), -(-count // size)):
            own, share = cut(rows, block), allowance * len(block) / count
            is_enough = close_enough(stepper, own, stands_for[block], share)
            programs.append(solver.solve(X[block], own, is_enough))
        width = max(1, at_once // size)
        solved = []
        for first in range(0, len(programs), width):
            solved += yield from together(programs[first : first + width])
        return Solved.joined(solved)


@dataclass(frozen=True)
class RowSolver:
    """For one Hessian. `predictors` holds each row's z at the fit."""

    job: Job
    hessian: SketchedHessian
    predictors: Table
    phase: str

    def solve(
        self, X: Block, rows: Columns, is_enough: IsEnough, wants_solutions: bool = False
    ) -> Program[Solved]:
        """Stop once the bounds on p are close enough."""
        if self.hessian.suits_float32(self.job.route.size.is_large_and_sparse):
            solved = yield from self._solve(np.float32, X, rows, is_enough, wants_solutions)
            # Taking a row out of H magnifies the error in its q.
            if self.hessian.float32_rounding * (1 + rows["d2"] * solved.low).max() < 1:
                return solved
        return (yield from self._solve(np.float64, X, rows, is_enough, wants_solutions))

    def _solve(
        self, dtype: type, X: Block, rows: Columns, is_enough: IsEnough, wants_solutions: bool
    ) -> Program[Solved]:
        hessian, alpha, d2 = self.hessian, self.hessian.problem.alpha, rows["d2"]
        coordinates, sharing = hessian.coordinates.in_precision(dtype), Together(_NEW_ENOUGH[dtype])
        whitened: Array = hessian.whitened.astype(dtype, copy=False)
        image: Array = hessian.image.astype(dtype, copy=False)
        residual = coordinates.rows_as_columns(X, dtype)[1:]
        inside = whitened.T @ residual
        add_product(residual, image, -inside)
        # Unit columns cannot underflow in float32.
        lengths = np.sqrt(np.maximum(column_dots(residual, residual), 1e-60, dtype=np.float64))
        residual /= lengths.astype(dtype)
        found = np.zeros_like(residual) if wants_solutions else None
        left, q = sharing.dots(residual, residual) / alpha, rows["head"] / (1 + d2 * rows["head"])
        low, high = np.empty((2, len(d2)))
        most = np.minimum(rows["head"] + rows["tail"] / alpha, rows["p_hi"])

        def outside_sketch(vectors: Array) -> Array:
            outside = vectors.copy()
            add_product(outside, whitened, -(image.T @ vectors))
            return outside

        def watch(step: Iterate) -> bool:
            if found is not None:
                add_product(found, step.direction, step.amounts)
            gained, crude = step.slopes.T @ step.amounts, sharing.dots(residual, residual) / alpha
            # The rule is for conjugate directions, which they are not once some are dropped.
            is_whole = step.rank == len(d2)
            left[:] = _radau(left - gained, crude, sharing.threshold) if is_whole else crude
            q[:] += np.diag(gained) * lengths**2
            low[:] = np.minimum(leave_out(q, d2, EPS), most)
            high[:] = np.minimum(leave_out(q + np.diag(left) * lengths**2, d2), most)
            return is_enough(low, high)

        times = partial(self._times, coordinates)
        steps = yield from conjugate_gradients(
            times, outside_sketch, residual, sharing, watch, _MOST_STEPS
        )
        rounding = hessian.float32_rounding if dtype is np.float32 else hessian.rounding
        noise = low * np.minimum(rounding / _WORST_OVER_TYPICAL * (1 + d2 * low), 0.5)
        low, high = low - noise, high + noise
        if found is None:
            return Solved(low, high, steps)
        block = found * lengths + whitened @ inside
        solutions = np.vstack([hessian.base - hessian.curvature.mean @ block, block])
        return Solved(low, high, steps, solutions * (1 + d2 * low))

    def _times(self, coordinates: Coordinates, direction: Array) -> Program[tuple[Array, None]]:
        """By the block of the Hessian that follows the intercept, in the direction's precision."""
        problem = self.hessian.problem
        kernel = RowProduct(problem.family, coordinates.precision, coordinates.linear(direction))
        totals = yield from scan(self.phase, kernel, beside=self.predictors)
        product: Array = np.require(totals["product"].value, direction.dtype, ["C", "W"])
        coordinates.pull_back_into(product, product, totals["sums"])
        free = product[coordinates.free]
        for rows in blocks.tiles(product):
            product[rows] += direction.dtype.type(problem.alpha) * direction[rows]
        product[coordinates.free] = free
        return product, None


def _radau(spare: Array, crude: Array, threshold: float) -> Array:
    """The next bound on what is left: the parallel sum of the last one and of |residual|²/alpha."""
    scale = np.sqrt(np.maximum(np.diag(crude) + np.abs(np.diag(spare)), TINY))
    spare, crude = (matrix / scale / scale[:, None] for matrix in (spare, crude))
    values, vectors = np.linalg.eigh(symmetric(spare))
    # The subtraction that made `spare` leaves rounding, which must not pass for convergence.
    spare = (vectors * (np.abs(values) + threshold)) @ vectors.T
    return np.asarray(
        symmetric(crude @ np.linalg.solve(crude + spare, spare)) * scale * scale[:, None]
    )
