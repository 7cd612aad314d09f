"""The risk along falling penalties, from where the first column enters to where nothing is left."""

import math

from dacv._algorithm.lasso.fitter import Fitter, Training
from dacv._algorithm.lasso.net import Solution, TooManyColumns
from dacv._algorithm.lasso.newton import EXACTLY, ROUGHLY
from dacv._algorithm.lasso.points import Entries, Entry, Outcome, Point, Validator, folds_of
from dacv._algorithm.lasso.stopping import Lookout
from dacv._algorithm.tuning.stopping import GAIN, Stop
from dacv._engine.checkpoint import Checkpoint, as_section, section
from dacv._engine.program import Program

_PER_DECADE = 6
#: In those steps: the widest gap beside the best penalty if the curve is level there, and if not.
_WIDEST_GAPS = 1.2, 0.6
#: While so few columns are active, or where a round reads X, it fits several penalties ahead.
_FEW_ACTIVE, _AHEAD = 64, 6


def rounded(lam: float) -> float:
    return float(f"{lam:.3g}")


class Path:
    """A job that was killed replays the penalties that it had finished."""

    def __init__(self, fitter: Fitter, checkpoint: Checkpoint) -> None:
        self.fitter, self._checkpoint, self._validator = fitter, checkpoint, Validator(fitter)
        self.entries = Entries()
        self._lookout = Lookout(fitter.net, self.entries)
        #: If memory ended the path: at which penalty, and how many columns it had room for.
        self.overflow: TooManyColumns | None = None
        #: See `Lookout`.
        self.has_shut_out = False
        self._null: Solution

    @property
    def best_lam(self) -> float:
        return self.entries.best_lam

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
            is_quick = (
                not self.entries or len(self.entries.lowest.solutions[0].places) < _FEW_ACTIVE
            )
            count = (_AHEAD // 2 if is_quick else 1) if fitter.job.plan.keeps_x else _AHEAD
            numbers = [number + stride * k for k in range(1, (count if stride == 1 else 1) + 1)]
            numbers = numbers if self.entries else [0, *numbers]
            lams = [rounded(top * 10 ** (-each / _PER_DECADE)) for each in numbers]
            number = numbers[len((yield from self._add(lams))) - 1]
            reason = "memory" if self.overflow else (yield from self._lookout.reason_to_stop())
        self.has_shut_out = yield from self._lookout.has_shut_out()
        yield from self._fill_in()
        return Stop(reason, self._lookout.unused_df())

    def outcome(self, lam: float) -> Program[Outcome]:
        """On every row, and from an exact fit. It takes the place of the rough point."""
        solutions = self.entries[lam].solutions
        solutions = yield from self.fitter.solve(self._trainings(solutions), lam, EXACTLY)
        outcome = yield from self._validator.outcome(solutions)
        self.entries[lam] = Entry(solutions, outcome.point)
        return outcome

    def _stride(self) -> int:
        """Beyond a turn, the steps between penalties lengthen to a decade."""
        if not (self.entries and self._lookout.turn()):
            return 1
        return _PER_DECADE // 3 if 10 * min(self.entries) > self.best_lam else _PER_DECADE

    def _trainings(self, starts: list[Solution]) -> list[Training]:
        folds = folds_of(self.fitter.job)
        splits = folds.singly() if folds else []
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
