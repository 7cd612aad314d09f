"""Exact leave-one-out fits, each stopped by a certificate."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._algorithm.steps.brackets import Noise
from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.solvers.lbfgs import Trial
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.job import Job
from dacv._algorithm.refits.solve import Batch, batches, name_of, values_of
from dacv._algorithm.hessians.base import RowHessian
from dacv._engine.program import Band, Program, locate, scan
from dacv._math import blocks
from dacv._math.bounds import optimum_radius, product
from dacv._math.totals import Maximum
from dacv._math.types import Array, Totals

#: The certified error of a refitted predictor, in `Problem.predictor_unit`s.
TOLERANCE = 2e-7


def _fetch(coordinates: Coordinates, rows: Array, band: Band) -> Totals:
    X = coordinates.precision.shifted(band.X)
    norms = blocks.squared_norms(X, coordinates.centre, coordinates.factor)
    at = locate(rows, band.row)[1]
    return {
        "X": [band.X[at]] if len(at) else [],
        "widest": Maximum(norms.max(initial=0, where=band.weight > 0)),
    }


@dataclass(frozen=True)
class _Certifier:
    """Bounds how far each iterate's predictor is from the exact one."""

    evaluation: Evaluation
    noise: Noise
    #: For each problem: its row's p_hi, 1 + d2 p_hi, and the norm of the row.
    p_hi: Array
    k: Array
    row_norm: Array
    #: At least the norm of any row of positive weight.
    widest: float

    def radius(self, trial: Trial, active: Array) -> Array:
        problem, hessian = self.evaluation.problem, self.evaluation.hessian
        assert isinstance(hessian, RowHessian)
        nu, alpha, gradient = problem.family.nu, problem.alpha, trial.gradient
        assert trial.drift is not None
        # The Hessian here is at least the one at the fit, less the row, over this factor.
        decay = np.exp(nu * trial.drift)
        growth = decay * self.k[active]
        gamma = np.sqrt(growth) * (hessian.norm_bound(gradient) + self.noise.gamma)
        q_max = growth * self.evaluation.brackets.q_max
        radius = optimum_radius(nu, gamma, decay * self.p_hi[active], q_max)

        # Far from the fit that says little, but the penalty alone still gives curvature.
        norm = np.linalg.norm(gradient[1:], axis=0) + self.noise.norm
        if alpha > 0 and problem.coordinates.has_intercept:
            base, slope = 1 / trial.mass, np.abs(gradient[0]) + self.noise.intercept
            gamma = np.sqrt(base * slope**2 + (norm + self.widest * slope) ** 2 / alpha)
            q = base + (self.row_norm[active] + self.widest) ** 2 / alpha
            q_max = base + 4 * self.widest**2 / alpha
            radius = np.fmin(radius, optimum_radius(nu, gamma, q, q_max))
        elif alpha > 0:
            radius = np.fmin(radius, product(self.row_norm[active], norm / alpha))
        return np.where(np.isnan(radius), np.inf, radius + self.noise.predictor)


def refit_rows(
    job: Job, evaluation: Evaluation, rows: Array, checkpoint: Checkpoint, phase: str
) -> Program[Refits]:
    """Refit without each of these sorted, distinct rows in turn."""
    done = Refits()
    for batch in batches(job, evaluation.problem, len(rows)):
        step = refit_batch(job, evaluation, rows[batch], phase)
        done += yield from checkpoint.remember(f"{phase}-{name_of(rows[batch])}", Refits, step)
    return done


def refit_batch(job: Job, evaluation: Evaluation, rows: Array, phase: str) -> Program[Refits]:
    hessian = evaluation.hessian
    problem = evaluation.problem.in_float64()  # the certificate needs every digit of the gradient
    own = values_of(job, evaluation, rows, phase)
    fetched = yield from scan(phase, partial(_fetch, problem.coordinates, rows))
    batch = Batch(evaluation, problem, own, blocks.stack(fetched["X"]), phase)
    certifier = _Certifier(
        evaluation,
        Noise.at(hessian, evaluation.fit.theta),
        own["p_hi"],
        1 + product(own["d2"], own["p_hi"]),
        np.linalg.norm(batch.x[1:], axis=0),
        1.01 * float(np.sqrt(fetched["widest"].value)),  # it may have been summed in float32
    )

    tolerance = TOLERANCE * problem.predictor_unit(hessian.curvature.loss)
    eta, radius = own["z"].copy(), np.full(len(rows), np.inf)
    for _ in range(job.max_iter):
        trial, taken, reached = yield from batch.step()
        active = batch.active
        found = certifier.radius(trial, active)
        better = (found < radius[active]) | (taken & np.isinf(radius[active]))
        eta[active[better]], radius[active[better]] = reached[better], found[better]
        # Where rounding keeps the certificate from closing, the steps die away instead.
        batch.keep((radius[active] > tolerance) & (trial.move > 1e-5 * tolerance))
        if not len(batch.active):
            break
    return Refits(rows, eta, radius)
