"""The exact route for few rows: swap X for an N×N factor of X @ X.T.

The penalty is the same in every orthonormal basis, and the solution lies in the span of the rows.
So any matrix with the same inner products between rows gives the same predictors, in every fold.
All the work is then done on that factor, on the driver, and X is read only to make it and to turn
the solution back into coefficients.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.full import Full
from dacv._algorithm.model.coordinates import Coordinates, Linear, Precision
from dacv._algorithm.model.problem import Problem
from dacv._engine.engine import Engine
from dacv._engine.program import Band, scan
from dacv._math import blocks
from dacv._math.hashing import checksum
from dacv._math.linalg import EPS, TINY
from dacv._math.types import Array, Totals


@dataclass(frozen=True)
class Gram(Full):
    """For few rows and very many columns."""

    name = "gram"
    works_on_rows = True

    def flops(self) -> float:
        return 2 * self.size.entries * self.size.rows + 7 * self.size.rows**3

    def operand_bytes(self) -> float:
        return 8 * self.size.rows**2

    def task_bytes(self) -> float:
        return 2 * self.operand_bytes() + 128 * self.size.columns + self.size.parameter_bytes

    def driver_bytes(self) -> float:
        return 10 * self.operand_bytes() + 256 * self.size.columns + 4 * self.size.parameter_bytes


def _inner_products(coordinates: Coordinates, left: Any, right: Any, pair: Any) -> Totals:
    first = coordinates.precision.shifted(blocks.stack(list(left)))
    second = (
        first if pair[0] == pair[1] else coordinates.precision.shifted(blocks.stack(list(right)))
    )
    products = blocks.inner_products(first, second, coordinates.centre, coordinates.factor)
    return {"blocks": [(pair, products)]}


def _predict(precision: Precision, predictor: Linear, band: Band) -> Totals:
    return {"z": [predictor(precision.shifted(band.X))]}


def _combine_rows(precision: Precision, amounts: Array, band: Band) -> Totals:
    return {"back": blocks.transpose_times(precision.shifted(band.X), amounts[band.row])}


class RowSpace:
    """The factor, and the maps between its parameters and those of the working X.

    Any free columns stay as they are, ahead of the factor of the others.
    """

    def __init__(self, engine: Engine, problem: Problem) -> None:
        whole, self._free = problem.coordinates, problem.coordinates.free
        self._engine = engine
        self._coordinates = replace(whole, factor=np.where(problem.energies > 0, whole.factor, 0.0))
        gram = self._gram(problem.n_rows)
        # Pivoting stops at the rank, so dependent rows do no harm.
        norms = np.sqrt(np.maximum(np.diag(gram), TINY + EPS * np.median(np.diag(gram))))
        scaled = gram / norms / norms[:, None]  # or one huge row would make the others look null
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled.T, lower=True, overwrite_a=True)
        self._pivots = order[:rank] - 1
        lower = np.tril(factor[:, :rank]) * norms[order - 1, None]
        self._triangle = lower[:rank]
        self.factor = np.zeros((len(gram), max(rank, 1)))
        self.factor[order - 1, :rank] = lower

        dropped = np.abs(np.diag(gram) - np.vecdot(self.factor, self.factor)).max()
        size = np.diag(gram).max() + np.sum(
            (self._coordinates.centre * self._coordinates.factor) ** 2
        )
        if len(self._free):  # not centred, so that their zeros can still be seen
            plain = whole.centred_at(np.zeros(len(whole.centre)))
            self.factor = np.hstack([self._products(plain, whole.free_axes), self.factor])
        precision, width = Precision(np.dtype(np.float64)), self.factor.shape[1]
        plain = Coordinates(np.zeros(width), np.ones(width), whole.has_intercept, precision)
        plain.centre[: len(self._free)] = (whole.centre * whole.factor)[self._free]
        self.problem = replace(
            problem,
            coordinates=replace(plain, free=np.arange(len(self._free))),
            magnitude=np.abs(self.factor).max(axis=0),
            gram_error=float(dropped + 16 * EPS * size),
        )

    def _gram(self, n_rows: int) -> Array:
        panels, spans = self._engine.panels()
        pairs = list(combinations_with_replacement(range(len(spans)), 2))
        for _ in range(1 if self._engine.plan.keeps_x else len(spans)):
            self._engine.count_pass("gram")
        left, right = (panels.select([pair[side] for pair in pairs]) for side in (0, 1))
        labels = panels.of(panels.backend, pairs)
        totals = left.reduce("gram", partial(_inner_products, self._coordinates), right, labels)
        gram = np.empty((n_rows, n_rows))
        for (i, j), block in totals["blocks"]:
            rows, columns = slice(*spans[i]), slice(*spans[j])
            gram[rows, columns], gram[columns, rows] = block, block.T
        return gram

    @property
    def basis_checksum(self) -> int:
        """Of the rows that span the space, which rounding can change. Parameters depend on it."""
        return checksum(self._pivots.astype(np.float64), 0)

    def _products(self, coordinates: Coordinates, directions: Array) -> Array:
        """Of every working row with these. One pass."""
        predictor = coordinates.linear(directions, dtype=np.float64)
        kernel = partial(_predict, coordinates.precision, predictor)
        return np.concatenate(self._engine.run(scan("gram", kernel))["z"])

    def project(self, theta: Array) -> Array:
        """The factor's parameters with the same predictors. One pass."""
        wide, first = theta.reshape(len(theta), -1), len(self._free) + 1
        z = self._products(self._coordinates, wide[1:])
        reduced = np.zeros((self.factor.shape[1] + 1, z.shape[1]))
        reduced[:first] = wide[np.append(0, self._free + 1)]
        solved = scipy.linalg.solve_triangular(self._triangle, z[self._pivots], lower=True)
        reduced[first : first + len(solved)] = solved
        return reduced.reshape(-1, *theta.shape[1:])

    def lift(self, reduced: Array) -> Array:
        """The working parameters of least norm with the same predictors. One pass."""
        wide, first = reduced.reshape(len(reduced), -1), len(self._free) + 1
        amounts = np.zeros((len(self.factor), wide.shape[1]))
        amounts[self._pivots] = scipy.linalg.solve_triangular(
            self._triangle, wide[first : first + len(self._pivots)], "T", lower=True
        )
        kernel = partial(_combine_rows, self._coordinates.precision, amounts)
        totals = self._engine.run(scan("coefficients", kernel))
        theta = self._coordinates.pull_back(totals["back"], amounts.sum(axis=0))
        theta[np.append(0, self._free + 1)] = wide[:first]
        return theta.reshape(-1, *reduced.shape[1:])
