"""The problem that is solved in place of the user's, and the maps between their parameters."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dacv._algorithm.hessians.base import Route
from dacv._algorithm.hessians.gram import RowProducts, RowSpace
from dacv._algorithm.hessians.levels import Levels
from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.fit import Fit
from dacv._data.sources import MemorySource
from dacv._engine.engine import Engine
from dacv._math import blocks
from dacv._math.families import Family
from dacv._math.types import Array
from dacv._session.penalties import Penalties


@dataclass(frozen=True)
class Workspace:
    """Without the empty columns of X, and on the gram route without X."""

    #: Runs the programs.
    engine: Engine
    unpenalised: Problem
    #: Of all the user's columns, and of those that carry something.
    whole: Coordinates
    narrowed: Coordinates
    row_space: RowSpace | None

    @classmethod
    def of(
        cls,
        reader: Engine,
        problem: Problem,
        kept: Array | None,
        route: Route,
        penalties: Penalties,
    ) -> Self:
        whole, pattern = problem.coordinates, penalties.pattern
        if route.joins_classes:
            problem = replace(problem.in_float64(), joins_classes=True)
        if route.works_on_rows:  # its operands have no columns
            return cls._on_rows(RowSpace(RowProducts(reader, problem, penalties.sets())), whole)
        if kept is not None:
            reader.transform(partial(blocks.take_columns, columns=kept.nonzero()[0]))
            problem, pattern = problem.narrowed(kept), pattern and pattern.narrowed(kept)
        if isinstance(route, Levels):
            problem = replace(problem.in_float64(), pattern=pattern)
        return cls(reader, problem, whole, problem.coordinates, None)

    @classmethod
    def _on_rows(cls, space: RowSpace, whole: Coordinates) -> Self:
        engine = space.products.engine.on_driver(MemorySource(space.factor))
        return cls(engine, space.problem, whole, whole, space)

    def weighted(self, weights: Array) -> Self:
        """With the penalty of each of the user's columns multiplied by its weight."""
        whole, kept = self.whole.weighted(weights), self.narrowed.kept
        if self.row_space:
            return self._on_rows(RowSpace(self.row_space.products, weights), whole)
        problem = self.unpenalised.weighted(weights if kept is None else weights[kept])
        return type(self)(self.engine, problem, whole, problem.coordinates, None)

    def with_family(self, family: Family) -> Self:
        space = self.row_space and self.row_space.with_family(family)
        return replace(self, unpenalised=replace(self.unpenalised, family=family), row_space=space)

    def problem(self, lam: float) -> Problem:
        return replace(self.unpenalised, lam=lam)

    def adopt(self, lam: float, coef: Array, intercept: Any) -> Fit:
        theta = self.narrowed.narrow(self.whole.from_user(coef, intercept))
        if self.unpenalised.family.has_classes:  # no probability depends on their mean
            free = np.append(0, self.narrowed.free + 1)
            theta[free] -= theta[free].mean(axis=1, keepdims=True)
        return Fit(
            self.problem(lam), self.row_space.project(theta) if self.row_space else theta, None
        )

    def carried(self, other: Self, theta: Array) -> Array:
        """The same model as these parameters of a workspace with other weights."""
        if self.row_space and other.row_space:
            return self.row_space.carried(other.row_space, theta)
        before, after = other.narrowed.factor, self.narrowed.factor
        return np.append(theta[0], theta[1:] * before / np.where(after > 0, after, 1.0))

    def coefficients(self, fit: Fit) -> tuple[Array, Any]:
        return self.narrowed.to_user(
            self.row_space.lift(fit.theta) if self.row_space else fit.theta
        )

    def by_column(self, entries: Array) -> Array:
        """For each of the user's columns, from the diagonal of a matrix over the working ones.

        On the gram route it takes the whole matrix, and only sums within a set mean anything.
        """
        if self.row_space:
            return self.row_space.by_column(entries)
        whole = np.zeros(len(self.whole.factor))
        whole[slice(None) if self.narrowed.kept is None else self.narrowed.kept] = entries
        return whole
