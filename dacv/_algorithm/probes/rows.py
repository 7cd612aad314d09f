"""Solve H v = x for a few rows at once, by block conjugate gradients outside the sketch.

The rows share their search directions, which on real spectra halves the passes. The matrix
Gauss-Radau rule bounds what is left, given that no eigenvalue is below alpha.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacv._algorithm.model.coordinates import Coordinates, Linear, Precision
from dacv._algorithm.hessians.curvature import weighted_product
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.hessians.routes import Size
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._engine.program import Band, Program, scan
from dacv._engine.tables import Table
from dacv._math import blocks
from dacv._math.bounds import leave_out
from dacv._math.families import Family
from dacv._math.linalg import EPS, add_product, column_dots, pseudo_inverse, symmetric
from dacv._math.totals import Sum
from dacv._math.types import Array, Block, Columns, Totals

_MOST_STEPS = 60


def block_size(size: Size) -> int:
    """The driver's work for each row grows with the block, and can rival a sparse pass."""
    return 64 if size.entries > 1000 * size.columns else 32


@dataclass(frozen=True)
class Solved:
    """Bounds on each row's p."""

    low: Array
    high: Array
    steps: int
    #: If they were asked for: the (D + 1)×B solutions, each with its own row taken out of H.
    solutions: Array | None


@dataclass(frozen=True)
class _HessianProduct:
    family: Family
    precision: Precision
    directions: Linear

    def __call__(self, band: Band) -> Totals:
        d2 = band.weight
        if self.family.nu:
            d2 = weighted_derivatives(self.family, band.known["z"], band.y, band.weight)[1]
        totals = weighted_product(self.precision.prepared(band.X), d2, self.directions)
        return totals | {"product": Sum(totals["product"])}


@dataclass(frozen=True)
class Solver:
    """For one Hessian. `brackets` holds the predictors at the fit."""

    hessian: SketchedHessian
    brackets: Table
    phase: str
    #: Whether float64 data may be multiplied in float32, where that is precise enough.
    may_narrow: bool

    def solve(
        self,
        X: Block,
        rows: Columns,
        is_enough: Callable[[Array, Array], bool],
        wants_solutions: bool = False,
    ) -> Program[Solved]:
        """Stop once the bounds on p are close enough."""
        if self.hessian.suits_float32(self.may_narrow):
            solved = yield from self._solve(np.float32, X, rows, is_enough, wants_solutions)
            # Taking a row out of H magnifies the error in its q.
            if self.hessian.float32_rounding * (1 + rows["d2"] * solved.low).max() < 1:
                return solved
        return (yield from self._solve(np.float64, X, rows, is_enough, wants_solutions))

    def _solve(
        self,
        dtype: type,
        X: Block,
        rows: Columns,
        is_enough: Callable[[Array, Array], bool],
        wants_solutions: bool,
    ) -> Program[Solved]:
        hessian, alpha, d2 = self.hessian, self.hessian.problem.alpha, rows["d2"]
        coordinates = hessian.coordinates.in_precision(dtype)
        whitened: Array = hessian.whitened.astype(dtype, copy=False)
        image: Array = hessian.image.astype(dtype, copy=False)
        residual = coordinates.rows_as_columns(X, dtype)[1:]
        inside = whitened.T @ residual
        add_product(residual, image, -inside)
        # Unit columns cannot underflow in float32.
        lengths = np.sqrt(np.maximum(column_dots(residual, residual), 1e-60, dtype=np.float64))
        residual /= lengths.astype(dtype)
        direction = residual - whitened @ (image.T @ residual)
        overlap = (residual.T @ residual).astype(np.float64)
        left = overlap / alpha
        found = np.zeros_like(residual) if wants_solutions else None
        h, gain = rows["head"] / (1 + d2 * rows["head"]), np.zeros(len(d2))
        most = np.minimum(rows["head"] + rows["tail"] / alpha, rows["p_hi"])
        threshold = 1e-4 if dtype is np.float32 else 1e-10

        for steps in range(1, _MOST_STEPS + 1):  # noqa: B007 (the count is returned)
            product = yield from self._times(coordinates, direction)
            inverse, rank = pseudo_inverse(direction.T @ product, threshold)
            # This is `overlap`, until rounding or a dropped direction makes that overstate a gain.
            along = (direction.T @ residual).astype(np.float64)
            amounts = inverse @ along
            gained = along.T @ amounts
            add_product(residual, product, -amounts)
            if found is not None:
                add_product(found, direction, amounts)
            overlap = (residual.T @ residual).astype(np.float64)
            crude = overlap / alpha
            # The rule is for conjugate directions, which they are not once some are dropped.
            left = _radau(left - gained, crude, threshold) if rank == len(d2) else crude
            gain += np.diag(gained)
            low = np.minimum(leave_out(h + gain * lengths**2, d2, EPS), most)
            high = np.minimum(leave_out(h + (gain + np.diag(left)) * lengths**2, d2), most)
            if not rank or is_enough(low, high):
                break
            conjugating = -inverse @ (product.T @ residual)
            earlier, direction = direction, product
            direction[:] = residual
            add_product(direction, earlier, conjugating)
            add_product(direction, whitened, -(image.T @ residual))

        # What rounding typically leaves, which is far less than the bounds must allow for.
        rounding = hessian.float32_rounding if dtype is np.float32 else hessian.rounding
        noise = low * np.minimum(rounding / 64 * (1 + d2 * low), 0.5)
        low, high = low - noise, high + noise
        if found is None:
            return Solved(low, high, steps, None)
        block = found * lengths + whitened @ inside
        solutions = np.vstack([hessian.base - hessian.curvature.mean @ block, block])
        return Solved(low, high, steps, solutions * (1 + d2 * low))

    def _times(self, coordinates: Coordinates, direction: Array) -> Program[Array]:
        problem = self.hessian.problem
        kernel = _HessianProduct(
            problem.family, coordinates.precision, coordinates.linear(direction)
        )
        totals = yield from scan(self.phase, kernel, beside=self.brackets)
        product: Array = np.require(totals["product"].value, direction.dtype, ["C", "W"])
        coordinates.pull_back_into(product, product, totals["product_sums"])
        for rows in blocks.tiles(product):
            product[rows] += direction.dtype.type(problem.alpha) * direction[rows]
        return product


def _radau(spare: Array, crude: Array, threshold: float) -> Array:
    """The next bound on what is left: the parallel sum of the last one and of |residual|²/alpha."""
    scale = np.sqrt(np.maximum(np.diag(crude) + np.abs(np.diag(spare)), 1e-300))
    spare, crude = (matrix / scale / scale[:, None] for matrix in (spare, crude))
    values, vectors = np.linalg.eigh(symmetric(spare))
    # The subtraction that made `spare` leaves rounding, which must not pass for convergence.
    spare = (vectors * (np.abs(values) + threshold)) @ vectors.T
    return np.asarray(
        symmetric(crude @ np.linalg.solve(crude + spare, spare)) * scale * scale[:, None]
    )
