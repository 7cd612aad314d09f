"""Which rows to replace by exact refits. A group goes by its first row."""

from functools import partial

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.steps.estimates import Estimator
from dacv._math.bounds import product
from dacv._math.linalg import HUGE
from dacv._math.metrics import LOSS, optimism
from dacv._math.totals import Top
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import match

#: Refits share their passes, so this many take about the passes of one fit, whatever the route.
_LEAST_BUDGET, _MOST_BUDGET = 32, 256
#: Of the standard error. Refits move the estimate and its error a little.
_MARGIN = 0.8


def _gaps(estimator: Estimator, rows: Columns) -> Array:
    """How far below and above its estimate the weighted loss of each row, or group, may be."""
    least, greatest = LOSS.over_interval(estimator.family, rows)
    gaps = product(rows["weight"], np.array([rows["loss"] - least, greatest - rows["loss"]]))
    return estimator.stepper.draws.pooled(rows, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf))


def _rank(estimator: Estimator, count: int, rows: Columns) -> Totals:
    below, above = _gaps(estimator, rows)
    width, rise = (
        np.clip(below + above, 0, HUGE),
        estimator.stepper.draws.pooled(rows, optimism(estimator.family, rows)),
    )
    # Among rows with no bound at all, those whose estimates move most come first.
    keys = np.log1p(width) + np.where(width < HUGE, 0, np.log1p(np.fmin(rise, HUGE)))
    keys = np.where(estimator.stepper.draws.pooled(rows, rows["weight"]) > 0, keys, -np.inf)
    return {"top": Top.of(count, keys, rows["row"], below=below, above=above, rise=rise)}


def _least_certain(evaluation: Evaluation, count: int) -> Top:
    rank = partial(_rank, evaluation.estimator, count)
    top: Top = evaluation.columns.reduce_rows("refit", rank, evaluation.responses)["top"]
    return top


def least_certain_rows(evaluation: Evaluation, count: int) -> Array:
    """The rows that widen the risk's bounds most, in row order."""
    return np.sort(_least_certain(evaluation, count).rows)


def _gaps_of_the_rest(estimator: Estimator, taken: Array, rows: Columns) -> Totals:
    gaps = _gaps(estimator, rows)
    gaps[:, match(taken, rows["row"])[1]] = 0.0
    return {"gaps": gaps.sum(axis=1)}


def rows_worth_refitting(evaluation: Evaluation) -> Array:
    """The fewest whose refits would certify the risk, if about a fit's work is enough for that.

    Otherwise, only those rows whose own steps, which nothing vouches for, are most of the risk.
    """
    risk, problem = evaluation.risk, evaluation.problem
    if risk.is_certified:
        return np.zeros(0, int)
    # A fit builds its preconditioner about four times, and a refit takes about eight steps.
    builds = 4 * evaluation.job.route.build_cost(evaluation.hessian.curvature)
    top = _least_certain(evaluation, int(np.clip(2 * builds, _LEAST_BUDGET, _MOST_BUDGET)))
    tally = partial(_gaps_of_the_rest, evaluation.estimator, np.sort(top.rows))
    rest = evaluation.columns.reduce_rows("refit", tally, evaluation.responses)["gaps"]
    gaps = np.array([top.fields["below"], top.fields["above"]])
    # What is left after refitting the first row, the first two, and so on.
    later = np.cumsum(np.hstack([rest[:, None], gaps[:, :0:-1]]), axis=1)[:, ::-1]
    enough = later.max(axis=0) / problem.total_weight <= _MARGIN * risk.standard_error
    wild = ~(top.fields["rise"] < problem.total_weight * risk.value / 2)
    if not enough.any() or not np.isfinite(risk.value):
        return np.sort(top.rows[wild])
    wild[: np.argmax(enough) + 1] = True
    return np.sort(top.rows[wild])
