"""The elastic net's penalty in working coordinates, and a model that has been fitted under it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dacv._algorithm.model.problem import Problem
from dacv._engine.checkpoint import Saved
from dacv._math.types import Array


@dataclass(frozen=True)
class Net:
    """Its arrays have an entry for the intercept, and then one for each column."""

    problem: Problem
    #: The share of the penalty that is L1.
    ratio: float
    #: Of each coordinate's absolute value. Zero for one that is free.
    weights: Array

    @classmethod
    def of(cls, problem: Problem, ratio: float, factors: Array | None) -> Self:
        """Working coordinates hold the root of each penalty factor, and the weights the other."""
        coordinates, weights = problem.coordinates, np.ones(problem.n_columns + 1)
        if factors is not None:
            own = factors if coordinates.kept is None else factors[coordinates.kept]
            weights[1:] = np.sqrt(np.where(coordinates.factor > 0, own, 1.0))
        weights[0] = not coordinates.has_intercept
        return cls(problem.in_float64(), ratio, weights)

    def at(self, lam: float) -> Self:
        return replace(self, problem=replace(self.problem, lam=lam))

    @cached_property
    def thresholds(self) -> Array:
        return self.problem.alpha * self.ratio * self.weights

    @cached_property
    def ridge(self) -> Array:
        return np.asarray(self.problem.alpha * (1 - self.ratio) * (self.weights > 0))

    @cached_property
    def scales(self) -> Array:
        """Of the penalised columns. Zero for any other, and for one that carries nothing."""
        return np.asarray(np.sqrt(np.append(0.0, self.problem.energies)))

    @property
    def n_usable(self) -> int:
        return int(np.count_nonzero((self.scales > 0) | (self.weights == 0)))

    def value(self, places: Array, values: Array) -> float:
        return float(self.thresholds[places] @ np.abs(values) + self.ridge[places] @ values**2 / 2)

    def entries(self, pull: Array) -> Array:
        """The penalty below which each column would enter, at this negative gradient."""
        rates = self.problem.total_weight * self.ratio * self.weights
        return np.divide(np.abs(pull), rates, out=np.zeros(len(pull)), where=rates > 0)

    def nearness(self, places: Array, theta: Array, pull: Array) -> Array:
        """The order of these coordinates: the active first, and then by how soon each would enter.

        A row pulls on a column in proportion to its scale, so that is the unit of the distance.
        """
        scales, distances = self.scales[places], np.full(len(places), np.inf)
        np.divide(self.thresholds[places] - np.abs(pull), scales, out=distances, where=scales > 0)
        distances[(theta != 0) | (self.weights[places] == 0)] = -np.inf
        return np.argsort(distances, kind="stable")


@dataclass(frozen=True)
class Solution(Saved):
    """One model, with what a pass over all the columns found there."""

    lam: float
    #: The coordinates that are free or not zero, in rising order, and their values.
    places: Array
    values: Array
    #: Those, and then the nearest of the others, as `Net.nearness` orders them.
    order: Array
    #: How many of the others pass their threshold.
    n_eager: int
    #: The summed loss of the rows that it was fitted to.
    loss: float
    #: The penalty below which another column would enter.
    entry: float
    converged: bool

    def on(self, places: Array) -> Array:
        """Its values at sorted coordinates that hold all its own."""
        theta = np.zeros(len(places))
        theta[places.searchsorted(self.places)] = self.values
        return theta


class TooManyColumns(Exception):
    """A model's active columns are more than there is memory for."""

    def __init__(self, lam: float, most: int) -> None:
        self.lam, self.most = lam, most
