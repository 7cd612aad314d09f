"""Folds, blocks of the future and large groups: refitted exactly, and scored where they lie."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._algorithm.budget import MOST_REFITS_AT_ONCE
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature, measure_training_sets
from dacv._algorithm.job import Job
from dacv._algorithm.model.split import Split
from dacv._algorithm.refits.certificate import Radius, TrainingSets
from dacv._algorithm.refits.sets import EXACTLY, Aim, Refitted, Sequel, radii, refit_without
from dacv._algorithm.refits.solve import batches
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.estimates import leverage_totals, risk_totals
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.exchange import by_key
from dacv._engine.program import Program
from dacv._engine.tables import Table
from dacv._engine.tasks import cut
from dacv._math import units
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.outputs import over_outputs, per_row
from dacv._math.types import Columns, Totals
from dacv._math.units import GROUPS, ROWS, with_leads

#: The error that is estimated on a sketch; and the one that is proved, times the root of the rows.
_SKETCHED_ERROR, _PROOF = 1e-6, 0.2


def _affords_own_hessians(job: Job, fit: Fit, count: int) -> int:
    """How many training sets can have one at a time; 0 if that would not pay."""
    route, most = job.route, job.budget.own_hessians()
    is_apart = route.has_classes and route.is_sketched
    if not fit.problem.alpha or (route.size.free and not is_apart):  # nothing else proves a bound
        return max(most, 1)
    return most if job.budget.wants_own_hessians(count, job.holdout.is_forward) else 0


def refit_split(
    job: Job,
    fit: Fit,
    split: Split,
    aim: Aim,
    checkpoint: Checkpoint,
    phase: str,
    then: Sequel | None = None,
) -> Program[Refitted]:
    """For sets of any size, of which nothing is known beforehand."""
    route, problem, theta, count = job.route, fit.problem, fit.theta, len(split.ids)
    own, basis = _affords_own_hessians(job, fit, count), None
    if route.is_sketched:
        earlier = fit.curvature or (yield from route.build(problem, theta, None))
        basis = None if earlier.basis is None else problem.penalty.basis(earlier.product)
    whole: list[Curvature] = []

    def training_sets(batch: slice) -> Program[TrainingSets]:
        some = split.only(batch)
        if own:
            curvatures = yield from measure_training_sets(problem, theta, basis, phase, some)
            return TrainingSets.own(route, problem, theta, curvatures)
        if not whole:
            whole.append((yield from measure_curvature(problem, theta, basis, phase)))
        return TrainingSets(
            [route.factor(problem, whole[0])], theta, np.full(len(some.ids), np.inf)
        )

    runs = batches(job, problem, count, own or MOST_REFITS_AT_ONCE)
    return (
        yield from refit_without(job, fit, split, runs, training_sets, aim, checkpoint, phase, then)
    )


def refit_folds(
    job: Job, fit: Fit, split: Split | None, checkpoint: Checkpoint
) -> Program[Refitted | None]:
    """As finely as a fit, and with a proof that leaves the risk well within its standard error."""
    if split is None:
        return None
    estimated = _SKETCHED_ERROR if job.route.is_sketched else EXACTLY.estimated
    aim = Aim(estimated, _PROOF / np.sqrt(fit.problem.n_rows))
    return (yield from refit_split(job, fit, split, aim, checkpoint.within("folds"), "folds"))


def _columns(family: Family, split: Split, radius: Radius, rows: Columns) -> Columns:
    eta, error = rows["eta"], per_row(radii(split, radius, rows), rows["eta"])
    ends = {"eta_lower": eta - error, "eta_upper": eta + error}
    loss = np.where(np.isnan(over_outputs(eta)), np.nan, family.loss(eta, rows["y"]))
    return {"eta_loo": eta, **ends, "loss": loss}


def _totals(family: Family, rows: Columns) -> Totals:
    # The first block of time has no loss, but the model is fitted to it all the same.
    return risk_totals(family, ROWS, cut(rows, ~np.isnan(rows["loss"]))) | leverage_totals(rows)


def _sums_by_unit(columns: Columns, responses: Columns) -> Columns:
    scored = ~np.isnan(columns["loss"])
    unit, at = np.unique(responses["unit"][scored], return_inverse=True)
    weight = responses["weight"][scored]
    total = np.bincount(at, product(weight, columns["loss"][scored]), len(unit))
    return {"unit": unit, "total": total, "weight": np.bincount(at, weight, len(unit))}


def _average(rows: Columns) -> Totals:
    rows = with_leads("unit", rows)
    return {
        "loss": units.average_of_sums(*(GROUPS.sums(rows, rows[k]) for k in ("total", "weight")))
    }


def totals_by_row(job: Job, family: Family, estimates: Table, in_sample: Table) -> Totals:
    """Of the rows that have a loss, from tables in the order of X."""
    totals = in_sample.reduce_rows("bounds", partial(_totals, family), estimates)
    if job.holdout.has_units:
        met = by_key(estimates.map("bounds", _sums_by_unit, job.responses), ("unit",))
        totals |= met.reduce("bounds", _average)
    return totals


@dataclass(frozen=True)
class Scored:
    """The refitted rows' columns of a result, which are NaN for other rows, and their totals."""

    columns: Table
    totals: Totals
    converged: bool
    #: The most that any of their predictors can be from the exact one, in `Refitted.unit`s.
    radius: float

    @classmethod
    def of(cls, job: Job, family: Family, refitted: Refitted, in_sample: Table) -> "Scored":
        make = partial(_columns, family, refitted.split, refitted.radius)
        columns = refitted.table.map_rows("bounds", make, job.responses)
        totals = totals_by_row(job, family, columns, in_sample)
        radius = float(refitted.radius.greatest.max() / refitted.unit)
        return cls(columns, totals, bool(refitted.converged.all()), radius)
