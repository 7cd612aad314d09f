"""Fits in rounds: solve on a working set for as long as it serves, then check every column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dacv._algorithm.budget import LASSO_CHECKS, STREAMED_SET_SIZE
from dacv._algorithm.job import Job
from dacv._algorithm.lasso.net import Net, Solution, TooManyColumns
from dacv._algorithm.lasso.newton import ROUGHLY, Aim, Known, Newton
from dacv._algorithm.lasso.working import Shelf, WorkingSet, narrowed
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._engine.program import Band, Program, scan, together
from dacv._math import blocks
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.quadratic_lasso import SLACK
from dacv._math.types import Array, Totals

#: A set is unlikely to serve a further penalty once this share of it is active.
_FULL_SHARE = 0.6
#: A penalty is given up as unconverged after so many sets.
_MOST_ROUNDS = 40
#: On the way down to a single penalty, each is about this many times the next.
_STRIDE = 2.5
#: Fits on kept columns share only the overhead of a scan, so few need be held at once.
_FEW_AT_ONCE = 8


@dataclass(frozen=True)
class Training:
    """One training set, where its fit starts, and perhaps a Hessian there."""

    split: Split | None
    start: Solution
    known: Known | None = None


@dataclass(frozen=True)
class _Candidate:
    net: Net
    split: Split | None
    places: Array
    values: Array
    converged: bool


@dataclass(frozen=True)
class _Check:
    family: Family
    precision: Precision
    columns: Array
    predictors: Linear
    splits: list[Split | None]

    def __call__(self, band: Band) -> Totals:
        X, y = self.precision.shifted(band.X), band.y[:, None]
        z = self.predictors(blocks.take_columns(X, self.columns)) + band.offset[:, None]
        weights = np.column_stack(
            [band.weight * (1 if s is None else s.trains(band)[:, 0]) for s in self.splits]
        )
        d1 = weighted_derivatives(self.family, z, y, weights)[0]
        return {
            "back": blocks.transpose_times(X, d1),
            "sums": d1.sum(axis=0),
            "loss": product(weights, self.family.loss(z, y)).sum(axis=0),
        }


def _first_of_each(orders: Sequence[Array], count: int) -> Array:
    """Their first entries, then their second ones, and so on."""
    heads = [order[:count] for order in orders]
    ranks = np.concatenate([np.arange(len(head)) for head in heads])
    return np.concatenate(heads)[np.argsort(ranks, kind="stable")]


class Fitter:
    """Every solution that it returns is optimal over all the columns, or is marked unconverged."""

    def __init__(self, job: Job, net: Net) -> None:
        self.job, self.net, self.shelf = job, net, Shelf(job, net.problem)
        self._rounds = 0

    def begin(self, *guesses: Array) -> Program[list[Solution]]:
        """One pass. The null model, which is only nearly optimal, and then each guess."""
        net, found = self.net, []
        for theta in (net.problem.null_model(), *guesses):
            places = np.flatnonzero((theta != 0) | (net.weights == 0))
            found.append(_Candidate(net, None, places, theta[places], False))
        solutions, _ = yield from together([self._checked(found), self.shelf.weigh()])
        return list(solutions)

    def wish(self, starts: Sequence[Solution], *first: Array) -> Array:
        """Ask the shelf for these, and for the set that serves those starts. Gives its core."""
        n_active, orders = max(len(s.places) for s in starts), [s.order for s in starts]
        wanted = _first_of_each(orders, self.job.budget.set_columns(n_active))
        self.shelf.wishes = _first_of_each([*first, wanted], max(map(len, [*first, wanted])))
        core = min(len(wanted) // len(orders), self.shelf.n_keepable(orders[0])) // 2
        return _first_of_each(orders, max(core, n_active + max(n_active // 4, 16)))

    def advance(
        self, trainings: list[Training], lams: list[float], aim: Aim
    ) -> Program[tuple[list[list[Solution]], list[Training]]]:
        """One round: the solutions at the first few penalties, if any, and the next starts."""
        working = yield from self.shelf.holding(self.wish([each.start for each in trainings]))
        lams = lams[: max(self._checks_at_once // len(trainings), 1)]
        found: list[list[_Candidate]] = []
        for first in range(0, len(trainings), count := self._fits_at_once(working, trainings)):
            batch = [self._descend(working, t, lams, aim) for t in trainings[first : first + count]]
            found += yield from working.run(together(batch))
            lams = lams[: min(map(len, found))]
        checked = yield from self._checked([own[at] for at in range(len(lams)) for own in found])
        accepted, self._rounds = [], self._rounds + 1
        for first in range(0, len(checked), len(trainings)):
            latest = checked[first : first + len(trainings)]
            if any(self._lacks_column(solution, working) for solution in latest):
                if self._rounds < _MOST_ROUNDS:
                    break
                latest = [replace(solution, converged=False) for solution in latest]
            accepted.append(latest)
            self._rounds = 0
        return accepted, [replace(t, start=s) for t, s in zip(trainings, latest, strict=True)]

    def solve(self, trainings: list[Training], lam: float, aim: Aim) -> Program[list[Solution]]:
        """From starts that are near."""
        while True:
            accepted, trainings = yield from self.advance(trainings, [lam], aim)
            if accepted:
                return accepted[0]
            trainings = [replace(each, known=None) for each in trainings]

    def reach(self, start: Solution, lam: float, aim: Aim) -> Program[Solution]:
        """With all the rows, by way of the penalties between."""
        count = int(np.log(max(start.entry / lam, 1)) / np.log(_STRIDE))
        lams, trainings = [lam * _STRIDE**k for k in range(count, 0, -1)], [Training(None, start)]
        while lams:
            accepted, trainings = yield from self.advance(trainings, lams, ROUGHLY)
            lams = lams[len(accepted) + 1 :]  # one that failed is a good enough start
        return (yield from self.solve(trainings, lam, aim))[0]

    @property
    def _checks_at_once(self) -> int:
        return self.job.columns_at_once(self.net.problem.n_columns, LASSO_CHECKS)

    def _fits_at_once(self, working: WorkingSet, trainings: list[Training]) -> int:
        order = min(2 * max(len(each.start.places) for each in trainings) + 256, self.shelf.most)
        count = max((self.shelf.most // order) ** 2, 1)
        return min(count, _FEW_AT_ONCE) if working.kept else count

    def _descend(
        self, working: WorkingSet, training: Training, lams: list[float], aim: Aim
    ) -> Program[list[_Candidate]]:
        places, known, found = working.places, training.known, list[_Candidate]()
        known = known if known and np.isin(known.places, places).all() else None
        newton = Newton(working, training.split, self.shelf.most, known)
        yield from newton.begin(self.net, training.start.on(places))
        for net in map(self.net.at, lams):
            try:
                converged = yield from newton.minimise(net, aim)
            except TooManyColumns:
                if found:  # the penalties before this one stand
                    break
                raise
            is_in = (newton.here.theta != 0) | (net.weights[places] == 0)
            found.append(
                _Candidate(net, training.split, places[is_in], newton.here.theta[is_in], converged)
            )
            if is_in.mean() > _FULL_SHARE and len(places) < net.n_usable:
                break
        return found

    def _lacks_column(self, solution: Solution, working: WorkingSet) -> bool:
        """Columns that pass their threshold come first among the inactive ones."""
        eager = solution.order[len(solution.places) :][: solution.n_eager]
        return len(eager) < solution.n_eager or not np.isin(eager, working.places).all()

    def _checked(self, candidates: list[_Candidate]) -> Program[list[Solution]]:
        coordinates, family = self.net.problem.coordinates, self.net.problem.family
        solutions = list[Solution]()
        for first in range(0, len(candidates), self._checks_at_once):
            some = candidates[first : first + self._checks_at_once]
            places = np.unique(np.concatenate([[0, 1], *(each.places for each in some)]))
            thetas = np.zeros((len(places), len(some)))
            for theta, each in zip(thetas.T, some, strict=True):
                theta[places.searchsorted(each.places)] = each.values
            lines, splits = (
                narrowed(coordinates, places).predictors(thetas),
                [e.split for e in some],
            )
            check = _Check(family, coordinates.precision, places[1:] - 1, lines, splits)
            found = yield from scan("check", check)
            pulls = -coordinates.pull_back(found["back"], found["sums"])
            solutions += map(self._solution, some, pulls.T, found["loss"].tolist())
        return solutions

    def _solution(self, candidate: _Candidate, pull: Array, loss: float) -> Solution:
        net, places, is_in = candidate.net, candidate.places, np.zeros(len(pull), bool)
        is_in[places], lam = True, net.problem.lam
        entries = np.where(is_in, 0.0, net.entries(pull))
        entry = float(entries.max())
        # Where no column is near entering, they are ordered as they will be when one is.
        order = net.at(min(lam or entry, entry)).nearness(np.arange(len(pull)), is_in, pull)
        n_eager = np.count_nonzero(entries > lam * (1 + SLACK))
        count = STREAMED_SET_SIZE[0] * len(places) + max(STREAMED_SET_SIZE[1], self.shelf.most)
        found = candidate.values, order[:count].copy(), int(n_eager), loss, entry
        return Solution(lam, places, *found, candidate.converged)
