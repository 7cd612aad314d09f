"""One pass that says where refits stand: their gradients, and their predictions."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._algorithm.refits.certificate import Standing
from dacv._algorithm.solvers.lbfgs import for_proof
from dacv._engine.program import PER_ROW, Band, Program, scan
from dacv._engine.tables import Table
from dacv._math import blocks
from dacv._math.families import Family
from dacv._math.outputs import per_row
from dacv._math.types import Array, Totals


@dataclass(frozen=True)
class _Look:
    family: Family
    precision: Precision
    #: Of each refit, and then of the whole fit.
    predictors: Linear
    split: Split
    n_rows: int

    def __call__(self, band: Band) -> Totals:
        prepare = self.precision.prepared if blocks.is_sparse(band.X) else self.precision.shifted
        X, y, family = prepare(band.X), band.y[..., None], self.family
        values, weight = self.predictors(X), band.weight[:, None] * self.split.trains(band)
        z, each = values[..., :-1] + per_row(band.offset[:, None], values), per_row(weight, values)
        first, second = family.derivatives(self.split.without_absent(np.where(each > 0, z, 0.0)), y)
        d1 = (each * first).reshape(len(z), -1)
        totals = {
            "back": blocks.transpose_times(X, d1.astype(self.predictors.matrix.dtype, copy=False)),
            "sums": d1.sum(axis=0),
            "mass": (per_row(weight, second) * second).reshape(-1, weight.shape[1]).sum(axis=0),
            PER_ROW: band.known | {"eta": self._predictions(band, z)},
        }
        drift = family.move(values[..., :-1] - values[..., -1:])
        return totals | for_proof(family, weight, y, first, drift)

    def _predictions(self, band: Band, z: Array) -> Array:
        eta, (refit, at) = band.known["eta"].copy(), self.split.held_out(band)
        eta[at] = own = z[at, ..., refit]
        if self.split.absent is not None and len(at):
            # A class that was never seen has no probability, and is given that of one row in N.
            absent = self.split.absent.T[refit]
            floor = logsumexp(own, axis=1, b=~absent, keepdims=True) - np.log(self.n_rows)
            own = np.where(absent, floor, own)
            eta[at] = own - own.mean(axis=1, keepdims=True)
        return eta


def look(
    problem: Problem, theta: Array, anchor: Array, split: Split, table: Table, phase: str
) -> Program[tuple[Standing, Table]]:
    """With the table's `eta` filled in for the rows that these refits leave out."""
    coordinates, both = problem.coordinates, np.hstack([theta, anchor.reshape(-1, 1)])
    predictors = coordinates.predictors(problem.shaped(both))
    kernel = _Look(problem.family, coordinates.precision, predictors, split, problem.n_rows)
    totals = yield from scan(phase, kernel, keeps_rows=True, beside=table)
    gradient = problem.flat(coordinates.pull_back(totals["back"], totals["sums"]))
    gradient += problem.penalty.gradient(theta)
    found = Standing(gradient, totals["drift"].value, totals["mass"], totals["intercepts"])
    return found, totals[PER_ROW]
