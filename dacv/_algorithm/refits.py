"""Exact leave-one-out fits, many to a pass, each stopped by a certificate."""

from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from dacv._algorithm.brackets import Noise
from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.coordinates import Coordinates
from dacv._algorithm.descent import HISTORY, Descent, Trial
from dacv._algorithm.estimates import Estimator, Refits, locate
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.preconditioner import Preconditioner
from dacv._algorithm.problem import weighted_derivatives
from dacv._engine.plan import Plan
from dacv._engine.program import Band, Program, scan
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate
from dacv._math import blocks
from dacv._math.bounds import optimum_radius, product
from dacv._math.families import Family
from dacv._math.linalg import column_dots
from dacv._math.metrics import LOSS, optimism
from dacv._math.totals import Maximum, Top
from dacv._math.types import Array, Columns, Totals

#: The certified error of a refitted predictor, in `Problem.predictor_unit`s.
TOLERANCE = 2e-7


def batch_size(plan: Plan, n_columns: int) -> int:
    """How many refits can share a pass."""
    task = 8 * (12 * n_columns + 24 * plan.band_rows)
    driver = 8 * n_columns * (4 * HISTORY + 24)
    return max(1, int(min(plan.operand_memory / task, plan.resources.driver_memory / driver, 256)))


def _pick(estimator: Estimator, rows: Array, brackets: Columns, responses: Columns) -> Totals:
    at = locate(rows, responses["row"])[1]
    columns = brackets | responses | {"p": estimator.p(brackets, responses["row"])}
    return {"picked": [{name: values[at] for name, values in columns.items()}]}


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
    evaluation: Evaluation,
    responses: Table,
    rows: Array,
    *,
    batch: int,
    max_iter: int,
    checkpoint: Checkpoint,
    phase: str,
) -> Program[Refits]:
    """Refit without each of these sorted, distinct rows in turn."""
    done = Refits()
    if (saved := checkpoint.load(phase)) and np.array_equal(
        saved["rows"], rows[: len(saved["rows"])]
    ):
        done = Refits(**saved)
    for first in range(len(done.rows), len(rows), batch):
        chosen = rows[first : first + batch]
        eta, radius = yield from _refit_batch(evaluation, responses, chosen, max_iter, phase)
        done = Refits(
            np.append(done.rows, chosen), np.append(done.eta, eta), np.append(done.radius, radius)
        )
        checkpoint.save(phase, asdict(done))
    return done


def _refit_batch(
    evaluation: Evaluation, responses: Table, rows: Array, max_iter: int, phase: str
) -> Program[tuple[Array, Array]]:
    hessian, theta = evaluation.hessian, evaluation.fit.theta
    problem = evaluation.problem.in_float64()  # the certificate needs every digit of the gradient
    pick = partial(_pick, evaluation.estimator, rows)
    own = concatenate(evaluation.brackets.table.reduce(phase, pick, responses)["picked"])
    fetched = yield from scan(phase, partial(_fetch, problem.coordinates, rows))
    x = problem.coordinates.rows_as_columns(blocks.stack(fetched["X"]))
    d1, d2 = weighted_derivatives(problem.family, own["z"], own["y"], own["weight"])
    certifier = _Certifier(
        evaluation,
        Noise.at(hessian, theta),
        own["p_hi"],
        1 + product(d2, own["p_hi"]),
        np.linalg.norm(x[1:], axis=0),
        1.01 * float(np.sqrt(fetched["widest"].value)),  # it may have been summed in float32
    )

    # Take each row out of the preconditioner by Sherman and Morrison's formula. An approximate
    # inverse can put a leverage above 1, so the row's estimated leverage is the limit.
    shared = Preconditioner(evaluation.problem, hessian.curvature)
    solved = shared(x)
    most = np.minimum(1 + d2 * own["p"], 10 * (1 + d2 * own.get("head", own["p"])))
    change = d2 / np.maximum(1 - d2 * column_dots(x, solved), 1 / most)

    def precondition(active: Array, vectors: Array) -> Array:
        which = np.tile(active, vectors.shape[1] // len(active))
        amounts = change[which] * column_dots(solved[:, which], vectors)
        return np.asarray(shared(vectors) + amounts * solved[:, which])

    tolerance = TOLERANCE * problem.predictor_unit(hessian.curvature.loss)
    active = np.arange(len(rows))
    descent = Descent.at(
        np.tile(theta[:, None], len(rows)), hessian.curvature.gradient[:, None] - d1 * x
    )
    eta, radius = own["z"].copy(), np.full(len(rows), np.inf)
    for _ in range(max_iter):
        step = descent.direction(partial(precondition, active)) * descent.damping
        reached = column_dots(x[:, active], descent.theta + step) + own["offset"][active]
        trial = yield from descent.attempt(problem, step, phase, rows[active], theta)
        taken = descent.advance(trial, problem.family.nu)
        found = certifier.radius(trial, active)
        better = (found < radius[active]) | (taken & np.isinf(radius[active]))
        eta[active[better]], radius[active[better]] = reached[better], found[better]

        # Where rounding keeps the certificate from closing, the steps die away instead.
        going = (radius[active] > tolerance) & (trial.move > 1e-5 * tolerance)
        if not going.all():
            active, descent = active[going], descent.only(going)
        if not len(active):
            break
    return eta, radius


def with_refits(evaluation: Evaluation, refits: Refits, responses: Table) -> Evaluation:
    """The evaluation with these rows' estimates replaced, and its risk summed again."""
    estimator = replace(evaluation.estimator, refits=refits)
    return Evaluation.of(
        evaluation.fit, evaluation.hessian, evaluation.brackets, estimator, responses
    )


def _rank_rows(family: Family, count: int, columns: Columns, responses: Columns) -> Totals:
    weight = responses["weight"]
    least, greatest = LOSS.over_interval(family, columns)
    width = np.minimum(weight * (greatest - least), 1e300)
    # Among rows with no bound at all, those whose estimates move most come first.
    keys = np.log1p(width) + np.where(width < 1e300, 0, np.log1p(optimism(family, columns)))
    keys = np.where(weight > 0, np.nan_to_num(keys, nan=1e4), -np.inf)
    return {"top": Top.of(count, keys, responses["row"])}


def least_certain_rows(evaluation: Evaluation, responses: Table, count: int) -> Array:
    """The rows that widen the risk's bounds most, in row order."""
    rank = partial(_rank_rows, evaluation.problem.family, count)
    return np.sort(evaluation.columns.reduce("refit", rank, responses)["top"].rows)
