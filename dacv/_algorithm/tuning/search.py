"""Find the range of penalties: go down by decades from a nearly null model, then fill in."""

import numpy as np

from dacv._algorithm.preconditioner import nystrom_root
from dacv._algorithm.problem import Problem
from dacv._algorithm.tuning.curve import Curve
from dacv._engine.program import Program
from dacv._math.linalg import EPS
from dacv._math.types import Array

_MOST_DECADES = 18
#: Of the standard error: a rise that counts, and the range of three decades that is flat.
_RISEN, _FLAT = 0.5, 0.1


def _thirds(power: int) -> float:
    return float(f"{10 ** (power / 3):.2g}")


def over_grid(curve: Curve, lams: list[float]) -> Program[None]:
    falling = sorted(lams, reverse=True)
    yield from curve.begin(falling)
    # Fewer waves take fewer passes; more waves start closer, and take fewer flops.
    yield from curve.add(falling, max(4, -(-len(falling) // 3)))


def search(curve: Curve, per_target: bool) -> Program[str]:
    """Returns why it went no lower: "risen", "flat", "unconverged" or "limit"."""
    top = _greatest_power(curve.problem)
    yield from curve.begin([_thirds(k) for k in range(3 * (top - _MOST_DECADES), 3 * top + 7)])
    powers, reason = list(range(top, top - _MOST_DECADES, -1)), None
    while powers and not reason:
        # Once the model has many parameters for its rows, the turn is near and fits are slow.
        freedom = max((p.risk.degrees_of_freedom for p in curve.points.values()), default=0)
        width = (
            3 if freedom < 0.02 * curve.problem.n_rows else 1 + (not curve.job.route.is_sketched)
        )
        yield from curve.add([_thirds(3 * power) for power in powers[:width]], width)
        powers, reason = powers[width:], _reason_to_stop(curve)
        if per_target and reason != "unconverged" and _some_target_still_gains(curve):
            reason = None
    if per_target or curve.best_lam == max(curve.points):
        yield from curve.add([_thirds(3 * top + 6), _thirds(3 * top + 3)], 2)
    gaps = _gaps_beside_any_target(curve) if per_target else _gaps_worth_filling(curve)
    yield from curve.add(gaps, 4)
    return reason or "limit"


def _some_target_still_gains(curve: Curve) -> bool:
    last, *others = curve.target_risks()
    best = np.min(others, axis=0, initial=np.inf)
    problem, share = curve.problem, np.sqrt(2 / curve.problem.n_rows)  # about a standard error
    if (last < best * (1 - _FLAT * share)).any():
        return True
    # Each is judged by its own noise, beside which a larger response's would hide its signal.
    falls, _ = _falls(curve)
    noise = np.minimum(last, best)[:, None] * problem.total_weight / problem.n_rows / 2
    signal = 2 * falls.sum(axis=1, where=falls > noise * _surprise(problem)) / problem.total_weight
    return bool((signal > np.maximum(last - best, _RISEN * share * best)).any())


def _gaps_beside_any_target(curve: Curve) -> list[float]:
    lams = sorted(curve.points)
    bests = {round(3 * np.log10(lams[at])) for at in curve.target_risks().argmin(axis=0)}
    near = {_thirds(best + step) for best in bests for step in (-2, -1, 1, 2)}
    return sorted((lam for lam in near if lams[0] < lam < lams[-1]), reverse=True)


def _gaps_worth_filling(curve: Curve) -> list[float]:
    """The thirds of a decade on either side of the best, unless the curve is level there."""
    best, risk = round(3 * np.log10(curve.best_lam)), curve.points[curve.best_lam].risk
    sides = [side for side in (1, -1) if _thirds(best + 3 * side) in curve.points]
    neighbours = [curve.points[_thirds(best + 3 * side)].risk.value for side in sides]
    if all(value - risk.value < 0.01 * risk.standard_error for value in neighbours):
        return []
    return sorted((_thirds(best + side * step) for side in sides for step in (1, 2)), reverse=True)


def _greatest_power(problem: Problem) -> int:
    """Of ten, for a penalty at which the leverages add up to about one."""
    family, typical = problem.family, np.array([problem.y.mean])
    curvature = family.derivatives(
        family.link(typical), np.zeros(1) if family.outputs else typical
    )[1]
    scale = float(curvature.sum() * problem.row_energy)
    return int(np.clip(np.ceil(np.log10(scale)), -80, 80)) if scale > 0 else 0


def _reason_to_stop(curve: Curve) -> str | None:
    points = [curve.points[lam] for lam in sorted(curve.points)]
    last, best, problem = points[0], curve.points[curve.best_lam], curve.problem
    if not last.fit.converged:
        return "unconverged"
    error = best.risk.standard_error
    most_freedom = min(problem.n_rows, problem.n_columns + problem.coordinates.has_intercept)
    most_freedom *= problem.width - 1 if problem.family.has_classes else 1
    is_saturated = last.risk.degrees_of_freedom > 0.9 * most_freedom
    rise = last.risk.value - best.risk.value
    # An error as large as the risk is that of a few steep rows, and all of it is upward.
    doubt = min(2 * last.calibration.error_of_difference(best.calibration), rise / 2)
    if not rise - doubt <= _RISEN * error:
        is_hopeless = not rise < last.risk.training + error
        return "risen" if is_hopeless or _unused_signal(curve, strong_only=True) < rise else None
    if last.risk.training < 1e-3 * points[-1].risk.training:  # nothing is left to fit
        return "risen" if rise > _FLAT * error else "flat"
    recent = [point.risk.value for point in points[: 2 if is_saturated else 3]]
    if len(points) < 3 or np.ptp(recent) > _FLAT * error + 2 * last.error:
        return None
    if _unused_signal(curve, strong_only=False) < _RISEN * error:
        return "risen" if rise > _RISEN * error else "flat"
    return None


def _surprise(problem: Problem) -> float:
    """How many times its mean a fall must be, for noise not to give one among so many."""
    return float(10 + 2 * np.log(problem.n_columns * problem.width))


def _falls(curve: Curve) -> tuple[Array, Array]:
    """What freeing each direction from the smallest penalty would gain, and their curvatures."""
    fit, curvature = curve.fit_at(min(curve.points)), curve.start.curvature
    problem, pull = fit.problem, fit.problem.alpha * fit.theta[1:].T
    if curvature.basis is None:
        whole = curvature.decomposed()
        assert whole.eigenvalues is not None
        assert whole.eigenvectors is not None
        values, pull = whole.eigenvalues, pull @ whole.eigenvectors
        floor = 16 * EPS * values[-1]
    else:  # columns stand in for the directions outside a sketch
        root, diagonal = (
            nystrom_root(problem, curvature)[0],
            curvature.diagonal(problem.coordinates),
        )
        values, floor = diagonal - np.vecdot(root, root), 1e-6 * diagonal
    real = values > floor
    return pull[..., real] ** 2 / (2 * values[real]), values[real]


def _unused_signal(curve: Curve, strong_only: bool) -> float:
    """How much risk the directions that the smallest penalty still shrinks could remove.

    Columns in small units, or small differences between columns, leave the curve flat or rising for
    decades before it falls again. The score of each direction shows them.
    """
    problem, curvature = curve.points[min(curve.points)].fit.problem, curve.start.curvature
    falls, values = _falls(curve)
    # What noise alone would give. Rows are not as noisy in the fit as they are when left out.
    risk = curve.points[curve.best_lam].risk
    noise = curvature.slope_norm**2 / curvature.mass / problem.width
    if not problem.family.nu:
        noise = risk.value
    noise *= problem.total_weight / problem.n_rows / 2
    chance = noise * (problem.alpha / (problem.alpha + values)) ** 2
    strong = falls[falls > noise * _surprise(problem)].sum()
    signal = strong if strong_only else max(strong, (falls - chance).sum())
    return float(signal / (problem.family.loss_to_objective * problem.total_weight))
