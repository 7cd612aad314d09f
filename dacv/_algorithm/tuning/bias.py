"""Choose between penalties by short refits, where the Newton step is biased.

The bias grows as the penalty falls, so it moves the curve's minimum. The same rows are refitted at
each contending penalty, which makes the error of a difference far less than that of either risk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.probes.effort import Effort
from dacv._algorithm.refits.audit import Audited
from dacv._algorithm.refits.refitter import Findings, refitter_for
from dacv._algorithm.refits.sample import FIRST_SIZE, Urn, examine_the_rest, total_error
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.race import REGRET
from dacv._engine.program import Program, together
from dacv._engine.sampling import Sample
from dacv._math.types import Array

_MOST_SIZE = 256
#: Errors of a difference that are allowed for.
_CAUTION = 2.0
#: The contender in the lead, and one on either side of it.
_MOST_HELD = 3

#: From a penalty and a side, 1 or -1, the next penalty on that side if there is one.
Neighbour = Callable[[float, int], float | None]


@dataclass
class _Contender:
    findings: Findings = field(default_factory=Findings)
    #: Each draw's exact term of the risk, less its estimate.
    errors: Array = field(default_factory=lambda: np.zeros(0))
    #: The corrected risk, and the standard error from sampling the refits.
    risk: float = np.inf
    spread: float = 0.0
    #: The most that stopping the refits early may have left in it.
    slack: float = 0.0


def may_be_biased(curve: Curve, evaluation: Evaluation) -> bool:
    """Least squares and folds are exact, and a jackknife that was asked for is left as it is."""
    job, risk = curve.job, evaluation.risk
    takes_steps = (
        job.approx == "ns" and curve.problem.family.nu > 0 and evaluation.validation.is_stepped
    )
    is_sound = curve.points[curve.best_lam].is_sound and 0 < risk.standard_error < np.inf
    return takes_steps and is_sound and len(curve.points) > 1 and not risk.is_certified


class Walk:
    """From the curve's lowest point, in the direction in which the bias has hidden a lower one."""

    def __init__(self, curve: Curve, neighbour: Neighbour) -> None:
        self._curve, self._neighbour = curve, neighbour
        self._held: dict[float, Evaluation] = {}
        self._contenders: dict[float, _Contender] = {}
        #: How far behind the best each penalty was when it was ruled out.
        self._ruled_out: dict[float, float] = {}
        self._sample: Sample
        self._unit = curve.points[curve.best_lam].risk.standard_error

    def run(self, audited: Audited | None) -> Program[bool]:
        """Whether the bias could change the choice, or is worth reporting for its size alone.

        An audit of the leader spares the first refits.
        """
        leader = self._curve.best_lam
        if audited:
            bias = audited.risk - self._curve.points[leader].risk.value
            if not self._could_matter(leader, bias, audited.sampling):
                return False
        urn = Urn.of((yield from self.whole(leader)), 0.0)
        if not audited:
            if not self._could_matter(leader, urn.likely_error, 0.0):
                return False
            self._sample = urn.draw(FIRST_SIZE)
            yield from self._measure([leader])
            found = self._contenders[leader]
            bias = found.risk - self._curve.points[leader].risk.value
            if not self._could_matter(leader, bias, found.spread):
                return abs(bias) > max(self._unit, _CAUTION * self.error)

        side, count = 1 if bias > 0 else -1, 2 * FIRST_SIZE
        waiting = [lam for lam in (leader, self._neighbour(leader, side)) if lam is not None]
        self._sample = urn.draw(count)
        while True:
            yield from self._measure(waiting)
            if (ahead := self._next(side)) is not None:
                waiting = [ahead]
            elif (rivals := self.rivals(REGRET)) and count < _MOST_SIZE:
                count, waiting = 2 * count, [self.best_lam, *rivals]
                self._rule_out_all_but(waiting)
                self._sample = urn.draw(count)
            else:
                return True

    @property
    def best_lam(self) -> float:
        return min(self._contenders, key=lambda lam: (self._contenders[lam].risk, -lam))

    @property
    def risks(self) -> dict[float, float]:
        """The corrected risk of every penalty that was measured."""
        best = self._contenders[self.best_lam].risk
        behind = {lam: best + gap for lam, gap in self._ruled_out.items()}
        return behind | {lam: each.risk for lam, each in self._contenders.items()}

    @property
    def error(self) -> float:
        """The standard error of the best corrected risk, with those of the solvers and sketch."""
        best, point = self._contenders[self.best_lam], self._curve.points[self.best_lam]
        return math.hypot(best.spread, best.slack / _CAUTION, point.error)

    def rivals(self, regret: float) -> list[float]:
        """The penalties that may be better than the best by so many standard errors."""
        best, found = self._contenders[self.best_lam], []
        for lam, other in self._contenders.items():
            if other is not best and np.isfinite(other.risk):
                error = total_error(self._sample, other.errors - best.errors)[1]
                if _CAUTION * error > other.risk - best.risk + regret * self._unit:
                    found.append(lam)
        return found

    def whole(self, lam: float) -> Program[Evaluation]:
        """With the usual accuracy, and with Newton steps alone, so that penalties are alike."""
        if lam in self._held:
            return self._held[lam]
        curve = self._curve
        if lam not in curve.points:
            yield from curve.add([lam], 1)
        evaluation = yield from curve.whole(lam)
        if len(evaluation.estimator.refits.rows):
            evaluation = evaluation.with_refits(Refits())
        evaluation = yield from Effort(is_final=False).refine(evaluation)
        curve.record(evaluation)
        latest = [*self._held.items(), (lam, evaluation)]
        self._held = dict(latest[-min(curve.width, _MOST_HELD) :])
        return evaluation

    def _could_matter(self, leader: float, bias: float, error: float) -> bool:
        """Whether the next penalty would be worth having if it had only half of this bias."""
        points = self._curve.points
        ahead = [lam for lam in points if (lam > leader) == (bias > 0) and lam != leader]
        gap = min((points[lam].height for lam in ahead), default=np.inf)
        gap -= points[leader].risk.value
        return bool(np.isfinite(bias) and (abs(bias) + error) / 2 > gap + REGRET * self._unit / 2)

    def _next(self, side: int) -> float | None:
        """The penalty beyond those that were measured, if the last of them is nearly the best."""
        risks = self.risks
        last = max(risks, key=lambda lam: side * lam)
        is_behind = risks[last] > risks[self.best_lam] + REGRET * self._unit
        if is_behind and last not in self.rivals(0.0):
            return None
        ahead = self._neighbour(last, side)
        if ahead in self._curve.points and side > 0:
            # A step that is too short only flatters a penalty.
            return ahead if self._curve.points[ahead].height < risks[self.best_lam] else None
        return ahead

    def _rule_out_all_but(self, lams: list[float]) -> None:
        best = self._contenders[self.best_lam].risk
        for lam in self._contenders.keys() - lams:
            self._ruled_out[lam] = self._contenders.pop(lam).risk - best

    def _measure(self, lams: list[float]) -> Program[None]:
        width = min(self._curve.width, _MOST_HELD)
        for first in range(0, len(lams), width):
            yield from together([self._correct(lam) for lam in lams[first : first + width]])

    def _correct(self, lam: float) -> Program[None]:
        sample, evaluation = self._sample, (yield from self.whole(lam))
        contender = self._contenders.setdefault(lam, _Contender())
        if not self._curve.points[lam].is_sound or not np.isfinite(evaluation.risk.value):
            return
        contender.findings += yield from examine_the_rest(
            evaluation, sample, contender.findings.rows, False, "bias"
        )
        refitter = refitter_for(evaluation)
        separate = (sample.stands_for > 1) & refitter.separates_errors
        contender.errors, slack = refitter.errors(contender.findings, separate)
        contender.slack = float(slack.max(axis=0) @ sample.stands_for)
        bias, contender.spread = total_error(sample, contender.errors)
        contender.risk = refitter.reference.risk.value + bias if np.isfinite(bias) else np.inf
