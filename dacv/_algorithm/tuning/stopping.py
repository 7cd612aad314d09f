"""Whether the search for a penalty can stop, judged by what the model has left to use.

A curve that is flat or rising says nothing of what lies below it. Columns in small units, or small
differences between columns, leave it so for decades before it falls again.
"""

from dataclasses import dataclass, replace

import numpy as np

from dacv._algorithm.hessians.base import NEGLIGIBLE_FLOPS
from dacv._algorithm.hessians.curvature import measure_curvature
from dacv._algorithm.hessians.full import Full
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.directions import Directions
from dacv._algorithm.tuning.point import Point
from dacv._engine.program import Program
from dacv._math.linalg import EPS, TINY
from dacv._math.types import Array

#: Of the standard error: a gain that is worth another decade, and a rise that is beyond doubt.
GAIN, _RISEN = 0.1, 0.5
#: A model that lacks fewer effective parameters than this has no freedom left.
_NO_FREEDOM = 0.5
#: The same, as a share of all the parameters, where a sketch can only estimate their number.
_NO_FREEDOM_ON_A_SKETCH = 0.02
#: Training risks under these shares of the best risk show separated classes, and interpolation.
_SEPARATED, _INTERPOLATED = 0.1, 0.01
#: A risk of this multiple of the best is ruled by the variance of the fit.
_BLOWN_UP = 3
#: A risk under this share of the null model's shows that there is next to no noise.
_NOISELESS = 1e-12
#: Classes are certain once all the rows together lose this share of one row's null loss.
_NO_DOUBT = 1e-3
#: A penalty that holds back no more than this share of any direction is as good as none.
_UNPENALISED = 1e-6
#: A forecast takes all rows to have one leverage. That it shows no gain is believed only if there
#: are fewer directions than this for each row, so that leverages are small.
_FEW_DIRECTIONS = 0.15
#: A direction is all but free this many decades below its curvature.
_DECADES_TO_FREE = 3
#: Residuals and leverages each change by the share that is held back, and the risk squares both.
_FALL_PER_SHARE = 4
#: A sketched tuning takes at least the flops of this many sketches of this rank.
_SKETCHES, _SKETCH_RANK = 4, 256


@dataclass(frozen=True)
class Stop:
    """Why a search went no lower."""

    #: "risen", "flat", "unconverged", "rounding" or "limit".
    reason: str
    #: The most effective parameters that smaller penalties could add; 0 if they change nothing.
    unused_df: float


class Lookout:
    """Watches a curve that is measured a decade at a time, from the top."""

    def __init__(self, curve: Curve, per_target: bool) -> None:
        """The curve must have begun, and have no points yet."""
        self._curve, self._per_target = curve, per_target
        columns = curve.start.curvature.diagonal(curve.problem.coordinates)
        #: The penalty at which the column in the smallest units comes free.
        self._least_column = columns.min(initial=np.inf, where=columns > 0)
        #: The search goes on at least to this penalty, at which a forecast has promised a gain.
        self._promised = np.inf
        self._directions: Directions | None = None

    def stop(self, is_next_free: bool) -> Program[Stop | None]:
        """None if smaller penalties should be tried. A decade is free if it takes no pass."""
        curve, points, (risks, errors) = self._curve, self._points, self._risks()
        last = points[0]
        if last.fit.problem.lam > self._promised or len(points) < 2:
            return None
        best = np.min(risks, axis=0)
        if (risks[0] < risks[1] - GAIN * errors).any():
            return (yield from self._stop_at_floor())
        # An error as large as the risk is that of a few steep rows, and all of it is upward.
        noise = 2 * last.calibration.error_of_difference(curve.points[curve.best_lam].calibration)
        rise = risks[0] - best
        rise = np.fmax(rise - noise * (last.error > 0), rise / 2)
        reason = "risen" if (rise > GAIN * errors).all() else "flat"
        has_risen = bool((rise > _RISEN * errors).all())
        saturated = _SEPARATED if self._is_categorical else _INTERPOLATED
        if curve.problem.family.nu and has_risen and last.risk.training < saturated * best.min():
            # Classes or zero counts have separated, so coefficients will only grow longer.
            return Stop(reason, self._by_count())

        unused = yield from self.unused_df()
        is_level = len(points) > 2 and (np.ptp(risks[:3], axis=0) < GAIN * errors + noise).all()
        is_past_columns = last.fit.problem.alpha < self._least_column
        # The best penalty must be seen to be a minimum, unless the curve has levelled off for good.
        is_open = (risks[0] <= best).any() and not (is_level and is_past_columns)
        if unused and (is_open or is_next_free):
            return None
        if (directions := self._directions) is not None:
            self._promised = self._promise(directions, best, errors)
            if self._promised < np.inf:
                return None
            if len(directions.curvatures) < _FEW_DIRECTIONS * curve.problem.n_rows:
                return Stop(reason, unused)
        is_dear = not curve.job.route.is_whole and is_past_columns and (has_risen or is_level)
        return Stop(reason, unused) if is_dear or not unused else None

    def stop_at(self, obstacle: str) -> Program[Stop]:
        """Rounding is no obstacle to a curve of least squares that has all but reached its end."""
        unused, directions = (yield from self.unused_df()), self._directions
        problem, risks = self._points[0].fit.problem, self._risks()[0]
        if obstacle == "rounding" and directions is not None and not problem.family.nu:
            still_to_fall = _FALL_PER_SHARE * directions.held_back(problem.alpha).max(initial=0)
            best = risks.min(axis=0)
            if (risks[0] * (1 - still_to_fall) > best).all() or self._has_blown_up(risks[0], best):
                return Stop("risen", unused)
        return Stop(obstacle, unused)

    def _has_blown_up(self, last: Array, best: Array) -> bool:
        """With about as many columns as rows, the weakest directions are only those of chance.

        The risk then soars as the fit nears every row, and no column is left for it to find.
        """
        point = self._points[0]
        return bool(
            point.fit.problem.alpha < self._least_column
            and point.risk.training < _INTERPOLATED * best.min()
            and (last > _BLOWN_UP * best).all()
        )

    def unused_df(self) -> Program[float]:
        """See `Stop`."""
        points = self._points
        last, before = points[0].risk, points[min(1, len(points) - 1)].risk
        growth = last.degrees_of_freedom - before.degrees_of_freedom
        alpha = points[0].fit.problem.alpha
        yield from self._measure_directions()
        if (directions := self._directions) is None:
            unused, slight = self._by_count(), _NO_FREEDOM_ON_A_SKETCH * last.degrees_of_freedom
            is_hidden = alpha > self._least_column
            if unused < slight and not is_hidden:
                return 0.0
        else:
            unused, slight = float(directions.held_back(alpha).sum() * self._copies), _NO_FREEDOM
            is_hidden = bool((directions.curvatures < alpha).any())
        best = self._curve.points[self._curve.best_lam].risk.value
        interpolates = last.training < _INTERPOLATED * best
        # Where classes or zero counts separate, curvatures shrink as fast as the penalty does.
        is_stalled = len(points) > 1 and growth < slight
        if is_stalled and (interpolates or (directions is not None and not is_hidden)):
            return 0.0
        return unused if unused >= _NO_FREEDOM else 0.0

    @property
    def _points(self) -> list[Point]:
        """From the smallest penalty up."""
        return [self._curve.points[lam] for lam in sorted(self._curve.points)]

    @property
    def _is_categorical(self) -> bool:
        family = self._curve.problem.family
        return family.has_classes or family.name == "logistic"

    @property
    def _copies(self) -> int:
        """How many effective parameters a direction holds."""
        problem = self._curve.problem
        return problem.width - 1 if problem.family.has_classes else 1

    def _by_count(self) -> float:
        """The effective parameters that are lacking if X has full rank."""
        problem = self._curve.problem
        most = min(problem.n_rows, problem.n_columns + problem.coordinates.has_intercept)
        unused = most * self._copies - self._points[0].risk.degrees_of_freedom
        return unused if unused >= _NO_FREEDOM else 0.0

    def _risks(self) -> tuple[Array, Array]:
        """A column of risks for each penalty that is to be chosen, and its standard error."""
        curve = self._curve
        if self._per_target:
            risks = np.nan_to_num(curve.target_risks(), nan=np.inf, posinf=np.inf)
            return risks, np.sqrt(2 / curve.problem.n_rows) * risks.min(axis=0)
        best = curve.points[curve.best_lam].risk
        risks = np.array([[point.height] for point in self._points])
        return risks, np.array([min(best.standard_error, best.value)])

    def _stop_at_floor(self) -> Program[Stop | None]:
        """Without noise a risk falls for ever, and further than can matter."""
        last, *_, first = self._points
        problem, share = last.fit.problem, last.risk.value / first.risk.value
        is_certain = self._is_categorical and share * problem.n_rows < _NO_DOUBT
        if not (is_certain or share < _NOISELESS):
            return None
        unused, directions = (yield from self.unused_df()), self._directions
        # A response that one large column rules can have all its noise below that share.
        if problem.family.nu or share < EPS**2:
            return Stop("flat", unused)
        if directions is None:
            is_free = not unused and problem.alpha < _UNPENALISED * self._least_column
        else:
            is_free = bool((directions.held_back(problem.alpha) < _UNPENALISED).all())
        return Stop("flat", unused) if is_free else None

    def _measure_directions(self) -> Program[None]:
        start, problem = self._curve.start, self._curve.problem
        if self._directions is not None and not problem.family.nu:
            return  # those of least squares are the same at every fit
        is_wide = problem.n_columns >= _FEW_DIRECTIONS * problem.n_rows
        must_go_on = is_wide and start.problem.alpha > self._least_column  # whatever they show
        is_sketch = not start.curvature.is_whole
        if is_sketch and (must_go_on or not self._affords_whole_hessian()):
            return
        if is_sketch or start.curvature.is_float32:
            precise = replace(start.problem.in_float64(), joins_classes=False, pattern=None)
            whole = measure_curvature(
                precise, start.theta, None, "hessian", exact=True, pooled=True
            )
            start = replace(start, curvature=(yield from whole))
        self._directions = Directions.at(start)

    def _affords_whole_hessian(self) -> bool:
        """Once, on a route that does without it at each penalty."""
        route, plan = self._curve.job.route, self._curve.job.plan
        whole = Full(replace(route.size, outputs=1), route.size.columns, route.seed)
        return (
            whole.flops() < NEGLIGIBLE_FLOPS + _SKETCHES * route.at_rank(_SKETCH_RANK).flops()
            and whole.task_bytes() <= plan.operand_memory
            and whole.driver_bytes() + route.driver_bytes() <= plan.resources.driver_memory
        )

    def _promise(self, directions: Directions, best: Array, errors: Array) -> float:
        """The greatest smaller penalty by which the risk is forecast to fall; or else infinity.

        Any fall counts, even one that seems to end above the best risk: a strong signal takes a
        GLM much further than the quadratic model can see.
        """
        point = self._points[0]
        problem = point.fit.problem
        if not len(directions.curvatures):
            return np.inf
        decades = max(np.log10(problem.alpha / directions.curvatures.min()), 0) + _DECADES_TO_FREE
        shares = 10.0 ** -np.arange(0, decades, 1 / 3)
        forecast = directions.forecast(problem.alpha * shares, self._squares(point))
        falls = np.nan_to_num(1 - forecast / np.maximum.accumulate(forecast))
        # The risk may fall by as much as the forecast does, or by as great a share.
        per_square = len(best) / (2 * problem.family.loss_to_objective * problem.total_weight)
        is_gain = (falls * np.maximum(best, per_square * forecast[0]) > GAIN * errors).any(axis=1)
        return float(problem.lam * shares[np.argmax(is_gain)]) if is_gain.any() else np.inf

    def _squares(self, point: Point) -> Array:
        """The residual sums of squares of the least-squares problem that a fit stands for."""
        problem, curvature, risk = point.fit.problem, self._curve.start.curvature, point.risk
        if problem.family.nu:
            return np.array([problem.total_weight * curvature.slope_norm**2 / curvature.mass])
        total = problem.total_weight * problem.width * risk.training
        if self._per_target:
            assert risk.targets is not None
            return np.asarray(total * risk.targets / max(risk.targets.sum(), TINY))
        return np.array([total])
