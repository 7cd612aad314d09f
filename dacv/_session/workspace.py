"""The problem that is solved in place of the user's, and the maps between their parameters."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dacv._algorithm.hessians.base import Route
from dacv._algorithm.hessians.gram import RowSpace
from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.fit import Fit
from dacv._data.sources import MemorySource
from dacv._engine.engine import Engine
from dacv._math import blocks
from dacv._math.types import Array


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
    def of(cls, reader: Engine, problem: Problem, kept: Array | None, route: Route) -> "Workspace":
        whole = problem.coordinates
        problem = (
            replace(problem.in_float64(), joins_classes=True) if route.joins_classes else problem
        )
        if route.works_on_rows:  # its operands have no columns
            space = RowSpace(reader, problem)
            return cls(
                reader.on_driver(MemorySource(space.factor)), space.problem, whole, whole, space
            )
        if kept is not None:
            reader.transform(partial(blocks.take_columns, columns=kept.nonzero()[0]))
            problem = problem.narrowed(kept)
        return cls(reader, problem, whole, problem.coordinates, None)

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

    def coefficients(self, fit: Fit) -> tuple[Array, Any]:
        return self.narrowed.to_user(
            self.row_space.lift(fit.theta) if self.row_space else fit.theta
        )
