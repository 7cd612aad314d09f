"""From a path to the one penalty that is chosen, and the refits that check it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacv._algorithm.lasso.checks import Bias, Checker
from dacv._algorithm.lasso.path import Path
from dacv._algorithm.lasso.points import Outcome
from dacv._algorithm.refits.audit import Audited
from dacv._algorithm.tuning.race import REGRET
from dacv._engine.program import Program

#: The most penalties that are validated on every row, and that have their bias measured.
_MOST_CONTENDERS = 5


@dataclass(frozen=True)
class Chosen:
    """An outcome, with what refits found of it."""

    outcome: Outcome
    audited: Audited | None = None
    bias: Bias | None = None


def verify(
    checker: Checker, refit: int | str, audit: int | str, bias: Bias | None = None
) -> Program[Chosen]:
    """As the call asks. Nothing bounds a step, so without an audit any likely bias is measured."""
    if checker.outcome.job.holdout.n_refits:
        return Chosen(checker.outcome)
    if refit:
        yield from checker.replace_worst(refit)
    outcome = checker.outcome
    if not np.isfinite(outcome.risk.value):
        return Chosen(outcome)
    if audit:
        return Chosen(outcome, (yield from checker.audit(None if audit == "auto" else int(audit))))
    if bias is None or len(outcome.refits.rows):
        bias = ((yield from checker.likely_bias()) or [None])[0]
    return Chosen(outcome, None, bias)


def _leader(path: Path) -> Program[Outcome]:
    """A point that led through the luck of its sample gives way once it has all the rows."""
    outcome = yield from path.outcome(path.best_lam)
    for _ in range(_MOST_CONTENDERS - 1):
        point, rival = outcome.point, path.entries[path.best_lam].point
        if (
            not rival.height + rival.sampling_error
            < point.height - REGRET * rival.standard_error / 4
        ):
            break
        other = yield from path.outcome(path.best_lam)
        outcome = min(outcome, other, key=lambda each: path.entries[each.solution.lam].standing)
    return outcome


def choose(
    path: Path, checker_of: Callable[[Outcome], Checker], refit: int | str, audit: int | str
) -> Program[tuple[Chosen, dict[float, float]]]:
    """With the corrected risks, if the steps' bias could change the choice."""
    checker = checker_of((yield from _leader(path)))
    is_stepped, lam = not checker.outcome.job.holdout.n_refits, checker.outcome.solution.lam
    if not (found := (yield from checker.likely_bias()) if is_stepped else None):
        return (yield from verify(checker, refit, audit)), {}
    (bias, sample), unit = found, checker.outcome.risk.standard_error
    corrected, side = {lam: checker.outcome.risk.value + bias.value}, 1 if bias.value > 0 else -1
    # The bias grows as the penalty falls. The same rows are refitted at each contender.
    beyond = sorted(
        (other for other in path.entries if side * other > side * lam), reverse=side < 0
    )
    for other in beyond[: _MOST_CONTENDERS - 1]:
        gap = path.entries[other].point.height - path.entries[lam].point.height
        if not (path.entries[other].is_sound and abs(bias.value) / 2 > gap + REGRET * unit / 2):
            continue
        rival = checker_of((yield from path.outcome(other)))
        own = yield from rival.measure(sample)
        corrected[other] = rival.outcome.risk.value + own.value
        if corrected[other] < corrected[lam]:
            checker, bias, lam = rival, own, other
    return (yield from verify(checker, refit, audit, bias)), corrected if len(corrected) > 1 else {}
