"""The risk along falling penalties, from where the first column enters to where nothing is left."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._algorithm.lasso.fitter import Fitter, Training
from dacv._algorithm.lasso.net import Solution, TooManyColumns
from dacv._algorithm.lasso.newton import EXACTLY, ROUGHLY, AtModel
from dacv._algorithm.lasso.points import Outcome, Point, Validator, folds_of
from dacv._algorithm.lasso.working import narrowed
from dacv._algorithm.tuning.stopping import GAIN, Stop
from dacv._engine.checkpoint import Checkpoint, as_section, section
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.types import Array, Totals

_PER_DECADE = 6
#: A model that lacks fewer effective parameters than this has no freedom left.
_NO_FREEDOM = 0.5
#: Columns are in different units if their scales are this many times apart.
_OTHER_UNITS = 100
#: In those steps: the widest gap beside the best penalty if the curve is level there, and if not.
_WIDEST_GAPS = 1.2, 0.6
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
#: While so few columns are active, or where a round reads X, it fits several penalties ahead.
_FEW_ACTIVE, _AHEAD = 64, 6


def rounded(lam: float) -> float:
    return float(f"{lam:.3g}")


@dataclass(frozen=True)
class Entry:
    """One penalty: the fit to all the rows, those of any folds, and the risk."""

    solutions: list[Solution]
    point: Point

    @property
    def converged(self) -> bool:
        return all(solution.converged for solution in self.solutions)

    @property
    def is_sound(self) -> bool:
        return self.converged and not self.point.is_blurred

    @property
    def standing(self) -> tuple[bool, float]:
        return not self.is_sound, self.point.height


def _scores(model: AtModel, columns: Array, band: Band) -> Totals:
    X = model.precision.shifted(band.X)
    _, d1, d2 = model.derivatives(blocks.take_columns(X, columns), band)
    # Repeated rows are as good as new ones, so a weight counts once in the noise.
    noise = d1**2 / np.where(band.weight > 0, band.weight, 1.0)
    X, amounts = blocks.in_precision(X, np.dtype(float)), np.column_stack([d1, noise, d2])
    squares = np.column_stack([blocks.weighted_squares(X, each) for each in (noise, d2)])
    return {"back": blocks.transpose_times(X, amounts), "sums": amounts.sum(0), "squares": squares}


class Path:
    """A job that was killed replays the penalties that it had finished."""

    def __init__(self, fitter: Fitter, checkpoint: Checkpoint) -> None:
        self.fitter, self._checkpoint, self._validator = fitter, checkpoint, Validator(fitter)
        self.entries: dict[float, Entry] = {}
        #: If memory ended the path: at which penalty, and how many columns it had room for.
        self.overflow: TooManyColumns | None = None
        #: Whether the model was saturated before a useful column in small units could enter.
        self.has_shut_out = False
        self._null: Solution
        self._promised = np.inf
        self._promised_from: float | None = None

    @property
    def best_lam(self) -> float:
        return min(self.entries, key=lambda lam: (*self.entries[lam].standing, -lam))

    def over_grid(self, lams: list[float]) -> Program[None]:
        (self._null,), falling = (yield from self.fitter.begin()), sorted(lams, reverse=True)
        if not self._checkpoint.load(f"lam={falling[0]!r}") and falling[0] < self._null.entry / 2:
            self._null = yield from self.fitter.reach(self._null, falling[0], ROUGHLY)
        while falling and not self.overflow:
            falling = falling[len((yield from self._add(falling))) :]

    def search(self) -> Program[Stop]:
        fitter, problem = self.fitter, self.fitter.net.problem
        (self._null,) = yield from fitter.begin()
        if len(problem.coordinates.free) or problem.offset.scatter:
            (self._null,) = yield from fitter.solve([Training(None, self._null)], 1e90, EXACTLY)
        # Rounding must not let the first column in.
        top, number, reason = 1.006 * self._null.entry or 1.0, 0, None
        while not reason:
            stride = self._stride()
            is_quick = not self.entries or len(self._lowest.solutions[0].places) < _FEW_ACTIVE
            count = (_AHEAD // 2 if is_quick else 1) if fitter.job.plan.keeps_x else _AHEAD
            numbers = [number + stride * k for k in range(1, (count if stride == 1 else 1) + 1)]
            numbers = numbers if self.entries else [0, *numbers]
            lams = [rounded(top * 10 ** (-each / _PER_DECADE)) for each in numbers]
            number = numbers[len((yield from self._add(lams))) - 1]
            reason = "memory" if self.overflow else (yield from self._reason_to_stop())
        scales = fitter.net.scales[fitter.net.scales > 0]
        if self._is_saturated() and scales.max() > _OTHER_UNITS * scales.min():
            self.has_shut_out = yield from self._has_more_below()
        yield from self._fill_in()
        unused = min(problem.n_rows, fitter.net.n_usable) - self._lowest.point.degrees_of_freedom
        return Stop(reason, unused if unused >= _NO_FREEDOM and not self._is_saturated() else 0.0)

    def outcome(self, lam: float) -> Program[Outcome]:
        """On every row, and from an exact fit. It takes the place of the rough point."""
        solutions = self.entries[lam].solutions
        solutions = yield from self.fitter.solve(self._trainings(solutions), lam, EXACTLY)
        outcome = yield from self._validator.outcome(solutions)
        self.entries[lam] = Entry(solutions, outcome.point)
        return outcome

    @property
    def _lowest(self) -> Entry:
        return self.entries[min(self.entries)]

    def _stride(self) -> int:
        """Beyond a turn, the steps between penalties lengthen to a decade."""
        if not (self.entries and self._has_turned()):
            return 1
        return _PER_DECADE // 3 if 10 * min(self.entries) > self.best_lam else _PER_DECADE

    def _trainings(self, starts: list[Solution]) -> list[Training]:
        folds = folds_of(self.fitter.job)
        splits = [folds.only(slice(k, k + 1)) for k in range(len(folds.ids))] if folds else []
        starts = starts if len(starts) > 1 else starts * (len(splits) + 1)
        return list(map(Training, [None, *splits], starts))

    def _add(self, lams: list[float]) -> Program[list[float]]:
        """The first few of these falling penalties, and at least one unless memory forbids it."""
        if saved := self._checkpoint.load(f"lam={lams[0]!r}"):
            solutions = [
                Solution.from_arrays(section(saved, str(k))) for k in range(saved["count"])
            ]
            self.entries[lams[0]] = Entry(solutions, Point.from_arrays(section(saved, "point")))
            return [lams[0], *((yield from self._add(lams[1:])) if lams[1:] else [])]
        above = min((lam for lam in self.entries if lam > lams[0]), default=None)
        trainings = self._trainings(self.entries[above].solutions if above else [self._null])
        accepted: list[list[Solution]] = []
        try:
            while not accepted:
                accepted, trainings = yield from self.fitter.advance(trainings, lams, ROUGHLY)
        except TooManyColumns as overflow:
            if not self.entries:
                raise
            self.overflow = overflow
        # The columns for these penalties' steps come in the same pass as those of the next fits.
        needed = map(self._validator.columns_for, accepted)
        self.fitter.wish([each.start for each in trainings], *needed)
        for lam, solutions in zip(lams, accepted, strict=False):
            best = self.entries[self.best_lam].point if self.entries else None
            self.entries[lam] = Entry(
                solutions, (yield from self._validator.point(solutions, best))
            )
            arrays = as_section(self.entries[lam].point.to_arrays(), "point")
            for number, solution in enumerate(solutions):
                arrays |= as_section(solution.to_arrays(), str(number))
            self._checkpoint.save(f"lam={lam!r}", arrays | {"count": len(solutions)})
        return lams[: len(accepted)]

    def _has_turned(self) -> str | None:
        """Whether the risk has risen or gone flat, to judge by the curve alone."""
        lams, best = sorted(self.entries), self.entries[self.best_lam].point
        points = [self.entries[lam].point for lam in lams]
        # A null model of two equal classes has no standard error at all.
        unit = min(best.standard_error or points[0].standard_error, best.risk)
        rises = [
            p.height - best.risk - np.hypot(p.sampling_error, best.sampling_error) for p in points
        ]
        if len(lams) > 2 and (rises[0] > _SOARED * unit or min(rises[:2]) > _RISEN * unit):
            return "risen"
        decade = [p.height for lam, p in zip(lams, points, strict=True) if lam < 11 * lams[0]]
        if lams[-1] > 9 * lams[0] and (self.best_lam > 9 * lams[0] or np.ptp(decade) < GAIN * unit):
            return "risen" if rises[0] > GAIN * unit else "flat"
        return None

    def _is_saturated(self) -> bool:
        return self._lowest.point.training < _SATURATED * self.entries[self.best_lam].point.risk

    def _reason_to_stop(self) -> Program[str | None]:
        """A curve that has turned says nothing of columns in small units, which enter later."""
        lam, net, turn = min(self.entries), self.fitter.net, self._has_turned()
        problem, first = net.problem, self.entries[max(self.entries)].point
        if not (last := self._lowest).is_sound:
            if len(self.entries) > 1 and (turn or last.converged):
                del self.entries[lam]
                turn = self._has_turned()
            return turn or ("rounding" if last.converged else "unconverged")
        least = _NO_DOUBT / problem.n_rows if problem.family.name == "logistic" else _NOISELESS
        if not self._null.entry or self._lowest.point.risk <= least * first.risk:
            return "flat"
        if self._is_saturated() and (turn or self.best_lam > lam):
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
            return (
                turn if (is_whole and turn == "flat") or (is_whole and self._is_level()) else None
            )
        return None if (yield from self._has_more_below()) else turn

    def _has_more_below(self) -> Program[bool]:
        if self._promised_from != self.best_lam:
            self._promised_from, self._promised = self.best_lam, (yield from self._promise())
        return min(self.entries) > self._promised

    def _is_level(self) -> bool:
        last, before = (self.entries[lam].point for lam in sorted(self.entries)[:2])
        return bool(before.training - last.training < GAIN * last.standard_error)

    def _promise(self) -> Program[float]:
        """A penalty by which every column that would help the best model is in; or infinity."""
        net, entry = self.fitter.net, self.entries[self.best_lam]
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

    def _fill_in(self) -> Program[None]:
        """Halve the gaps beside the best penalty, while the curve bends there."""
        while not self.overflow:
            lams, best = sorted(self.entries), self.entries[self.best_lam].point
            at = lams.index(self.best_lam)
            near = [lam for lam in lams[max(at - 1, 0) : at + 2] if lam != lams[at]]
            rise = max((self.entries[lam].point.height for lam in near), default=0) - best.risk
            widest = _WIDEST_GAPS[bool(rise > 2 * GAIN * best.standard_error)] / _PER_DECADE
            apart = [lam for lam in near[::-1] if abs(math.log10(lam / lams[at])) > widest]
            gaps = [rounded(math.sqrt(lam * lams[at])) for lam in apart]
            if not gaps or not rise > GAIN**2 * best.standard_error:
                return
            while gaps and not self.overflow:
                gaps = gaps[len((yield from self._add(gaps))) :]
