"""The risk at many penalties, measured in waves that share passes and start from neighbours."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from dacv._algorithm.budget import FEW_MODELS
from dacv._algorithm.evaluate import evaluate, with_more_rank
from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.probes.calibrate import FIRST_PROBING, ROUGH_PROBING
from dacv._algorithm.solvers.fit import Fit, Start, fit_model, start_at
from dacv._algorithm.tuning.pairing import sample_losses
from dacv._algorithm.tuning.point import Point
from dacv._algorithm.tuning.ridge import RidgePath
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import Program, together
from dacv._math.linalg import TINY
from dacv._math.types import Array


class Curve:
    """Only the few best evaluations are kept whole, so memory does not grow with the grid."""

    def __init__(
        self, job: Job, problem: Problem, checkpoint: Checkpoint, theta: Array | None = None
    ) -> None:
        """`theta` is a better start for the fits than the null model."""
        self._theta = theta
        self.job, self.problem, self._checkpoint = job, problem, checkpoint
        self.points: dict[float, Point] = {}
        self.ridge: RidgePath | None = None
        self._kept: dict[float, Evaluation] = {}
        self._ridge_points: dict[float, Point] = {}
        self._revivals: Counter[float] = Counter()
        #: At the null model at first, and then at the last penalty that was fitted.
        self.start: Start

    def begin(self, likely: list[float]) -> Program[None]:
        """Do the work that all penalties share. `likely` are those that may be asked for."""
        route, problem = self.job.route, self.problem
        if problem.family.nu or not (route.is_sketched or route.is_whole):
            self.start = yield from start_at(route, problem, self._theta)
        elif route.is_sketched:  # one sketch serves every penalty, once it is a good one
            rough = yield from start_at(route, problem)
            curvature = yield from route.measure(problem, rough.theta, rough.curvature)
            self.start = replace(rough, curvature=curvature)
        else:
            self.ridge = RidgePath((yield from start_at(route, problem.in_float64())))
            self.start = self.ridge.start
            resolved = [lam for lam in likely if self.ridge.resolves(lam)]
            if resolved and self.job.holdout.is_rows:
                self._ridge_points = yield from self.ridge.points(resolved, self.job.approx)

    @property
    def best_lam(self) -> float:
        return min(self.points, key=lambda lam: (*self.points[lam].standing, -lam))

    def target_risks(self) -> Array:
        """Of several responses: a row for each penalty, in rising order."""
        return np.array([self.points[lam].risk.targets for lam in sorted(self.points)])

    @property
    def width(self) -> int:
        """How many penalties can share a pass."""
        ranks = [evaluation.hessian.rank for evaluation in self._kept.values()]
        return self.job.models_at_once(max([self.start.curvature.rank, *ranks]))

    def is_free(self, lam: float) -> bool:
        """Whether the point is known already, from a path of least squares."""
        return lam in self._ridge_points

    def forget(self, lams: list[float]) -> None:
        for lam in lams:
            del self.points[lam]
            self._kept.pop(lam, None)

    def add(self, lams: list[float], width: int) -> Program[None]:
        """Roughly, and `width` at a time."""
        if self.problem.family.has_classes and self.job.plan.keeps_x:
            width = 1  # such a pass is all arithmetic, so only a nearer start saves any
        self.points |= {lam: self._ridge_points[lam] for lam in lams if self.is_free(lam)}
        waiting = [lam for lam in lams if not self.is_free(lam)]
        while waiting:
            count = min(width, self.width)
            wave, waiting = waiting[:count], waiting[count:]
            measured = yield from together([self._measure(lam) for lam in wave])
            while measured:
                evaluation = measured.pop(0)
                self.record(evaluation)
                if self.points[evaluation.problem.lam].is_sound:
                    self.start = _start_of(evaluation)

    def fit_at(self, lam: float) -> Fit:
        """Those of a path of least squares are only worked out when they are wanted."""
        fit = self.points[lam].fit
        if fit.theta.size or self.ridge is None:
            return fit
        return Fit(
            replace(self.ridge.start.problem, lam=lam),
            self.ridge.theta(lam),
            self.ridge.start.curvature,
        )

    def _measure(self, lam: float) -> Program[Evaluation]:
        checkpoint = self._checkpoint.within(f"lam={lam!r}")
        fit = yield from fit_model(
            self.job, replace(self.problem, lam=lam), self._nearest(lam), checkpoint
        )
        return (yield from evaluate(self.job, fit, checkpoint, ROUGH_PROBING))

    def _nearest(self, lam: float) -> Start:
        def distance(start: Start) -> float:
            return float(abs(np.log((lam + TINY) / (start.problem.lam + TINY))))

        kept = [_start_of(e) for e in self._kept.values() if e.fit.converged]
        return min([self.start, *kept], key=distance)

    def record(self, evaluation: Evaluation) -> None:
        lam = evaluation.problem.lam
        fit = replace(evaluation.fit, curvature=None)
        if self._kept.get(lam) is evaluation:  # refining left it as it was
            losses = self.points[lam].losses
        else:
            sample = partial(sample_losses, self.job.holdout.has_units)
            losses = evaluation.by_row().reduce_rows("bounds", sample, self.job.responses)["losses"]
        self.points[lam] = Point(
            fit,
            evaluation.risk,
            evaluation.calibration,
            losses,
            evaluation.rounding,
            evaluation.hessian.rank,
        )
        self._kept[lam] = evaluation
        room = min(self.width, FEW_MODELS) if self.job.route.is_sketched else 1
        best = sorted(self._kept, key=lambda lam: (*self.points[lam].standing, -lam))[:room]
        self._kept = {lam: self._kept[lam] for lam in best}

    def whole(self, lam: float) -> Program[Evaluation]:
        """The evaluation of a point, which is made again from its fit if it was not kept."""
        if lam in self._kept:
            return self._kept[lam]
        point = self.points[lam]
        self._revivals[lam] += 1
        checkpoint = self._checkpoint.within(f"lam={lam!r}-again-{self._revivals[lam]}")
        fit = replace(self.fit_at(lam), curvature=self._nearest(lam).curvature)
        probing = replace(FIRST_PROBING, count=max(FIRST_PROBING.count, point.calibration.count))
        evaluation = yield from evaluate(self.job, fit, checkpoint, probing, point.calibration)
        while (rank := evaluation.hessian.rank) < point.rank:
            evaluation = yield from with_more_rank(evaluation, min(2 * rank, point.rank), probing)
        return evaluation


def _start_of(evaluation: Evaluation) -> Start:
    fit, problem = evaluation.fit, evaluation.problem
    return Start(
        problem, fit.theta, evaluation.hessian.curvature, fit.widened or not problem.is_float32
    )
