"""The same validation of a model with only the intercept and the offset. It never reads X."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._engine.tables import Table
from dacv._engine.tasks import over_runs
from dacv._math.bounds import product
from dacv._math.families import Family, Multinomial
from dacv._math.intercepts import Balance, Intercepts, Means, Shares
from dacv._math.outputs import per_row
from dacv._math.totals import Maximum, Moments
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import Draws

#: What is left of a sum when all its terms are taken out again.
_ROUNDING = 1e-13
_WIDEST_RADIUS = 64.0


def null_risk(job: Job, problem: Problem) -> float | None:
    """None if it is infinite, as when some training set has only one of two classes."""
    holdout, family, guess = job.holdout, problem.family, problem.null_model()[0]
    table = holdout.grouping.responses if holdout.grouping else job.responses
    sets = _Sets(family, holdout.draws, holdout.n_refits, holdout.is_forward)
    if not problem.coordinates.has_intercept:
        totals = _reduce(table, problem.width, partial(sets.losses, np.asarray(guess)[None]))
    elif _is_constant(problem.y) and _is_constant(problem.offset):
        return 0.0  # and not rounding, of which the model would seem to explain some share
    elif family.has_classes:
        totals = _validate(table, sets, Shares(cast(Multinomial, family), problem.n_rows))
    elif not family.nu:
        totals = _validate(table, sets, Means(np.asarray(guess)))
    elif _is_constant(problem.offset):
        totals = _validate(table, sets, Balance(family, float(guess), problem.offset.mean))
    elif family.pulls_are_exponential:
        totals = _validate(table, sets, Balance(family, float(guess), None))
    else:
        totals = _interpolated(table, sets, Balance(family, float(guess), None))
    risk = totals["loss"] / totals["weight"]
    return risk if np.isfinite(risk) else None


def _is_constant(values: Moments) -> bool:
    return bool(np.all(values.scatter <= values.weight * np.square(1e-15 * values.mean)))


@dataclass(frozen=True)
class _Sets:
    """The training sets: one for each refit, and for any other row all but itself or its group."""

    family: Family
    draws: Draws
    n_refits: int
    is_forward: bool

    def block_sums(self, model: Intercepts, rows: Columns) -> Totals:
        """Over rows that are in the same refits' training sets."""
        terms, count = model.terms(rows), self.n_refits + 1
        if not self.n_refits:
            return {"sums": terms.sum(axis=1, keepdims=True)}
        blocks, n = rows["since"] if self.is_forward else rows["fold"] % count, terms.shape[1]
        members = sp.csc_array((np.ones(n), blocks, np.arange(n + 1)), (count, n))
        return {"sums": (members @ terms.T).T}

    def training_sums(self, blocks: Array) -> Array:
        """For each refit; and last, where a fold of -1 finds them, those of all the rows."""
        if self.is_forward:
            return np.cumsum(blocks, axis=1)
        total = blocks.sum(axis=1, keepdims=True)
        return np.hstack([total - blocks[:, :-1], total])

    def score(self, model: Intercepts, training: Array, rows: Columns) -> Totals:
        is_alone = rows["fold"] < 0 if self.n_refits else np.True_
        sums = training[:, rows["fold"]] if self.n_refits else training
        if not self.is_forward:
            if is_alone.any():
                sums = sums - is_alone * self.draws.shared(rows, model.terms(rows))
            if not model.is_signed:
                sums = np.where(sums > _ROUNDING * training[:, -1:], sums, 0.0)
        return self.losses(model.solve(sums), rows)

    def losses(self, intercepts: Array, rows: Columns) -> Totals:
        weight = rows["weight"] * (rows["fold"] >= 0) if self.is_forward else rows["weight"]
        z = intercepts + per_row(rows["offset"], intercepts)
        totals: Totals = {
            "loss": float(product(weight, self.family.loss(z, rows["y"])).sum()),
            "weight": float(weight.sum()),
        }
        if intercepts.shape == weight.shape:
            used = intercepts[weight > 0]
            totals["ends"] = Maximum([end.max(initial=-np.inf) for end in (-used, used)])
        return totals


def _in_runs(width: int, function: Callable[[Columns], Totals], part: Columns) -> Totals:
    """Wide terms need short runs."""
    return over_runs(function, part, {"terms": np.broadcast_to(0, (len(part["row"]), width))})


def _reduce(table: Table, width: int, function: Callable[[Columns], Totals]) -> Totals:
    return table.reduce("null model", partial(_in_runs, width, function))


def _sums(table: Table, sets: _Sets, model: Intercepts) -> Array:
    return sets.training_sums(_reduce(table, model.width, partial(sets.block_sums, model))["sums"])


def _validate(table: Table, sets: _Sets, model: Intercepts) -> Totals:
    return _reduce(table, model.width, partial(sets.score, model, _sums(table, sets, model)))


def _interpolated(table: Table, sets: _Sets, model: Balance) -> Totals:
    """Around the intercept of all the rows, as far as that of any training set lies from it."""
    slope, last = 1.0, None
    for _ in range(20):  # secant steps, whose error only widens the radius
        excess = float(model.solve(_sums(table, sets, model)[:, -1:])[0]) - model.guess
        if not 1e-6 < abs(excess) < np.inf:
            break
        if last is not None:
            slope = float(np.clip(slope * (last - excess) / last, 0.1, 2))
        model, last = replace(model, guess=model.guess + excess / slope), excess

    while True:
        totals = _validate(table, sets, model)
        reach = float(np.max(np.add(totals["ends"].value, [model.guess, -model.guess])))
        if not np.isfinite(reach) or reach < 0.999 * model.radius:
            return totals
        if model.radius > _WIDEST_RADIUS:
            return totals | {"loss": np.inf}
        model = replace(model, radius=3 * reach + 1e-6)
