"""Estimate the exact leave-one-out risk by refitting a sample of rows, or of groups."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from dacv._algorithm.effort import Effort
from dacv._algorithm.estimates import Estimator
from dacv._algorithm.evaluate import Evaluation, Evaluator
from dacv._algorithm.fit import NEAR_OPTIMUM, Start, fit_model
from dacv._algorithm.preconditioner import typical_error
from dacv._algorithm.probes.solver import block_size
from dacv._algorithm.refits.batch import batches, name_of
from dacv._algorithm.refits.refitter import Refitter
from dacv._algorithm.refits.sampled import Findings
from dacv._algorithm.sampling import Sample, draw_rows
from dacv._engine.program import Program
from dacv._math.metrics import optimism
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import match, pooled
from dacv._math.verdicts import is_biased, is_within_error

#: By a row's likely error, which for a Newton step is its optimism times its length; by its
#: optimism; and uniform.
_MIXTURE = np.array([0.73, 0.25, 0.02])
#: In place of 1.96, because the errors are skewed.
_MULTIPLIER = 2.4
#: Of the standard error: what each solver may leave in the audited risk.
_SOLVER_SHARE = 0.05
#: Of the standard error: the least error from sketching that an audit asks for.
_LEAST_AIM = 0.06
_FIRST_SIZE, _MOST_SIZE = 16, 512
#: On so few entries of X, rows cost next to nothing: more are refitted, and exactly.
_SMALL_ENTRIES = 1e6
_OTHER_STREAM = 2**40  # the audit's draw must be independent of the probes'


@dataclass(frozen=True)
class Audited:
    """The risk corrected by the refits, and a 95% interval for the exact risk."""

    risk: float
    interval: tuple[float, float]
    findings: Findings
    #: The standard error that more rows would lower.
    sampling: float
    is_exact: bool


def audit(
    refitter: Refitter, evaluator: Evaluator, evaluation: Evaluation, size: int | None
) -> Program[tuple[Evaluation, Audited]]:
    """Of `size` rows, refitted exactly; or else of as many as will settle the verdict.

    If it is the sketch's error that leaves the verdict open, the evaluation is refined.
    """
    problem, curvature = evaluation.problem, evaluation.hessian.curvature
    fit_error = typical_error(problem, curvature)
    if fit_error <= NEAR_OPTIMUM * problem.predictor_unit(curvature.loss):
        return (yield from _sample(refitter, evaluator, evaluation, size, fit_error))
    # Far from the optimum, no estimate says which rows are in error. The exact risk does not depend
    # on the fit, so the audit starts from a better one.
    job, checkpoint = evaluator.job, evaluator.checkpoint.within("optimum")
    fit = yield from fit_model(
        job, problem, Start(problem, evaluation.fit.theta, curvature), checkpoint
    )
    evaluator = type(evaluator)(job, fit, checkpoint)
    better = (yield from Effort(evaluator).evaluate()).with_refits(job, evaluation.estimator.refits)
    fit_error = typical_error(better.problem, better.hessian.curvature)
    return evaluation, (yield from _sample(refitter, evaluator, better, size, fit_error))[1]


def _sample(
    refitter: Refitter,
    evaluator: Evaluator,
    evaluation: Evaluation,
    size: int | None,
    fit_error: float,
) -> Program[tuple[Evaluation, Audited]]:
    job, problem = evaluator.job, evaluation.problem
    is_small = min(job.route.size.entries, problem.n_rows * problem.n_columns) < _SMALL_ENTRIES
    count, exactly = size or _FIRST_SIZE * (1 + is_small), is_small or size is not None
    # Every draw follows the first estimates, so that each sample holds the last.
    tables = [refitter.reference(evaluation).columns, evaluation.responses]
    chance = _Chances(evaluation.estimator, fit_error)
    sums = tables[0].reduce_rows("audit", chance.tally, evaluation.responses)["sums"]
    chance = replace(chance, rates=np.where(sums > 0, _MIXTURE / sums, 0.0))
    findings = Findings()
    while True:
        sample = draw_rows("audit", tables, chance, count, job.seed + _OTHER_STREAM)
        findings += yield from _examine_the_rest(
            refitter, evaluator, evaluation, sample, findings.rows, exactly
        )
        audited = _correct(refitter, evaluation, sample, findings, exactly)
        if size or not (room := _room_for_error(evaluation, audited)):
            return evaluation, audited
        sketch_error = evaluation.sketch_error if refitter.separates_errors else 0.0
        if sketch_error > 0.7 * room and audited.sampling < 2 * sketch_error:
            aim = max(0.6 * room / evaluation.risk.standard_error, _LEAST_AIM)
            refits, sharper = evaluation.estimator.refits, Effort(evaluator, aim, is_final=False)
            if step := sharper.next_step(evaluation):
                evaluation = (yield from step(evaluation)).with_refits(job, refits)
                continue
        spare = room**2 - sketch_error**2
        if (
            count >= _MOST_SIZE
            or not audited.sampling
            or (spare <= 0 and audited.sampling < sketch_error)
        ):
            return evaluation, audited
        growth = np.clip(
            1.2 * audited.sampling**2 / max(spare, 1e-300), 1.5, 4 if count < 64 else 2
        )
        count = min(16 * int(np.ceil(count * growth / 16)), _MOST_SIZE)


def _examine_the_rest(
    refitter: Refitter,
    evaluator: Evaluator,
    evaluation: Evaluation,
    sample: Sample,
    done: Array,
    exactly: bool,
) -> Program[Findings]:
    job, findings, count = evaluator.job, Findings(), len(sample.rows)
    new = np.flatnonzero(~np.isin(sample.rows, done))
    # A verdict that needs many rows is a close one, which the solvers must not decide.
    share = _SOLVER_SHARE * (1.0 if count <= 2 * _FIRST_SIZE else 0.4)
    for batch in batches(
        job,
        evaluation.problem,
        len(new),
        block_size(job.route.size) if job.route.is_sketched else 256,
    ):
        rows, stands_for = sample.rows[new[batch]], sample.stands_for[new[batch]]
        allowance = share * evaluation.risk.standard_error * len(rows) / count
        step = refitter.examine(evaluation, rows, stands_for, allowance, exactly)
        findings += yield from evaluator.checkpoint.remember(
            f"audit-{name_of(rows)}", Findings, step
        )
    return findings


@dataclass(frozen=True)
class _Chances:
    estimator: Estimator
    #: How far a typical predictor is from the optimum.
    fit_error: float
    rates: Array | None = None

    def parts(self, rows: Columns) -> Array:
        family, eta, eligible = self.estimator.family, rows["eta_loo"], rows["weight"] > 0
        eligible[match(self.estimator.refits.rows, rows["row"])[1]] = False
        rise = optimism(family, rows)
        shifted = [family.loss(eta + side * self.fit_error, rows["y"]) for side in (-1, 1)]
        likely_error = family.nu * rise * family.move(eta - rows["eta"])
        likely_error += rows["weight"] * np.abs(np.maximum(*shifted) - rows["loss"])
        parts = np.fmin([likely_error, rise, np.ones(len(rise))], 1e300)
        return pooled(rows, np.where(eligible, parts, 0.0))

    def tally(self, rows: Columns) -> Totals:
        return {"sums": self.parts(rows).sum(axis=1)}

    def __call__(self, rows: Columns) -> Array:
        assert self.rates is not None
        return np.asarray(self.rates @ self.parts(rows))


def _correct(
    refitter: Refitter, evaluation: Evaluation, sample: Sample, findings: Findings, is_exact: bool
) -> Audited:
    evaluation = refitter.reference(evaluation)
    risk, stands_for, random = evaluation.risk, sample.stands_for, sample.stands_for > 1
    if not len(sample.rows):  # every row has been refitted already
        return Audited(risk.value, risk.bounds, findings, 0.0, is_exact)
    # The probes have measured the sketch's error already. Against the step with the row's true p,
    # a refit shows only the step's own. An estimate that no probe has corrected needs the whole.
    separate = random & refitter.separates_errors
    errors, slack = refitter.errors(evaluation, findings, separate)
    chances = sample.columns["chance"]
    rest = sample.all_chances - chances[~random].sum()
    correction, spread = _total(errors[random], chances[random], stands_for[random], rest)
    if random.any():
        spread = max(spread, refitter.least_spread(evaluation, len(sample.rows)))
    centre = risk.value + errors[~random].sum() + correction
    half_width = _MULTIPLIER * np.hypot(spread, evaluation.sketch_error if separate.any() else 0.0)
    below, above = half_width + slack @ stands_for
    lower, upper = np.clip([centre - below, centre + above], *risk.bounds)
    if not np.isfinite(centre) or np.isnan(lower + upper):
        return Audited(risk.value, risk.bounds, findings, 0.0, is_exact)
    interval = float(lower), float(upper)
    return Audited(float(np.clip(centre, *interval)), interval, findings, spread, is_exact)


def _total(
    errors: Array, chances: Array, stands_for: Array, all_chances: float
) -> tuple[float, float]:
    """From the rows that were drawn at random, the error of all that were not certain.

    With its standard error, which is lengthened for a small sample as Student's is.
    """
    count = len(errors)
    if count < 2:
        return 0.0, np.inf if count else 0.0
    ratio, weights = stands_for @ errors / (stands_for @ chances), stands_for * (stands_for - 1)
    # A sample that has missed the long tail looks uniform, so part of the mean counts as spread.
    variance = weights @ ((errors - ratio * chances) ** 2 + (ratio * chances / 2) ** 2)
    spread = np.sqrt(variance * count / (count - 1)) * stdtrit(count - 1, 0.975) / 1.96
    return float(ratio * all_chances), float(spread)


def _room_for_error(evaluation: Evaluation, audited: Audited) -> float:
    """The standard error with which the audit would likely settle its verdict; 0 if it has."""
    value, error, interval = evaluation.risk.value, evaluation.risk.standard_error, audited.interval
    if is_within_error(value, error, interval) or is_biased(value, error, audited.risk, interval):
        return 0.0
    gap = abs(audited.risk - value)
    return float(np.nan_to_num(max(error - gap, gap - error / 2, error / 4) * 0.85 / _MULTIPLIER))
