"""Rows at the fit, and what any value of p would do to their losses."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._algorithm.model.problem import Problem, weighted_derivatives
from dacv._math.bounds import product, put_back
from dacv._math.families import Family, Gaussian
from dacv._math.types import Array, Columns


@dataclass(frozen=True)
class Stepper:
    """The approximation, with the few numbers of a problem that workers need for it."""

    family: Family
    approx: str
    alpha: float
    total_weight: float
    #: About the furthest that leaving out a row can plausibly move its predictor.
    reach: float

    @classmethod
    def of(cls, problem: Problem, approx: str) -> Self:
        reach = 4 * problem.predictor_unit(np.mean(problem.y.scatter) / 4)
        return cls(cls._family(problem.family), approx, problem.alpha, problem.total_weight, reach)

    @staticmethod
    def _family(family: Family) -> Family:
        return Gaussian() if family.outputs else family

    def with_slopes(self, rows: Columns) -> Columns:
        """Brackets and responses, with `d1` and `d2`, which the other methods need."""
        if rows["z"].ndim > 1:  # responses share p, so they act as one with their typical residual
            residual = rows["z"] - rows["y"]
            typical = np.sqrt(np.vecdot(residual, residual) / residual.shape[1])
            rows = rows | {"z": typical, "y": np.zeros(len(typical))}
        d1, d2 = weighted_derivatives(self.family, rows["z"], rows["y"], rows["weight"])
        return rows | {"d1": d1, "d2": d2}

    def predictor(self, rows: Columns, p: Array | float) -> Array:
        return np.asarray(rows["z"] + product(rows["d1"], self.form(rows, p)))

    def form(self, rows: Columns, p: Array | float) -> Array | float:
        """What d1 is multiplied by."""
        return p if self.approx == "ns" else put_back(np.asarray(p), rows["d2"])

    def pull_at(self, rows: Columns, eta: Array) -> Array:
        """The size of d1 at other predictors."""
        d1 = weighted_derivatives(self.family, eta, rows["y"], rows["weight"])[0]
        return np.abs(d1) if d1.ndim == 1 else np.linalg.norm(d1, axis=1)

    def risk_at(self, rows: Columns, eta: Array) -> Array:
        """Each row's term of the risk."""
        return product(rows["weight"] / self.total_weight, self.family.loss(eta, rows["y"]))

    def risk(self, rows: Columns, p: Array) -> Array:
        return self.risk_at(rows, self.predictor(rows, p))

    def optimism(self, rows: Columns, p: Array) -> Array:
        return np.asarray(self.risk(rows, p) - self.risk_at(rows, rows["z"]))

    def p_at(self, rows: Columns, gain: Array) -> Array:
        """The head plus a gain, kept inside the bracket."""
        most = np.minimum(rows["head"] + rows["tail"] / self.alpha, rows["p_hi"])
        return np.asarray(np.minimum(rows["head"] + gain, most))
