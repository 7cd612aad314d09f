"""The exact route for few rows: swap X for an N×N factor of X @ X.T.

The penalty is the same in every orthonormal basis, and the solution lies in the span of the rows.
So any matrix with the same inner products between rows gives the same predictors, in every fold.
All the work is then done on that factor, on the driver, and X is read only to make it and to turn
the solution back into coefficients.
"""

from copy import copy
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
from dacv._math.families import Family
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
        return (
            (1 + self.size.sets) * self.operand_bytes()
            + 128 * self.size.columns
            + self.size.parameter_bytes
        )

    def driver_bytes(self) -> float:
        copies = 9 + self.size.sets
        return (
            copies * self.operand_bytes() + 256 * self.size.columns + 4 * self.size.parameter_bytes
        )


def _inner_products(
    coordinates: Coordinates, sets: list[Array], left: Any, right: Any, pair: Any
) -> Totals:
    first = coordinates.precision.shifted(blocks.stack(list(left)))
    second = (
        first if pair[0] == pair[1] else coordinates.precision.shifted(blocks.stack(list(right)))
    )
    products = []
    for columns in sets:
        own = first if len(columns) == first.shape[1] else blocks.take_columns(first, columns)
        other = own if second is first else second
        other = other if other.shape[1] == len(columns) else blocks.take_columns(other, columns)
        centre, factor = coordinates.centre[columns], coordinates.factor[columns]
        products.append(blocks.inner_products(own, other, centre, factor))
    return {"blocks": [(pair, products)]}


def _predict(precision: Precision, used: Array, predictor: Linear, band: Band) -> Totals:
    X = precision.shifted(band.X)
    return {"z": [predictor(X if len(used) == X.shape[1] else blocks.take_columns(X, used))]}


def _combine_rows(precision: Precision, amounts: Array, band: Band) -> Totals:
    return {"back": blocks.transpose_times(precision.shifted(band.X), amounts[band.row])}


def _penalised(problem: Problem) -> Coordinates:
    coordinates = problem.coordinates
    return replace(coordinates, factor=np.where(problem.energies > 0, coordinates.factor, 0.0))


def _times(engine: Engine, coordinates: Coordinates, directions: Array) -> Array:
    """The products of every working row with these. One pass."""
    predictor = coordinates.linear(directions, dtype=np.float64)
    used = np.flatnonzero(np.append(True, predictor.matrix[1:].any(axis=1)))
    predictor = replace(predictor, matrix=predictor.matrix[used])
    kernel = partial(_predict, coordinates.precision, used, predictor)
    return np.concatenate(engine.run(scan("gram", kernel))["z"])


class RowProducts:
    """X @ X.T for each set of columns that share a penalty, and the free columns as they are."""

    def __init__(self, engine: Engine, problem: Problem, sets: list[Array] | None) -> None:
        self.engine, self.problem, coordinates = engine, problem, problem.coordinates
        self.sets = sets or [np.arange(problem.n_columns)]
        panels, spans = engine.panels()
        pairs = list(combinations_with_replacement(range(len(spans)), 2))
        for _ in range(1 if engine.plan.keeps_x else len(spans)):
            engine.count_pass("gram")
        left, right = (panels.select([pair[side] for pair in pairs]) for side in (0, 1))
        kernel = partial(_inner_products, _penalised(problem), self.sets)
        totals = left.reduce("gram", kernel, right, panels.of(panels.backend, pairs))
        self.grams = np.empty((len(self.sets), problem.n_rows, problem.n_rows))
        for (i, j), products in totals["blocks"]:
            rows, columns = slice(*spans[i]), slice(*spans[j])
            for gram, block in zip(self.grams, products, strict=True):
                gram[rows, columns], gram[columns, rows] = block, block.T
        self.free = np.zeros((problem.n_rows, 0))
        if len(coordinates.free):  # not centred, so that their zeros can still be seen
            plain = coordinates.centred_at(np.zeros(problem.n_columns))
            self.free = _times(engine, plain, coordinates.free_axes)


class RowSpace:
    """The factor, and the maps between its parameters and those of the working X.

    Any free columns stay as they are, ahead of the factor of the others.
    """

    def __init__(self, products: RowProducts, weights: Array | None = None) -> None:
        """`weights` multiply the penalties of the columns, and are equal within each set."""
        problem, self.products = products.problem, products
        self._shares = np.ones(len(products.sets))
        if weights is not None:
            problem = problem.weighted(weights)
            self._shares /= [weights[columns[0]] for columns in products.sets]
        self._engine, self._coordinates = products.engine, _penalised(problem)
        whole, self._free = problem.coordinates, problem.coordinates.free
        gram = np.tensordot(self._shares, products.grams, 1)
        # Pivoting stops at the rank, so dependent rows do no harm.
        norms = np.sqrt(np.maximum(np.diag(gram), TINY + EPS * np.median(np.diag(gram))))
        scaled = gram / norms / norms[:, None]  # or one huge row would make the others look null
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled.T, lower=True, overwrite_a=True)
        self._pivots, first = order[:rank] - 1, len(self._free)
        lower = np.tril(factor[:, :rank]) * norms[order - 1, None]
        self._triangle = lower[:rank]
        self.factor = np.zeros((len(gram), first + max(rank, 1)))
        self.factor[:, :first], self.factor[order - 1, first : first + rank] = products.free, lower
        dropped = np.abs(np.diag(gram)[order - 1] - np.vecdot(lower, lower)).max()
        size = np.diag(gram).max() + np.sum((whole.centre * self._coordinates.factor) ** 2)
        precision, width = Precision(np.dtype(np.float64)), self.factor.shape[1]
        plain = Coordinates(np.zeros(width), np.ones(width), whole.has_intercept, precision)
        plain.centre[:first] = (whole.centre * whole.factor)[self._free]
        self.problem = replace(
            problem,
            coordinates=replace(plain, free=np.arange(first)),
            magnitude=np.abs(self.factor).max(axis=0),
            gram_error=float(dropped + 16 * EPS * size),
        )

    def with_family(self, family: Family) -> "RowSpace":
        other = copy(self)
        other.products = copy(self.products)
        for each in (other, other.products):
            each.problem = replace(each.problem, family=family)
        return other

    @property
    def basis_checksum(self) -> int:
        """Of the rows that span the space, which rounding can change. Parameters depend on it."""
        return checksum(self._pivots.astype(np.float64), 0)

    @property
    def _spanned(self) -> slice:
        """The factor's own columns."""
        return slice(len(self._free), len(self._free) + len(self._pivots))

    def _with_predictors(self, free: Array, z: Array) -> Array:
        """Parameters, from the intercept with the free ones, and the predictors of the others."""
        reduced = np.zeros((self.factor.shape[1] + 1, z.shape[1]))
        reduced[: len(free)] = free
        solved = scipy.linalg.solve_triangular(self._triangle, z[self._pivots], lower=True)
        reduced[1:][self._spanned] = solved
        return reduced

    def project(self, theta: Array) -> Array:
        """The factor's parameters with the same predictors. One pass."""
        wide = theta.reshape(len(theta), -1)
        z = _times(self._engine, self._coordinates, wide[1:])
        reduced = self._with_predictors(wide[np.append(0, self._free + 1)], z)
        return reduced.reshape(-1, *theta.shape[1:])

    def carried(self, other: "RowSpace", reduced: Array) -> Array:
        """The same from parameters for other weights, with no pass."""
        z = other.factor[:, other._spanned] @ reduced[1:][other._spanned]
        return self._with_predictors(reduced[: len(self._free) + 1, None], z[:, None])[:, 0]

    def _as_rows(self, vectors: Array) -> Array:
        """The amounts of the pivot rows that add up to these vectors of the factor's own."""
        return np.asarray(scipy.linalg.solve_triangular(self._triangle, vectors, "T", lower=True))

    def lift(self, reduced: Array) -> Array:
        """The working parameters of least norm with the same predictors. One pass."""
        wide = reduced.reshape(len(reduced), -1)
        amounts = np.zeros((len(self.factor), wide.shape[1]))
        amounts[self._pivots] = self._as_rows(wide[1:][self._spanned])
        kernel = partial(_combine_rows, self._coordinates.precision, amounts)
        totals = self._engine.run(scan("coefficients", kernel))
        theta = self._coordinates.pull_back(totals["back"], amounts.sum(axis=0))
        theta[np.append(0, self._free + 1)] = wide[: len(self._free) + 1]
        return theta.reshape(-1, *reduced.shape[1:])

    def by_column(self, matrix: Array) -> Array:
        """From a matrix over the factor's columns, the diagonal of the one over the working X.

        Only its sum over each set can be known, and that is shared out evenly.
        """
        own = self._as_rows(self._as_rows(matrix[self._spanned, self._spanned]).T)
        by_row = np.zeros(self.products.grams.shape[1:])
        by_row[np.ix_(self._pivots, self._pivots)] = own
        sums = self._shares * np.tensordot(self.products.grams, by_row, 2)
        diagonal = np.zeros(self.products.problem.n_columns)
        for columns, total in zip(self.products.sets, sums, strict=True):
            diagonal[columns] = total / len(columns)
        return diagonal
