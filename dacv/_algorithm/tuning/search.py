"""Find the range of penalties: go down by decades from a nearly null model, then fill in."""

import math

import numpy as np

from dacv._algorithm.budget import FEW_MODELS, wave_size
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.stopping import GAIN, Lookout, Stop
from dacv._engine.program import Program

#: Columns whose units differ by ten million take 14 decades, and very little noise as many again.
MOST_DECADES = 40
#: Least squares is measured this far down in its one shared pass.
_LIKELY_DECADES = 18
#: Fits are quick while the model has under this many effective parameters for each row.
_FEW_PARAMETERS = 0.02
#: Of the standard error: a curve that rises by less on both sides of a point is level there.
_LEVEL = 0.01


def _thirds(power: int) -> float:
    return float(f"{10 ** (power / 3):.2g}")


def next_third(lam: float, count: int) -> float:
    """The penalty so many thirds of a decade above this one, or below it if `count` is negative."""
    return _thirds(round(3 * math.log10(lam)) + count)


def over_grid(curve: Curve, lams: list[float]) -> Program[None]:
    falling = sorted(lams, reverse=True)
    yield from curve.begin(falling)
    yield from curve.add(falling, wave_size(len(falling)))


def search(curve: Curve, per_target: bool) -> Program[Stop]:
    top = _greatest_power(curve.problem)
    yield from curve.begin([_thirds(k) for k in range(3 * (top - _LIKELY_DECADES), 3 * top + 7)])
    stop = yield from _descend(curve, Lookout(curve, per_target), top)
    if per_target or curve.best_lam == max(curve.points):
        yield from curve.add([_thirds(3 * top + 6), _thirds(3 * top + 3)], 2)
    gaps = _gaps_beside_any_target(curve) if per_target else _gaps_worth_filling(curve)
    yield from curve.add(gaps, FEW_MODELS)
    return stop


def _descend(curve: Curve, lookout: Lookout, top: int) -> Program[Stop]:
    lams, obstacle = [_thirds(3 * power) for power in range(top, top - MOST_DECADES, -1)], None
    while not obstacle:
        width = _wave_width(curve, lams[0])
        wave, lams = lams[:width], lams[width:]
        yield from curve.add(wave, width)
        lost = [lam for lam in wave if curve.points[lam].is_lost]
        if lost and len(wave) - wave.index(lost[0]) < len(curve.points):
            curve.forget(wave[wave.index(lost[0]) :])
            obstacle = "rounding"
        is_next_free = not obstacle and curve.is_free(next_third(wave[-1], -3))
        if not curve.points[min(curve.points)].fit.converged:
            obstacle = "unconverged"
        elif stop := (yield from lookout.stop(is_next_free)):
            return stop
        obstacle = obstacle or (None if lams else "limit")
    return (yield from lookout.stop_at(obstacle))


def _wave_width(curve: Curve, lam: float) -> int:
    """How many decades to measure together, in the same passes."""
    if curve.is_free(lam):
        return 1
    freedom = [curve.points[lam].risk.degrees_of_freedom for lam in sorted(curve.points)[:2]]
    is_plateau = len(freedom) > 1 and freedom[0] < freedom[1] + 1
    if not freedom or is_plateau or freedom[0] < _FEW_PARAMETERS * curve.problem.n_rows:
        return 3
    # Once the model has many parameters for its rows, the turn is near and fits are slow.
    return 1 if curve.job.route.is_sketched else 2


def _gaps_around(curve: Curve, centres: set[float]) -> list[float]:
    """The thirds of a decade on either side of these penalties."""
    near = {next_third(lam, step) for lam in centres for step in (-2, -1, 1, 2)}
    return sorted(
        (lam for lam in near if min(curve.points) < lam < max(curve.points)), reverse=True
    )


def _gaps_beside_any_target(curve: Curve) -> list[float]:
    lams = sorted(curve.points)
    return _gaps_around(curve, {lams[at] for at in curve.target_risks().argmin(axis=0)})


def _gaps_worth_filling(curve: Curve) -> list[float]:
    """Around the best point, and any other minimum that could fall below it between decades."""
    lams, best = sorted(curve.points), curve.points[curve.best_lam].risk
    risks, centres = np.array([curve.points[lam].height for lam in lams]), set()
    for at, lam in enumerate(lams):
        rises = risks[max(at - 1, 0) : at + 2] - risks[at]
        # A parabola dips by an eighth of the greater rise, and a sharper valley by more.
        could_win = (
            risks[at] - min(rises.max() / 4, risks[at] / 2)
            < best.value - GAIN * best.standard_error
        )
        is_level = rises.max() < _LEVEL * best.standard_error
        if not is_level and (lam == curve.best_lam or (rises.min() >= 0 and could_win)):
            centres.add(lam)
    return _gaps_around(curve, centres)


def _greatest_power(problem: Problem) -> int:
    """Of ten, for a penalty at which the leverages add up to about one."""
    family, typical = problem.family, np.array([problem.y.mean])
    curvature = family.derivatives(
        family.link(typical), np.zeros(1) if family.outputs else typical
    )[1]
    scale = float(curvature.sum() * problem.row_energy)
    return int(np.clip(np.ceil(np.log10(scale)), -80, 80)) if scale > 0 else 0
