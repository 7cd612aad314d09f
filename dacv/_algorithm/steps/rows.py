"""The step that leaves out one row, which is its slope d1 times its quadratic form p."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dacv._algorithm.hessians.base import Hessian, RowForms, RowHessian
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.probes.calibrate import ROUGH_PROBING, Probes
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.probes.rows import RowProbes
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.base import InSample, Steps
from dacv._algorithm.steps.brackets import Bracket, Brackets
from dacv._algorithm.steps.estimates import Estimator, leverage_totals
from dacv._algorithm.steps.stepper import Stepper
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import PER_ROW, Band, Program, scan
from dacv._math.bounds import Certificate, loo_interval, product, put_back
from dacv._math.families import Gaussian
from dacv._math.types import Array, Block, Columns, Totals


@dataclass(frozen=True)
class RowEstimator(Estimator):
    """Its estimates bring each row's leverage with them."""

    def with_p(self, rows: Columns) -> Columns:
        """Consecutive rows' brackets and responses, with their slopes and the estimate `p`."""
        rows = self.stepper.with_slopes(rows)
        return rows | {"p": self.calibration.estimate(self.stepper, rows)}

    def totals(self, columns: Columns) -> Totals:
        return super().totals(columns) | leverage_totals(columns)

    def greatest_k(self, members: Columns) -> Array:
        """Of least squares, whose d2 is the weight."""
        return 1 + product(members["weight"], members["p_hi"])

    def _estimate(self, rows: Columns) -> Columns:
        own = self.with_p(rows)
        d1, d2 = own["d1"], own["d2"]
        if self.family.outputs:
            d1 = weighted_derivatives(self.family, rows["z"], rows["y"], rows["weight"])[0]
        # With the rows along the last axis, what they share over their responses broadcasts.
        z, d1, p = rows["z"].T, d1.T, own["p"].T
        lower, upper = loo_interval(
            self.stepper.family,
            self.certificate,
            z=z,
            y=rows["y"].T,
            d1=d1,
            d2=d2,
            p_lo=rows["p_lo"].T,
            p_hi=rows["p_hi"].T,
            p_ridge=rows["p_ridge"] if self.certificate.has_ridge else np.full(len(d2), np.inf),
        )
        eta = z + product(d1, self.stepper.form(own, p))
        leverage = np.atleast_2d(product(d2, put_back(p, d2))).mean(axis=0)
        return self._with_refits(rows, eta.T, lower.T, upper.T) | {"leverage": leverage}


def _one_by_one(forms: RowForms, X: Block, band: Band, d1: Array, d2: Array) -> Columns:
    return forms(X, d2)


@dataclass(frozen=True)
class RowSteps(Steps):
    """For a model in which each row has one d2, whatever its number of responses."""

    name = "calibration"

    def measure(self, hessian: RowHessian, fit: Fit) -> Program[Brackets]:
        kernel = Bracket.of(hessian, fit.theta, partial(_one_by_one, hessian.row_forms()))
        totals = yield from scan("estimates", kernel, keeps_rows=True)
        return Brackets.of(totals, totals[PER_ROW], totals[PER_ROW], self.job.responses)

    def probes(self, hessian: SketchedHessian, brackets: Brackets, fit: Fit) -> Probes:
        return RowProbes(self.job, hessian, brackets, self._stepper(hessian))

    def estimator(
        self, hessian: Hessian, certificate: Certificate, calibration: Calibration
    ) -> RowEstimator:
        family = hessian.problem.family
        return RowEstimator(family, self._stepper(hessian), certificate, calibration)

    def in_sample(
        self, hessian: Hessian, brackets: Brackets, fit: Fit, checkpoint: Checkpoint
    ) -> Program[InSample]:
        brackets = replace(brackets, steps=brackets.rows, responses=self.job.responses)
        estimator = yield from self.calibrated(
            hessian, brackets, fit, checkpoint, ROUGH_PROBING, Calibration()
        )
        columns = brackets.rows.map("bounds", estimator, self.job.responses)
        return InSample(columns, columns.reduce("bounds", leverage_totals)["leverage"])

    def _stepper(self, hessian: Hessian) -> Stepper:
        problem, route = hessian.problem, self.job.route
        # A pass for groups brackets the rows as any sketch does, whatever the route.
        knows_p = route.knows_p and not (route.is_sketched and self.job.holdout.grouping)
        # Responses share p, so they act as one.
        family = Gaussian() if problem.family.outputs else problem.family
        return Stepper.of(problem, family=family, approx=self.job.approx, knows_p=knows_p)
