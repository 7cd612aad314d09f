"""From a measured curve to the one penalty that is chosen, and its evaluation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.probes.effort import Effort
from dacv._algorithm.refits.audit import Audited
from dacv._algorithm.tuning.bias import Walk, may_be_biased
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.race import Race
from dacv._algorithm.tuning.search import next_third
from dacv._engine.program import Program

#: The refits and the audit that the winner alone is given.
Finish = Callable[[Evaluation], Program[tuple[Evaluation, Audited | None]]]


@dataclass(frozen=True)
class Choice:
    """The winner, and the doubts that remain."""

    evaluation: Evaluation
    audited: Audited | None
    #: The penalties that the error from sketching, or from sampling refits, cannot rule out.
    rivals: list[float]
    #: If the Newton step's bias was measured: the corrected risks, and the error of the best.
    corrected_risks: dict[float, float] = field(default_factory=dict)
    correction_error: float | None = None


def choose(curve: Curve, finish: Finish, may_add: bool) -> Program[Choice]:
    """`may_add` allows penalties between those that the curve has."""
    race = Race(curve, finish)
    evaluation, audited = yield from race.run()
    choice, leader = Choice(evaluation, audited, race.unsettled()), curve.best_lam
    if not may_be_biased(curve, evaluation):
        return choice
    point, walk = curve.points[leader], Walk(curve, partial(_neighbour, curve, may_add))
    is_biased = yield from walk.run(audited)
    if not is_biased or walk.best_lam == leader:
        curve.points[leader] = point  # with any refits, which the walk did without
    else:
        evaluation = yield from walk.whole(walk.best_lam)
        evaluation = yield from Effort().refine(evaluation)
        evaluation, audited = yield from finish(evaluation)
        curve.record(evaluation)
    if not is_biased:
        return choice
    return Choice(evaluation, audited, walk.rivals(1.0), walk.risks, walk.error)


def _neighbour(curve: Curve, may_add: bool, lam: float, side: int) -> float | None:
    beyond = [other for other in curve.points if side * other > side * lam]
    if not beyond:
        return None
    return next_third(lam, side) if may_add else min(beyond, key=lambda other: side * other)
