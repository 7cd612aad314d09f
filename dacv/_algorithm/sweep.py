"""Cross-validate many penalties, in waves that share passes and start from their neighbours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dacv._algorithm.estimates import Risk
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.fit import WarmStart
from dacv._algorithm.problem import Problem
from dacv._engine.program import Program, together

_MOST_DECADES = 18


@dataclass(frozen=True)
class Point:
    """One penalty's place on the curve."""

    risk: Risk
    converged: bool


class Sweep:
    """Only the best evaluation is kept whole, so memory does not grow with the grid."""

    def __init__(
        self, evaluate: Callable[[float, WarmStart | None], Program[Evaluation]], most_at_once: int
    ) -> None:
        self._evaluate, self._most_at_once = evaluate, most_at_once
        self._starts: dict[float, WarmStart] = {}
        self.points: dict[float, Point] = {}
        self.best: Evaluation | None = None

    def over_grid(self, lams: Iterable[float]) -> Program[None]:
        # Fewer waves take fewer passes; more waves start closer, and take fewer flops.
        falling = sorted(set(lams), reverse=True)
        yield from self._visit(falling, max(4, -(-len(falling) // 3)))

    def search(self, problem: Problem) -> Program[None]:
        """Go down by decades from a nearly null model until the curve turns, then refine."""
        typical = np.asarray(problem.y.mean)
        curvature = problem.family.derivatives(problem.family.link(typical), typical)[1]
        # At this penalty the leverages add up to about one.
        scale = float(curvature * problem.row_energy)
        top = int(np.clip(np.ceil(np.log10(scale)), -80, 80)) if scale > 0 else 0
        for first in range(top, top - _MOST_DECADES, -3):
            yield from self._visit([10.0**power for power in range(first, first - 3, -1)], 3)
            if self._has_turned(problem):
                break
        if self._best_lam == max(self.points):
            yield from self._visit([10.0 ** (top + 2), 10.0 ** (top + 1)], 2)
        near = [float(f"{self._best_lam * 10 ** (third / 3):.2g}") for third in (2, 1, -1, -2)]
        yield from self._visit([v for v in near if min(self.points) < v < max(self.points)], 4)

    @property
    def _best_lam(self) -> float:
        assert self.best is not None
        return self.best.problem.lam

    def _has_turned(self, problem: Problem) -> bool:
        """Whether a smaller penalty is plainly worse, or can change nothing more."""
        assert self.best is not None
        risks = [self.points[lam].risk for lam in sorted(self.points)]
        last, best = risks[0], self.best.risk
        most_freedom = min(problem.n_rows, problem.n_columns + problem.coordinates.has_intercept)
        flat = abs(last.value - risks[1].value) < 0.01 * best.standard_error
        settled = len(risks) > 4 and last.degrees_of_freedom < 1.001 * risks[4].degrees_of_freedom
        return (
            last.value > best.value + best.standard_error
            or last.training < 1e-3 * risks[-1].training
            or (flat and (settled or last.degrees_of_freedom > 0.98 * most_freedom))
            or (last is not best and last.degrees_of_freedom > 0.9 * most_freedom)
        )

    def _visit(self, lams: list[float], width: int) -> Program[None]:
        width = min(width, self._most_at_once)
        for first in range(0, len(lams), width):
            wave = lams[first : first + width]
            evaluations = yield from together([self._evaluate(v, self._nearest(v)) for v in wave])
            for lam, evaluation in zip(wave, evaluations, strict=True):
                self.points[lam] = Point(evaluation.risk, evaluation.fit.converged)
                if self.best is None or evaluation.risk.value < self.best.risk.value:
                    self.best = evaluation
            assert self.best is not None
            self._starts = {
                kept.problem.lam: WarmStart(
                    kept.fit.theta, kept.hessian.curvature, kept.problem.alpha
                )
                for kept in (self.best, evaluations[-1])
            }
            del evaluations, evaluation

    def _nearest(self, lam: float) -> WarmStart | None:
        def distance(other: float) -> float:
            return float(abs(np.log((lam + 1e-300) / (other + 1e-300))))

        return self._starts[min(self._starts, key=distance)] if self._starts else None
