"""Estimate the exact leave-one-out risk by refitting a sample of rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtrit

from dacv._algorithm.estimates import Estimator, Refits, locate
from dacv._algorithm.evaluate import Evaluation
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate
from dacv._math.metrics import LOSS, optimism
from dacv._math.totals import Top
from dacv._math.types import Array, Columns, Totals


@dataclass(frozen=True)
class Sample:
    """Rows to refit. A row may be drawn more than once."""

    #: `row`, `y`, `sample_weight`, `loss`, and `chance`: zero for a row taken for certain.
    draws: Columns

    @property
    def rows(self) -> Array:
        return np.unique(self.draws["row"])


def _candidates(
    estimator: Estimator, taken: Array, columns: Columns, responses: Columns
) -> Columns:
    rows = responses["row"]
    eligible = responses["weight"] > 0
    eligible[locate(np.append(estimator.refits.rows, taken), rows)[1]] = False
    score = np.where(eligible, optimism(estimator.family, columns), 0.0)
    kept = {name: columns[name] for name in ("y", "sample_weight", "loss")}
    move = np.abs(columns["eta_loo"] - columns["eta"])
    return kept | {"row": rows, "eligible": eligible, "score": score, "suspicion": score * move}


def _suspects(estimator: Estimator, most: int, *part: Columns) -> Totals:
    found = _candidates(estimator, np.zeros(0, int), *part)
    keys = np.where(found["eligible"], found["suspicion"], -np.inf)
    return {"top": Top.of(most, keys, found["row"], **found)}


def _tally(estimator: Estimator, taken: Array, *part: Columns) -> Totals:
    found = _candidates(estimator, taken, *part)
    return {"parts": [(int(found["eligible"].sum()), float(found["score"].sum()))]}


def _draw(
    estimator: Estimator,
    taken: Array,
    per_row: float,
    per_score: float,
    columns: Columns,
    responses: Columns,
    positions: Array,
) -> Totals:
    found = _candidates(estimator, taken, columns, responses)
    chance = found["eligible"] * per_row + found["score"] * per_score
    running = np.cumsum(chance)
    at = np.searchsorted(running, np.clip(positions, 1e-300, running[-1]))
    return {"draws": [{name: values[at] for name, values in (found | {"chance": chance}).items()}]}


def draw_sample(evaluation: Evaluation, responses: Table, size: int, seed: int) -> Sample:
    """A quarter of the rows for certain, and the rest by chance.

    A Newton step's error is about its correction to the loss times its length, and a few rows hold
    most of it. Taking those for certain removes the tail that a small sample would miss. For the
    others, half of the chance is uniform and half follows the correction.
    """
    estimator, columns = evaluation.estimator, evaluation.columns
    top = columns.reduce("audit", partial(_suspects, estimator, size + 1), responses)["top"]
    is_census = len(top.rows) <= size
    taken = top.rows if is_census else top.rows[: size // 4]
    certain = {name: values[: len(taken)] for name, values in top.fields.items()}
    certain["chance"] = np.zeros(len(taken))
    if is_census:
        return Sample(certain)

    parts = np.array(columns.reduce("audit", partial(_tally, estimator, taken), responses)["parts"])
    count, score = parts.sum(axis=0)
    rates = (0.5 / count, 0.5 / score) if score > 0 else (1 / count, 0.0)
    edges = np.append(0, np.cumsum(parts @ rates))
    points = np.random.default_rng([seed, 1]).random(size - len(taken)) * edges[-1]
    part_of = np.searchsorted(edges, points, "right") - 1
    positions = [points[part_of == part] - edges[part] for part in range(len(parts))]
    draw = partial(_draw, estimator, taken, *rates)
    drawn = columns.reduce("audit", draw, responses, Table.of(columns.backend, positions))
    return Sample(concatenate([certain, *drawn["draws"]]))


def corrected_risk(
    evaluation: Evaluation, sample: Sample, refits: Refits
) -> tuple[float, tuple[float, float]]:
    """The risk corrected by the refits, and a 95% interval for the exact risk."""
    problem, risk, draws = evaluation.problem, evaluation.risk, sample.draws
    at = np.searchsorted(refits.rows, draws["row"])
    eta, radius, random = refits.eta[at], refits.radius[at], draws["chance"] > 0
    # Each draw's share of the estimate of the total correction.
    factor = draws["sample_weight"] / problem.total_weight
    factor[random] /= draws["chance"][random] * random.sum()
    exact = problem.family.loss(eta, draws["y"])
    terms = factor * (exact - draws["loss"])
    certified = draws | {"eta_lower": eta - radius, "eta_upper": eta + radius}
    least, greatest = LOSS.over_interval(problem.family, certified)

    below, above = _margins(terms[random] * random.sum())
    centre = risk.value + terms.sum()
    low = np.clip(centre - below - factor @ (exact - least), *risk.bounds)
    high = np.clip(centre + above + factor @ (greatest - exact), *risk.bounds)
    if not np.isfinite(centre) or np.isnan(low + high):
        return risk.value, risk.bounds
    return float(np.clip(centre, low, high)), (float(low), float(high))


def _margins(values: Array) -> tuple[float, float]:
    """Student's interval about the mean, lengthened for skewness.

    The errors of a Newton step have one long tail, on which the plain interval covers too seldom.
    The lengthening is the first term of the Cornish-Fisher expansion of the studentised mean.
    A sample that missed the tail looks symmetric, so a skewness of 1 is allowed for either way.
    """
    count = len(values)
    if count < 2:
        return (np.inf, np.inf) if count else (0.0, 0.0)
    spread = values.std(ddof=1)
    if spread == 0:
        return 0.0, 0.0
    quantile = float(stdtrit(count - 1, 0.975))
    skewness = np.mean(((values - values.mean()) / spread) ** 3)
    per_skewness = (2 * quantile**2 + 1) / (6 * np.sqrt(count))
    below, above = quantile + per_skewness * np.maximum([-skewness, skewness], 1)
    return below * spread / np.sqrt(count), above * spread / np.sqrt(count)
