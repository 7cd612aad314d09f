"""How much work a sketch deserves, and whether to spend it on probes or on rank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from dacv._algorithm.evaluate import with_more_probes, with_more_rank
from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._algorithm.probes.calibrate import (
    FIRST_PROBING,
    ROUGH_PROBING,
    SKETCH_ERROR_SHARE,
    Probing,
)
from dacv._engine.program import Program
from dacv._math.linalg import TINY

_MOST_PROBES = 1024
#: The rank that is worth trying for the sake of tight bounds alone.
_CERTIFYING_RANK = 128
#: A solve of so many steps calls for a higher rank, which speeds it up.
_SLOW_SOLVE = 30
#: Of the error that is allowed, the share that sampling may take from the solver.
_SAMPLING_SHARE = 0.85

Step = Callable[[Evaluation], Program[Evaluation]]
#: The probes grow in whole blocks, by at least this factor.
_BLOCK, _LEAST_GROWTH = 32, 1.25


def is_accurate(evaluation: Evaluation, aim: float = SKETCH_ERROR_SHARE) -> bool:
    error = evaluation.sketch_error
    return error == 0 or error <= aim * evaluation.risk.standard_error < np.inf


@dataclass(frozen=True)
class Effort:
    """Aims at an error from sketching of `aim` standard errors."""

    aim: float = SKETCH_ERROR_SHARE
    #: Whether this is a result that will be shown, with its bounds.
    is_final: bool = True

    def refine(self, evaluation: Evaluation) -> Program[Evaluation]:
        while step := self.next_step(evaluation):
            evaluation = yield from step(evaluation)
        return evaluation

    def next_step(self, evaluation: Evaluation) -> Step | None:
        hessian, calibration = evaluation.hessian, evaluation.calibration
        if not (evaluation.job.route.is_sketched and evaluation.validation.is_stepped):
            return None
        rank = min(2 * hessian.rank, evaluation.job.route.most_rank)
        can_widen, count = rank > hessian.rank, calibration.count
        same = Probing(max(count, FIRST_PROBING.count), self.aim)
        widen = partial(with_more_rank, rank=rank, probing=same)
        if count == ROUGH_PROBING.count and self.is_final:  # too few to trust their own error
            return self._more_probes(evaluation)
        if is_accurate(evaluation, self.aim):
            return widen if can_widen and self.is_final and _might_certify(evaluation) else None
        if not np.isfinite(evaluation.risk.value):  # a row that was not probed may be to blame
            return self._more_probes(evaluation) if count <= FIRST_PROBING.count else None

        allowed = self.aim * evaluation.risk.standard_error
        probes_help = 0 < count < _MOST_PROBES and not abs(calibration.bias) > allowed
        if can_widen and (not probes_help or self._rank_is_cheaper(evaluation)):
            return widen
        return self._more_probes(evaluation) if probes_help else None

    def _probes_needed(self, evaluation: Evaluation, shrinkage: float = 1.0) -> float:
        """If the error from sampling first fell by a factor. The solver keeps its own share."""
        calibration, allowed = evaluation.calibration, self.aim * evaluation.risk.standard_error
        # The variance falls faster than one over the count, as the rows that matter are used up.
        variance, used_up = shrinkage**2 * np.square(
            [calibration.sampling, calibration.single_rows]
        )
        used_up = min(used_up, variance)
        excess = np.divide(variance + used_up, (_SAMPLING_SHARE * allowed) ** 2 + used_up)
        return float(calibration.count * np.nan_to_num(excess, nan=1.0, posinf=1e6))

    def _more_probes(self, evaluation: Evaluation) -> Step:
        count = evaluation.calibration.count
        # Single rows that spoil the estimate head the next draw, so they need few more.
        wanted = np.clip(
            self._probes_needed(evaluation), _LEAST_GROWTH * count, max(4 * count, 8 * _BLOCK)
        )
        probing = Probing(min(_BLOCK * int(np.ceil(wanted / _BLOCK)), _MOST_PROBES), self.aim)
        return partial(with_more_probes, probing=probing)

    def _rank_is_cheaper(self, evaluation: Evaluation) -> bool:
        """Costs are in products of X with one column, and back."""
        hessian = cast(SketchedHessian, evaluation.hessian)
        calibration, rank = evaluation.calibration, hessian.rank
        # The error follows the effective parameters outside the sketch, of which each new column
        # takes up to one.
        outside = evaluation.risk.degrees_of_freedom - evaluation.brackets.inside_freedom
        taken = rank * (1 - hessian.problem.alpha / hessian.edge)
        shrinkage = float(np.clip(1 - taken / max(outside, TINY), 0.1, 1))

        def probes_cost(shrinkage: float) -> float:
            needed = self._probes_needed(evaluation, shrinkage)
            return max(needed - calibration.count, 0) * calibration.steps

        size = evaluation.job.route.size
        widening = rank * (3 + 12 * rank * size.columns / size.entries)
        # A new basis draws some new rows, too.
        widening += calibration.count * calibration.steps / 4
        too_many = self._probes_needed(evaluation) > 2 * _MOST_PROBES
        is_stuck = calibration.steps >= _SLOW_SOLVE
        return too_many or is_stuck or widening + probes_cost(shrinkage) < probes_cost(1.0)


def _might_certify(evaluation: Evaluation) -> bool:
    """Whether a modest rank could hold all of the model that is wider than the standard error."""
    risk = evaluation.risk
    if risk.is_certified or evaluation.hessian.rank >= _CERTIFYING_RANK:
        return False
    left_outside = 1 - _CERTIFYING_RANK / max(risk.degrees_of_freedom, 1.0)
    return bool(left_outside * (risk.value - risk.training) < risk.standard_error / 2)
