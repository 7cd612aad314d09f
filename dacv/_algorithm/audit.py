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
    estimator: Estimator, taken: Array, brackets: Columns, responses: Columns
) -> Columns:
    columns, rows = estimator(brackets, responses), responses["row"]
    eligible = responses["weight"] > 0
    eligible[locate(np.append(estimator.refits.rows, taken), rows)[1]] = False
    score = np.where(eligible, optimism(estimator.family, columns), 0.0)
    kept = {name: columns[name] for name in ("y", "sample_weight", "loss")}
    return kept | {"row": rows, "eligible": eligible, "score": score}


def _tally(estimator: Estimator, taken: Array, most: int, *part: Columns) -> Totals:
    found = _candidates(estimator, taken, *part)
    keys = np.where(found.pop("eligible"), found["score"], -np.inf)
    return {
        "parts": [(int(np.isfinite(keys).sum()), float(found["score"].sum()))],
        "top": Top.of(most, keys, found["row"], **found),
    }


def _draw(
    estimator: Estimator,
    taken: Array,
    per_row: float,
    per_score: float,
    brackets: Columns,
    responses: Columns,
    positions: Array,
) -> Totals:
    found = _candidates(estimator, taken, brackets, responses)
    chance = found.pop("eligible") * per_row + found["score"] * per_score
    running = np.cumsum(chance)
    at = np.searchsorted(running, np.clip(positions, 1e-300, running[-1]))
    return {"draws": [{name: values[at] for name, values in (found | {"chance": chance}).items()}]}


def draw_sample(evaluation: Evaluation, responses: Table, size: int, seed: int) -> Sample:
    """Half of each row's chance is uniform, and half follows the correction it was given."""
    estimator, brackets, nothing = evaluation.estimator, evaluation.brackets.table, np.zeros(0, int)
    totals = brackets.reduce("audit", partial(_tally, estimator, nothing, size), responses)
    count, score = np.sum(totals["parts"], axis=0)
    top = totals["top"]

    # A row that would be drawn more than once on average is taken for certain, which spares both
    # repeats and their variance. Half of the sample is always left to chance.
    certain = len(top.rows) if count <= size else 0
    while count > size and certain < size // 2:
        share = top.keys[certain] / max(score - top.keys[:certain].sum(), 1e-300)
        if (size - certain) * share / 2 < 1:
            break
        certain += 1
    sure = {name: values[:certain] for name, values in top.fields.items()}
    pieces = [sure | {"chance": np.zeros(certain)}]
    if certain < count:
        taken = top.rows[:certain]
        parts = np.array(
            brackets.reduce("audit", partial(_tally, estimator, taken, 0), responses)["parts"]
        )
        count, score = parts.sum(axis=0)
        rates = (0.5 / count, 0.5 / score) if score > 0 else (1 / count, 0.0)
        edges = np.append(0, np.cumsum(parts @ rates))
        points = np.random.default_rng([seed, 1]).random(size - certain) * edges[-1]
        part_of = np.searchsorted(edges, points, "right") - 1
        positions = Table.of(
            brackets.backend, [points[part_of == i] - edges[i] for i in range(len(parts))]
        )
        draw = partial(_draw, estimator, taken, *rates)
        pieces += brackets.reduce("audit", draw, responses, positions)["draws"]
    return Sample(concatenate(pieces))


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
    """Student's interval about the mean, lengthened on the side to which the values are skewed.

    The errors of a Newton step have one long tail, on which the plain interval covers too seldom.
    The lengthening is the first term of the Cornish-Fisher expansion of the studentised mean.
    """
    count = len(values)
    if count < 2:
        return (np.inf, np.inf) if count else (0.0, 0.0)
    spread = values.std(ddof=1)
    if spread == 0:
        return 0.0, 0.0
    quantile = float(stdtrit(count - 1, 0.975))
    skewness = np.mean(((values - values.mean()) / spread) ** 3)
    shift = skewness * (2 * quantile**2 + 1) / (6 * np.sqrt(count))
    error = spread / np.sqrt(count)
    return error * (quantile + max(-shift, 0)), error * (quantile + max(shift, 0))
