"""What a result says of its model beside the risk."""

from functools import partial

import numpy as np

from dacv._algorithm.hessians.full import SPECTRUM
from dacv._algorithm.lasso.newton import AtModel
from dacv._algorithm.lasso.points import Outcome
from dacv._engine.program import Band, Program, scan
from dacv._math.linalg import leading_eigenvalues
from dacv._math.types import Array, Totals


def spectrum_of(outcome: Outcome) -> Array:
    """Leading eigenvalues of the Hessian's data term, on the active columns."""
    count, gram = len(outcome.solution.places), outcome.known.gram
    block = gram[:count, :count]
    if outcome.problem.coordinates.has_intercept:
        block = block[1:, 1:] - np.outer(block[0, 1:], block[0, 1:]) / block[0, 0]
    return leading_eigenvalues(block, SPECTRUM) if len(block) else np.zeros(1)


def _gaps(model: AtModel, band: Band) -> Totals:
    values, _, d2 = model.derivatives(model.precision.shifted(band.X), band)
    return {"squares": float(d2 @ np.where(d2 > 0, values[:, 1], 0) ** 2), "mass": float(d2.sum())}


def distance(outcome: Outcome, theta: Array, optimum: Array) -> Program[float]:
    """How far a typical predictor is from the optimum's, in `Problem.predictor_unit`s."""
    problem, lines = outcome.problem, np.column_stack([optimum, theta - optimum])
    found = yield from scan(
        "check", partial(_gaps, AtModel.of(problem.family, problem.coordinates, lines))
    )
    unit = problem.predictor_unit(outcome.solution.loss)
    return float(np.sqrt(found["squares"] / found["mass"]) / unit)
