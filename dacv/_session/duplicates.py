"""The warning that copies among the rows make the risk too low."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import bdtrc

from dacv._algorithm.evaluation import Validated
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.repeats import Repeats
from dacv._algorithm.model.survey import Survey
from dacv._engine.program import locate
from dacv._engine.tasks import concatenate, cut
from dacv._errors import DacvWarning
from dacv._math.families import Family
from dacv._math.hashing import row_hashes
from dacv._math.outputs import over_outputs
from dacv._math.types import Array, Columns, Totals

#: Copies matter from this many standard errors of the risk.
_MATTERS = 0.5
#: Equal rows share what the model has missed, so even by chance they agree more than others do.
#: The odds of agreeing must be this many times the others', and surely above the second figure.
_ODDS, _SURE_ODDS, _LEVEL = 10.0, 2.0, 1e-3
_NEIGHBOURS = 8
#: Below this chance of agreeing, the response is as good as continuous.
_CONTINUOUS = 0.01
#: A step divides by one less a sum of leverages. A sketch knows that only roughly.
_LEAST_REMAINDER, _LEAST_SKETCHED_REMAINDER = 1e-12, 0.1
_ENOUGH_ROWS = 30


@dataclass(frozen=True)
class Copies:
    """Rows that equal another in X, the offset and y, and are not left out with it."""

    #: Of all rows, those that removing the copies would remove.
    share: float
    #: How far the risk would rise if each set of copies were left out together.
    hidden: float


def check_duplicates(found: Survey, evaluation: Validated, job: Job) -> DacvWarning | None:
    copies = find_copies(found, evaluation, job)
    if copies is None or not copies.hidden > _MATTERS * evaluation.risk.standard_error:
        return None
    return DacvWarning(
        f"About {100 * copies.share:.2g}% of the rows are exact copies of other rows, in X and y. "
        "A row that is left out is then predicted from its copy, so the risk is too low, and so "
        "is a lam tuned on it. Remove the copies, merge them into one row with sample_weight, or "
        "give them one label in groups=."
    )


def find_copies(found: Survey, evaluation: Validated, job: Job) -> Copies | None:
    """None unless equal rows agree in y more often than chance explains."""
    repeats = found.repeats
    if job.holdout.is_forward:  # what recurs later will recur in use too
        return None
    if not ((np.diff(repeats.cell) == 0) & (np.diff(repeats.unit) != 0)).any():
        return None
    family, rows = evaluation.problem.family, _sampled_rows(repeats, evaluation, job)
    cell, y = rows["cell"], row_hashes(rows["y"]) if rows["y"].ndim > 1 else rows["y"]
    floor = _LEAST_SKETCHED_REMAINDER if job.route.is_sketched else _LEAST_REMAINDER
    predictor = _likeliest(family, rows) if family.outputs else _without(family, rows, cell, floor)
    pairs, agreeing, chance = _agreement(rows | {"y": y}, predictor)
    if not _is_beyond_chance(pairs, agreeing, chance):
        return None

    copied, ones = _labels(cell, y), np.ones(len(y))
    size, left_out = _sums(rows, ones, copied), _sums(rows, ones, _labels(copied, rows["unit"]))
    share = np.average(1 - left_out / size, weights=rows["stands_for"])
    if found.chance_repeats > share / 2 and chance > _CONTINUOUS:
        return None

    weight, loss = (
        rows["stands_for"] * rows["sample_weight"],
        family.loss(rows["eta_loo"], rows["y"]),
    )
    alone = size == left_out
    is_rough = job.route.is_sketched and not job.holdout.has_units
    if family.outputs and alone.sum() < _ENOUGH_ROWS:  # nothing shows what they hide
        return Copies(float(share), np.inf)
    if family.outputs or (is_rough and alone.sum() >= _ENOUGH_ROWS):
        # A row with one copy in the fit is predicted as well as a training row without any.
        optimism = loss - family.loss(rows["eta"], rows["y"])
        usual, most = (np.average(v[alone], weights=weight[alone]) for v in (optimism, loss))
        rise = np.minimum((size / left_out - 1) * usual, most)
    else:
        rise = family.loss(_without(family, rows, copied, floor), y) - loss
    return Copies(float(share), float(np.average(rise, weights=weight)))


def _pick(wanted: Array, rows: Columns) -> Totals:
    at = locate(wanted, rows["row"])[1]
    names = ("row", "y", "sample_weight", "eta", "eta_loo", "leverage")
    return {"rows": [{name: rows[name][at] for name in names}]}


def _sampled_rows(repeats: Repeats, evaluation: Validated, job: Job) -> Columns:
    """In the sample's order, with their results. Rows that have no estimate are dropped."""
    pick = partial(_pick, np.sort(repeats.row))
    rows = concatenate(evaluation.by_row().reduce_rows("collect", pick, job.responses)["rows"])
    order = np.argsort(rows["row"])
    rows = cut(rows, order[np.searchsorted(rows["row"], repeats.row, sorter=order)])
    cell = _labels(repeats.cell)
    size, kept = np.bincount(cell, repeats.count)[cell], np.bincount(cell)[cell]
    rows |= {
        "cell": cell,
        "unit": repeats.unit,
        "stands_for": size / kept,
        "others": (size - 1) / np.maximum(kept - 1, 1),
    }
    return cut(rows, np.isfinite(over_outputs(rows["eta_loo"])))


def _labels(*keys: Array) -> Array:
    """Small integers that are equal where all the keys are."""
    labels = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        index = np.unique(key, return_inverse=True)[1]
        labels = np.unique(labels * len(key) + index, return_inverse=True)[1]
    return labels


def _sums(rows: Columns, values: Array, labels: Array) -> Array:
    """For each row, the sum over its label, with the rows of its cell that were not kept."""
    return np.asarray(values + rows["others"] * (np.bincount(labels, values)[labels] - values))


def _without(family: Family, rows: Columns, labels: Array, floor: float) -> Array:
    """Each row's predictor if all the equal rows with its label were left out too."""
    d1, d2 = weighted_derivatives(family, rows["eta"], rows["y"], rows["sample_weight"])
    leverage = np.nan_to_num(rows["leverage"])
    q = np.divide(leverage, d2, out=np.zeros(len(d2)), where=d2 > 0)

    def move(sets: Array) -> Array:  # equal rows change the Hessian by rank one
        remainder = np.maximum(1 - _sums(rows, leverage, sets), floor)
        return np.asarray(_sums(rows, d1, sets) * q / remainder)

    return np.asarray(rows["eta_loo"] + move(labels) - move(_labels(labels, rows["unit"])))


def _likeliest(family: Family, rows: Columns) -> Array:
    """A number that is close for rows with several outputs if their predictions are alike."""
    mean = family.mean(rows["eta_loo"])
    return np.asarray(mean.argmax(axis=1) + mean.max(axis=1) if family.has_classes else mean[:, 0])


def _agreement(rows: Columns, predictor: Array) -> tuple[int, int, float]:
    """Pairs of equal rows, one to a cell; how many agree in y; and the chance that one would.

    The chance is that of agreeing with rows of other cells that have nearly the same predictor,
    which holds for any family, and however badly the model is calibrated.
    """
    y, unit = rows["y"], rows["unit"]
    _, first, cell = np.unique(rows["cell"], return_index=True, return_inverse=True)
    apart = np.flatnonzero(unit != unit[first][cell])
    paired, at = np.unique(cell[apart], return_index=True)
    own = y[first[paired]]

    order = np.argsort(predictor[first], kind="stable")
    steps = np.arange(1, _NEIGHBOURS + 1)
    near = np.argsort(order)[paired, None] + np.append(-steps, steps)
    exists = (near >= 0) & (near < len(order))
    matches = exists & (y[first[order]].take(near, mode="clip") == own[:, None])
    chance = (matches.sum() + 0.5) / (exists.sum() + 1)
    return len(paired), int((y[apart[at]] == own).sum()), float(chance)


def _is_beyond_chance(pairs: int, agreeing: int, chance: float) -> bool:
    def at_odds(factor: float) -> float:
        return factor * chance / (factor * chance + 1 - chance)

    is_sure = agreeing > 0 and bdtrc(agreeing - 1, pairs, at_odds(_SURE_ODDS)) < _LEVEL
    return bool(is_sure and agreeing >= pairs * at_odds(_ODDS))
