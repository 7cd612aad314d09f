"""Estimate the exact leave-one-out risk by refitting a sample of rows, or of groups."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.evaluate import evaluate
from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.probes.effort import Effort
from dacv._algorithm.refits.refitter import Findings, Refitter, refitter_for
from dacv._algorithm.refits.sample import FIRST_SIZE, MULTIPLIER, Urn, examine_the_rest, total_error
from dacv._algorithm.solvers.fit import NEAR_OPTIMUM, Start, fit_model
from dacv._algorithm.steps.estimates import Risk
from dacv._engine.program import Program
from dacv._engine.sampling import Sample
from dacv._math.linalg import TINY
from dacv._math.verdicts import is_biased, is_within_error

#: Of the standard error: the least error from sketching that an audit asks for.
_LEAST_AIM = 0.06
_MOST_SIZE = 512
#: On so few entries of X, rows cost next to nothing: more are refitted, and exactly.
_SMALL_ENTRIES = 1e6
#: Of the room for error: a sketch that takes over the first share is refined to the second.
_SKETCH_TAKES, _SKETCH_GETS = 0.7, 0.6
#: The room is understated and the rows that it needs overstated, so that one more round will do.
_ROOM_MARGIN, _SIZE_MARGIN = 0.85, 1.2


@dataclass(frozen=True)
class Audited:
    """The risk corrected by the refits, and a 95% interval for the exact risk."""

    risk: float
    interval: tuple[float, float]
    findings: Findings
    #: The standard error that more rows would lower.
    sampling: float
    is_exact: bool


def audit(evaluation: Evaluation, size: int | None) -> Program[tuple[Evaluation, Audited]]:
    """Of `size` rows, refitted exactly; or else of as many as will settle the verdict.

    If it is the sketch's error that leaves the verdict open, the evaluation is refined.
    """
    if evaluation.fit_error <= NEAR_OPTIMUM:
        return (yield from _sample(evaluation, size))
    # Far from the optimum, no estimate says which rows are in error. The exact risk does not depend
    # on the fit, so the audit starts from a better one.
    job, problem, checkpoint = (
        evaluation.job,
        evaluation.problem,
        evaluation.checkpoint.within("optimum"),
    )
    start = Start(problem, evaluation.fit.theta, evaluation.hessian.curvature)
    fit = yield from fit_model(job, problem, start, checkpoint)
    better = yield from Effort().refine((yield from evaluate(job, fit, checkpoint)))
    return evaluation, (yield from _sample(better.with_refits(evaluation.estimator.refits), size))[
        1
    ]


def _sample(evaluation: Evaluation, size: int | None) -> Program[tuple[Evaluation, Audited]]:
    job, problem = evaluation.job, evaluation.problem
    is_small = min(job.route.size.entries, problem.n_rows * problem.n_columns) < _SMALL_ENTRIES
    count, exactly = size or FIRST_SIZE * (1 + is_small), is_small or size is not None
    urn, findings = Urn.of(evaluation, evaluation.fit_error * evaluation.unit), Findings()
    while True:
        sample = urn.draw(count)
        findings += yield from examine_the_rest(evaluation, sample, findings.rows, exactly)
        refitter = refitter_for(evaluation)
        audited = _correct(refitter, sample, findings, exactly)
        if size or not (room := room_for_error(evaluation.risk, audited)):
            return evaluation, audited
        sketch_error = evaluation.sketch_error if refitter.separates_errors else 0.0
        if sketch_error > _SKETCH_TAKES * room and audited.sampling < 2 * sketch_error:
            aim = max(_SKETCH_GETS * room / evaluation.risk.standard_error, _LEAST_AIM)
            refits, sharper = evaluation.estimator.refits, Effort(aim, is_final=False)
            if step := sharper.next_step(evaluation):
                evaluation = (yield from step(evaluation)).with_refits(refits)
                continue
        spare = room**2 - sketch_error**2
        if (
            count >= _MOST_SIZE
            or not audited.sampling
            or (spare <= 0 and audited.sampling < sketch_error)
        ):
            return evaluation, audited
        growth = np.clip(
            _SIZE_MARGIN * audited.sampling**2 / max(spare, TINY), 1.5, 4 if count < 64 else 2
        )
        count = min(FIRST_SIZE * int(np.ceil(count * growth / FIRST_SIZE)), _MOST_SIZE)


def _correct(refitter: Refitter, sample: Sample, findings: Findings, is_exact: bool) -> Audited:
    evaluation = refitter.reference
    risk, stands_for, random = evaluation.risk, sample.stands_for, sample.stands_for > 1
    if not len(sample.rows):  # every row has been refitted already
        return Audited(risk.value, risk.bounds, findings, 0.0, is_exact)
    # The probes have measured the sketch's error already. Against the step with the row's true p,
    # a refit shows only the step's own. An estimate that no probe has corrected needs the whole.
    separate = random & refitter.separates_errors
    errors, slack = refitter.errors(findings, separate)
    correction, spread = total_error(sample, errors)
    if random.any():
        spread = max(spread, refitter.least_spread(len(sample.rows)))
    centre = risk.value + correction
    half_width = MULTIPLIER * np.hypot(spread, evaluation.sketch_error if separate.any() else 0.0)
    below, above = half_width + slack @ stands_for
    lower, upper = np.clip([centre - below, centre + above], *risk.bounds)
    if not np.isfinite(centre) or np.isnan(lower + upper):
        return Audited(risk.value, risk.bounds, findings, 0.0, is_exact)
    interval = float(lower), float(upper)
    return Audited(float(np.clip(centre, *interval)), interval, findings, spread, is_exact)


def room_for_error(risk: Risk, audited: Audited) -> float:
    """The standard error with which the audit would likely settle its verdict; 0 if it has."""
    value, error, interval = risk.value, risk.standard_error, audited.interval
    if is_within_error(value, error, interval) or is_biased(value, error, audited.risk, interval):
        return 0.0
    gap = abs(audited.risk - value)
    return float(
        np.nan_to_num(max(error - gap, gap - error / 2, error / 4) * _ROOM_MARGIN / MULTIPLIER)
    )
