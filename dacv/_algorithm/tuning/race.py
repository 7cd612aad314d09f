"""Refine the contenders of a curve until the choice between them is settled."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.probes.calibrate import SKETCH_ERROR_SHARE
from dacv._algorithm.probes.effort import Effort
from dacv._algorithm.tuning.curve import Curve
from dacv._engine.program import Program, together

#: Of the standard error: the most that choosing the wrong penalty may cost.
REGRET = 0.2
#: Errors of a difference that are allowed for.
_CAUTION = 2.5

T = TypeVar("T")
#: A round aims at this share of the error that would just settle a rival, but at no less than
#: the second share of its present error.
_MARGIN, _MOST_SHRINKAGE = 0.9, 0.4
#: Of the leader's error: a rival with more than the first is refined, to no less than the second.
_ROUGHER, _AS_FINE = 0.8, 0.7


class Race(Generic[T]):
    """The winner is the lowest point of the curve, and its evaluation is that point."""

    def __init__(
        self, curve: Curve, finish: Callable[[Evaluation], Program[tuple[Evaluation, T]]]
    ) -> None:
        """`finish` is what is done to the winner alone. It may move its risk."""
        self._curve, self._finish = curve, finish
        #: Points that no more effort would improve.
        self._exhausted: set[float] = set()
        self._finished: dict[float, tuple[Evaluation, T]] = {}

    def run(self) -> Program[tuple[Evaluation, T]]:
        curve = self._curve
        while True:
            best = curve.best_lam
            if aims := self._aims(best):
                lams = list(aims)[: curve.width]
                yield from together([self._refine(lam, aims[lam]) for lam in lams])
            elif best in self._finished:
                return self._finished[best]
            else:
                yield from self._complete(best)

    def unsettled(self) -> list[float]:
        """The penalties that may be better than the best by more than is allowed."""
        best = self._curve.best_lam
        return [lam for lam in sorted(self._curve.points) if self._excess(best, lam) > 1]

    def _excess(self, best: float, lam: float) -> float:
        """The error of the difference between two points, over the most that would settle it."""
        leader, rival = self._curve.points[best], self._curve.points[lam]
        gap = rival.risk.value - leader.risk.value
        if lam == best or not rival.is_sound or not np.isfinite(gap):
            return 0.0
        error = rival.calibration.error_of_difference(leader.calibration)
        room = max(gap, 0) + REGRET * leader.risk.standard_error
        return float(np.nan_to_num(np.divide(_CAUTION * error, room), posinf=1e6))

    def _aims(self, best: float) -> dict[float, float]:
        """The error, in the leader's standard errors, to which each contender should be refined."""
        points = self._curve.points
        leader, error = points[best], points[best].risk.standard_error
        if not 0 < error < np.inf:
            return {}
        # The leader must reach the usual accuracy in any case.
        aims = {best: SKETCH_ERROR_SHARE * error}
        own = min(leader.error, aims[best])
        for lam in self.unsettled():
            shrinkage = max(_MARGIN / self._excess(best, lam), _MOST_SHRINKAGE)
            if points[lam].error > _ROUGHER * own and lam not in self._exhausted:
                aims[lam] = max(shrinkage * min(points[lam].error, 10 * error), _AS_FINE * own)
            elif leader.error <= SKETCH_ERROR_SHARE * error:
                aims[best] = min(aims[best], shrinkage * own)
        done = self._exhausted | self._finished.keys()
        return {
            lam: aim for lam, aim in aims.items() if lam not in done and points[lam].error > aim
        }

    def _refine(self, lam: float, error: float) -> Program[None]:
        """One step towards this error in the risk."""
        evaluation = yield from self._curve.whole(lam)
        if evaluation.sketch_error > error:
            aim = error / evaluation.risk.standard_error
            step = Effort(aim, is_final=False).next_step(evaluation) if aim > 0 else None
            if step:
                evaluation = yield from step(evaluation)
            else:
                self._exhausted.add(lam)
        self._curve.record(evaluation)

    def _complete(self, lam: float) -> Program[None]:
        evaluation = yield from self._curve.whole(lam)
        evaluation = yield from Effort().refine(evaluation)
        self._curve.record(evaluation)
        if self._curve.best_lam == lam and not self._aims(lam):
            self._finished[lam] = yield from self._finish(evaluation)
            self._curve.record(self._finished[lam][0])
