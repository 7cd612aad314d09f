"""The gradient of the risk of every Newton step, in two passes. See docs/method.md."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.gradients.slope import Slope, predictors, pulled, scored, stepped_weight
from dacv._algorithm.hessians.base import FactoredForms, RowForms
from dacv._algorithm.hessians.levels import LevelHessian
from dacv._algorithm.job import Job
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._engine.program import Band, Program, scan
from dacv._math.block_steps import GroupForms, stacks
from dacv._math.bordered import Forms, Pattern
from dacv._math.families import Family
from dacv._math.linalg import outer_entries
from dacv._math.totals import Maximum
from dacv._math.types import Array, Block, Totals


@dataclass(frozen=True)
class _AtTheFit:
    family: Family
    precision: Precision
    predictor: Linear


@dataclass(frozen=True)
class _RowSteps(_AtTheFit):
    pattern: Pattern
    forms: RowForms

    def __call__(self, band: Band) -> Totals:
        X, family, weight = self.precision.prepared(band.X), self.family, band.weight
        z = predictors(self.predictor, X, band)
        d1, d2 = weighted_derivatives(family, z, band.y, weight)
        p = np.where(weight > 0, self.forms(X, d2)["p"], 0.0)
        k, eta = 1 + d2 * p, z + d1 * p
        e = weighted_derivatives(family, eta, band.y, weight)[0]
        return {
            **scored(family, eta, band, weight),
            **pulled(X, e * (k + weight * family.third(z, band.y) * d1 * p**2)),
            **self.pattern.sums(X, np.abs(e * d1) * k**2),
            "k": Maximum(k.max()),
        }


@dataclass(frozen=True)
class _GroupSteps(_AtTheFit):
    pattern: Pattern
    forms: FactoredForms
    rank: int

    def __call__(self, band: Band) -> Totals:
        assert band.lead is not None
        X, family, weight = self.precision.prepared(band.X), self.family, stepped_weight(band)
        z = predictors(self.predictor, X, band)
        d1, d2 = weighted_derivatives(family, z, band.y, weight)
        (step, e, back), k = np.zeros((3, len(z))), 1.0
        for at in stacks(band.lead, self.rank):
            U = self.forms.factored(X[at.ravel()], d2[at])[1].reshape(*at.shape, -1)
            form = GroupForms(U, np.sqrt(d2[at])[..., None] * U)
            step[at] = form.times(d1[at])
            e[at] = weighted_derivatives(family, z[at] + step[at], band.y[at], weight[at])[0]
            back[at], k = form.times(e[at]), max(k, form.k.max())
        rho, sigma = d1 + d2 * step, e + d2 * back
        # A product of two different sums is a difference of two squares.
        plus, minus = (self._squares(X, band.lead, (rho + side * sigma) / 2) for side in (1, -1))
        return {
            **scored(family, z + step, band, weight),
            **pulled(X, sigma + weight * family.third(z, band.y) * step * back),
            **{name: plus[name] - minus[name] for name in plus},
            "k": Maximum(k),
        }

    def _squares(self, X: Block, lead: Array, amounts: Array) -> Totals:
        starts = np.append(np.flatnonzero(lead), len(lead))
        members = sp.csr_array((amounts, np.arange(len(lead)), starts))
        return self.pattern.sums(members @ X, np.ones(len(starts) - 1), members.sum(axis=1))


@dataclass(frozen=True)
class _Reweighing(_AtTheFit):
    """What the steps gain as a move of the fit changes the rows' curvatures."""

    forms: Forms

    def __call__(self, band: Band) -> Totals:
        X = self.precision.prepared(band.X)
        d3 = band.weight * self.family.third(predictors(self.predictor, X, band), band.y)
        return pulled(X, np.where(band.weight > 0, d3 * self.forms(X), 0.0))


def slope_of_steps(job: Job, hessian: LevelHessian, theta: Array, whole: bool) -> Program[Slope]:
    problem, inverse, by_group = hessian.problem, hessian.inverse, bool(job.holdout.grouping)
    coordinates, pattern = problem.coordinates, inverse.pattern
    shared = problem.family, coordinates.precision, coordinates.predictors(theta[:, None])
    kernel = (
        _GroupSteps(*shared, pattern, hessian.factored_forms(), 2 * hessian.rank)
        if by_group
        else _RowSteps(*shared, pattern, hessian.row_forms())
    )
    totals = yield from scan("gradient", kernel, by_group=by_group)
    M = inverse.sandwich(pattern.matrix(totals))
    pull = coordinates.pull_back(totals["back"], totals["sums"])
    if problem.family.nu:
        more = yield from scan("gradient", _Reweighing(*shared, pattern.forms(inverse.for_x(M))))
        pull -= coordinates.pull_back(more["back"], more["sums"])
    noise = inverse.entries(M, whole)
    fall = noise + outer_entries(inverse(pull)[1:], theta[1:, None], whole)
    return Slope(totals["loss"], totals["weight"], fall, noise, float(totals["k"].value))
