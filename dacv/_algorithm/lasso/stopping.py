"""Whether a path of L1 penalties can stop, judged by its curve and by the columns it lacks."""

import math
from functools import partial

import numpy as np

from dacv._algorithm.lasso.net import Net
from dacv._algorithm.lasso.newton import AtModel
from dacv._algorithm.lasso.points import Entries
from dacv._algorithm.lasso.working import narrowed
from dacv._algorithm.tuning.stopping import GAIN
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.types import Array, Totals

#: A model that lacks fewer effective parameters than this has no freedom left.
_NO_FREEDOM = 0.5
#: Columns are in different units if their scales are this many times apart.
_OTHER_UNITS = 100
#: Of the standard error: a rise that is beyond doubt at two penalties running, and at one.
_RISEN, _SOARED = 0.5, 1.5
#: A training risk under this share of the best risk shows that the rows are fitted exactly.
_SATURATED = 0.01
#: A risk under this share of the first shows that there is next to no noise; for classes, that
#: share of one row's.
_NOISELESS, _NO_DOUBT = 1e-12, 1e-3
#: Of the penalty at which noise alone would bring in the column in the smallest units.
_FLOOR = 1e-6
#: With a whole Hessian of so few flops, the search goes on by decades after the risk has turned.
_CHEAP_FLOPS = 2e8
#: A column is beyond chance if its squared score is this far above that of the luckiest of all.
_BEYOND_CHANCE = 6.0


def _scores(model: AtModel, columns: Array, band: Band) -> Totals:
    X = model.precision.shifted(band.X)
    _, d1, d2 = model.derivatives(blocks.take_columns(X, columns), band)
    # Repeated rows are as good as new ones, so a weight counts once in the noise.
    noise = d1**2 / np.where(band.weight > 0, band.weight, 1.0)
    X, amounts = blocks.in_precision(X, np.dtype(float)), np.column_stack([d1, noise, d2])
    squares = np.column_stack([blocks.weighted_squares(X, each) for each in (noise, d2)])
    return {"back": blocks.transpose_times(X, amounts), "sums": amounts.sum(0), "squares": squares}


class Lookout:
    """Watches entries that are added from the greatest penalty down."""

    def __init__(self, net: Net, entries: Entries) -> None:
        self._net, self.entries = net, entries
        #: The path goes on at least to this penalty, as the best model at that one has shown.
        self._promised = np.inf
        self._promised_from: float | None = None

    def unused_df(self) -> float:
        """The most effective parameters that smaller penalties could add."""
        most = min(self._net.problem.n_rows, self._net.n_usable)
        unused = most - self.entries.lowest.point.degrees_of_freedom
        return unused if unused >= _NO_FREEDOM and not self._is_saturated() else 0.0

    def has_shut_out(self) -> Program[bool]:
        """Whether the model was saturated before a useful column in small units could enter."""
        scales = self._net.scales[self._net.scales > 0]
        if not (
            len(scales) and self._is_saturated() and scales.max() > _OTHER_UNITS * scales.min()
        ):
            return False
        return (yield from self._has_more_below())

    def turn(self) -> str | None:
        """Whether the risk has risen or gone flat, to judge by the curve alone."""
        lams, best = sorted(self.entries), self.entries[self.entries.best_lam].point
        points = [self.entries[lam].point for lam in lams]
        # A null model of two equal classes has no standard error at all.
        unit = min(best.standard_error or points[0].standard_error, best.risk)
        rises = [
            p.height - best.risk - np.hypot(p.sampling_error, best.sampling_error) for p in points
        ]
        if len(lams) > 2 and (rises[0] > _SOARED * unit or min(rises[:2]) > _RISEN * unit):
            return "risen"
        decade = [p.height for lam, p in zip(lams, points, strict=True) if lam < 11 * lams[0]]
        if lams[-1] > 9 * lams[0] and (
            self.entries.best_lam > 9 * lams[0] or np.ptp(decade) < GAIN * unit
        ):
            return "risen" if rises[0] > GAIN * unit else "flat"
        return None

    def _is_saturated(self) -> bool:
        return (
            self.entries.lowest.point.training
            < _SATURATED * self.entries[self.entries.best_lam].point.risk
        )

    def reason_to_stop(self) -> Program[str | None]:
        """A curve that has turned says nothing of columns in small units, which enter later."""
        lam, net, turn = min(self.entries), self._net, self.turn()
        problem, first = net.problem, self.entries[max(self.entries)].point
        if not (last := self.entries.lowest).is_sound:
            if len(self.entries) > 1 and (turn or last.converged):
                del self.entries[lam]
                turn = self.turn()
            return turn or ("rounding" if last.converged else "unconverged")
        least = _NO_DOUBT / problem.n_rows if problem.family.name == "logistic" else _NOISELESS
        if not net.scales.any() or self.entries.lowest.point.risk <= least * first.risk:
            return "flat"
        if self._is_saturated() and (turn or self.entries.best_lam > lam):
            return turn or "flat"
        smallest = np.min(net.scales / net.weights, initial=np.inf, where=net.scales > 0)
        noise, typical = math.sqrt(first.training / problem.n_rows), np.array([problem.y.mean])
        curvature = problem.family.derivatives(problem.family.link(typical), typical)[1].item()
        slight_ridge = (
            lam * (1 - net.ratio) <= _FLOOR * curvature * net.scales[net.scales > 0].min() ** 2
        )
        if lam * net.ratio < _FLOOR * smallest * noise and slight_ridge:
            return turn or "flat"
        if not turn or lam > self._promised:
            return None
        if problem.n_rows * min(problem.n_rows, net.n_usable) ** 2 < _CHEAP_FLOPS:
            is_whole = last.point.degrees_of_freedom > net.n_usable - _NO_FREEDOM
            return turn if is_whole and (turn == "flat" or self._is_level()) else None
        return None if (yield from self._has_more_below()) else turn

    def _has_more_below(self) -> Program[bool]:
        if self._promised_from != self.entries.best_lam:
            self._promised_from, self._promised = (
                self.entries.best_lam,
                (yield from self._promise()),
            )
        return min(self.entries) > self._promised

    def _is_level(self) -> bool:
        last, before = (self.entries[lam].point for lam in sorted(self.entries)[:2])
        return bool(before.training - last.training < GAIN * last.standard_error)

    def _promise(self) -> Program[float]:
        """A penalty by which every column that would help the best model is in; or infinity."""
        net, entry = self._net, self.entries[self.entries.best_lam]
        whole, problem, coordinates = entry.solutions[0], net.problem, net.problem.coordinates
        places = np.union1d([0, 1], whole.places)
        model = AtModel.of(problem.family, narrowed(coordinates, places), whole.on(places)[:, None])
        found = yield from scan("check", partial(_scores, model, places[1:] - 1))
        pull = coordinates.pull_back(found["back"], found["sums"])[:, 0]
        centre, factor = coordinates.centre[:, None], coordinates.factor[:, None]
        about_centre = (
            found["squares"] - centre * (2 * found["back"] - centre * found["sums"])[:, 1:]
        )
        noise, curvature = np.pad(about_centre * factor**2, ((1, 0), (0, 0))).T
        gains = pull**2 / curvature / (2 * problem.family.loss_to_objective * problem.total_weight)
        is_real = pull**2 > (2 * math.log(len(pull)) + _BEYOND_CHANCE) * noise
        # Either part of the penalty can hold a column back.
        by_ridge = curvature / (problem.total_weight * (1 - net.ratio))
        free_below = np.fmin(net.entries(pull), by_ridge)
        free_below[whole.places] = by_ridge[whole.places]
        is_real &= (noise > 0) & (net.weights > 0) & (free_below < min(self.entries))
        if not gains[is_real].sum() > GAIN * entry.point.standard_error:
            return np.inf
        return float(np.median(free_below[is_real & (gains >= gains[is_real].mean())]) / 10)
