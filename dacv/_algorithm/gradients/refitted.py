"""The gradient of the risk of folds, from one solve with each training set's Hessian."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from dacv._algorithm.gradients.slope import Slope, pulled, scored
from dacv._algorithm.job import Job
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._algorithm.refits.certificate import TrainingSets
from dacv._algorithm.refits.folds import refit_split
from dacv._algorithm.refits.sets import Aim
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.solvers.linear import solve
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import Band, Program, scan
from dacv._math.families import Family
from dacv._math.linalg import outer_entries
from dacv._math.types import Array, Totals

#: A search needs no proof, and only the digits that tell one step's risk from the next.
_AIM = Aim(1e-5, np.inf)


@dataclass(frozen=True)
class _HeldOut:
    family: Family
    precision: Precision
    predictors: Linear
    split: Split

    def __call__(self, band: Band) -> Totals:
        X, (refit, at) = self.precision.prepared(band.X), self.split.held_out(band)
        (eta, weight), e = np.zeros((2, len(band.y))), np.zeros((len(band.y), len(self.split.ids)))
        eta[at], weight[at] = self.predictors(X)[at, refit] + band.offset[at], band.weight[at]
        e[at, refit] = weighted_derivatives(self.family, eta, band.y, weight)[0][at]
        return scored(self.family, eta, band, weight) | pulled(X, e)


def slope_of_refits(job: Job, fit: Fit, split: Split, whole: bool) -> Program[Slope]:
    problem, coordinates, slopes = fit.problem, fit.problem.coordinates, []

    def differentiate(some: Split, thetas: Array, sets: TrainingSets) -> Program[None]:
        predictors = coordinates.predictors(thetas, np.float64)
        kernel = _HeldOut(problem.family, coordinates.precision, predictors, some)
        totals = yield from scan("gradient", kernel)
        pull = coordinates.pull_back(totals["back"], totals["sums"])
        precondition = partial(sets.precondition, np.arange(len(some.ids)))
        moves = (yield from solve(problem, thetas, precondition, pull, "gradient", some))[0][1:]
        fall, noise = (outer_entries(moves, other, whole) for other in (thetas[1:], moves))
        slopes.append(Slope(totals["loss"], totals["weight"], fall, noise))

    yield from refit_split(job, fit, split, _AIM, Checkpoint(), "folds", differentiate)
    return reduce(add, slopes)
