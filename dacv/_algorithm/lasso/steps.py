"""One model's proximal steps: for a sample of the rows, or for all of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dacv._algorithm.lasso.net import Net, Solution
from dacv._algorithm.lasso.newton import AtModel, Gram, Known, measure
from dacv._algorithm.lasso.working import Selection, WorkingSet
from dacv._algorithm.model.coordinates import Linear
from dacv._algorithm.model.split import Split
from dacv._engine.program import PER_ROW, Band, Program, scan, together
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate
from dacv._math import blocks
from dacv._math.bounds import product
from dacv._math.hashing import row_uniforms
from dacv._math.proximal_steps import DAMPINGS, Sweep
from dacv._math.types import Array, Block, Columns, Totals

#: A sample is drawn by the squared residual, by its size, and by weight, in these shares.
_MIXTURE = np.array([0.5, 0.35, 0.15])
_STREAM = 2**43  # of random numbers, apart from those of any other draw
_TILE_VALUES, _MOST_TILE_ROWS = 2**20, 2048


def _chances(d1: Array, weight: Array) -> Array:
    return np.array([d1**2 / np.where(weight > 0, weight, 1.0), np.abs(d1), weight])


@dataclass(frozen=True)
class _Tally:
    model: AtModel

    def __call__(self, band: Band) -> Totals:
        values, d1, _ = self.model.derivatives(self.model.precision.shifted(band.X), band)
        weighted = product(band.weight, self.model.family.loss(values[:, 0], band.y))
        moments = [band.weight @ band.weight, band.weight @ weighted, weighted @ weighted]
        return {"chances": _chances(d1, band.weight).sum(axis=1), "moments": np.array(moments)}


@dataclass(frozen=True)
class _Rows:
    """What every kernel of steps does with a block."""

    model: AtModel
    selection: Selection
    sweep: Sweep

    def tiles(self, X: Block) -> Iterator[tuple[slice, Array, Array]]:
        """For each run of rows, what `Sweep.moves` takes of them."""
        count, shift = self.sweep.n_active, self.selection.shift
        active = self.sweep.matrix[:count]
        height, constant = min(_TILE_VALUES // len(shift), _MOST_TILE_ROWS), shift[:count] @ active
        for start in range(0, X.shape[0], height):
            scaled = self.selection.scaled(X[(rows := slice(start, start + height))])
            x = blocks.dense(scaled) - shift
            if blocks.is_sparse(scaled):
                rates = constant - scaled[:, :count] @ active
            else:
                rates = -(x[:, :count] @ active)
            rates[:, count:] += x[:, count:]
            yield rows, rates, np.maximum(np.vecdot(x[:, :count], rates[:, :count]), 0)


@dataclass(frozen=True)
class _Sample(_Rows):
    #: A row's chance of being drawn is the product of these with its `_chances`, up to 1.
    rates: Array
    seed: int
    #: The steps are taken again on fewer columns, for rows that are drawn at these lower rates.
    trial_width: int
    trial_rates: Array

    def __call__(self, band: Band) -> Totals:
        family, luck = self.model.family, row_uniforms(band.row, self.seed + _STREAM)
        values, d1, d2 = self.model.derivatives(self.model.precision.shifted(band.X), band)
        each = _chances(d1, band.weight)
        chance, trial = (np.minimum(rates @ each, 1.0) for rates in (self.rates, self.trial_rates))
        at = np.flatnonzero(luck <= chance)
        z, y, weight, d1, d2 = (v[at] for v in (values[:, 0], band.y, band.weight, d1, d2))
        (moves, fewer), is_tried = np.zeros((2, len(at))), luck[at] <= trial[at]
        for rows, rates, q in self.tiles(band.X[at]):
            # The second steps go along with the first, since a batch costs little more than a row.
            own, count = np.flatnonzero(is_tried[rows]), len(q)
            both = np.append(np.arange(count), own)
            reach = np.repeat([rates.shape[1], self.trial_width], [count, len(own)])
            found_moves = self.sweep.moves(
                rates[both], q[both], d1[rows][both], d2[rows][both], reach
            )
            moves[rows], fewer[rows][own] = found_moves[:count], found_moves[count:]
        loss = family.loss(z + moves, y)
        changes = (weight * (loss - family.loss(z + fewer, y)))[is_tried] / trial[at][is_tried]
        found = {"unit": band.row[at], "chance": chance[at], "weight": weight}
        found |= {"total": weight * loss, "training": weight * family.loss(z, y)}
        return {"drawn": [found], "change": float(changes.sum())}


def held_out(split: Split, predictors: Linear, X: Block, band: Band) -> Array:
    """From a shifted block: each row's predictor under the refit that lacks it, or NaN."""
    eta, (refit, at) = np.full(len(band.row), np.nan), split.held_out(band)
    if len(at):
        eta[at] = predictors(X[at])[np.arange(len(at)), refit] + band.offset[at]
    return eta


@dataclass(frozen=True)
class _All(_Rows):
    #: If the rows are predicted by refits, and not by steps.
    refits: tuple[Split, Linear] | None

    def __call__(self, band: Band) -> Totals:
        X = self.model.precision.shifted(band.X)
        values, d1, d2 = self.model.derivatives(X, band)
        z, (moves, leverage) = values[:, 0], np.zeros((2, len(d1)))
        for rows, rates, q in self.tiles(band.X):
            leverage[rows] = np.minimum(product(d2[rows], q), 1.0)
            if not self.refits:
                moves[rows] = self.sweep.moves(rates, q, d1[rows], d2[rows])
        eta = held_out(*self.refits, X, band) if self.refits else z + moves
        is_scored = ~np.isnan(eta)
        # Nothing is proved of a row that has weight. Leaving out any other changes nothing.
        doubt = np.where(is_scored, np.where((band.weight > 0) | bool(self.refits), np.inf, 0), eta)
        columns = {"eta": z, "eta_loo": eta, "leverage": leverage}
        columns |= {
            "eta_lower": np.where(doubt == 0, z, -doubt),
            "eta_upper": np.where(doubt == 0, z, doubt),
            "loss": np.where(is_scored, self.model.family.loss(eta, band.y), np.nan),
        }
        return {PER_ROW: columns | {"y": band.y, "sample_weight": band.weight}}


@dataclass(frozen=True)
class Stepping:
    """A fit, with its Hessian swept over the first columns of its order."""

    working: WorkingSet
    rows: _Rows
    #: The Hessian's data term, from which refits can start.
    known: Known
    degrees_of_freedom: float
    #: Whether rounding may have made the steps far too short.
    is_blurred: bool
    tally: Totals

    @classmethod
    def of(cls, net: Net, working: WorkingSet, solution: Solution, width: int) -> Program[Self]:
        family, places, theta = (
            net.problem.family,
            solution.order[:width],
            solution.on(working.places),
        )
        at, n_active = working.places.searchsorted(places), len(solution.places)
        model = AtModel.of(family, working.coordinates, theta[:, None])
        selection = Selection.of(working.coordinates, at)
        scans = scan("hessian", Gram(model, selection)), scan("hessian", _Tally(model))
        found, tally, here = yield from working.run(
            together([*scans, measure(family, working, theta, theta)])
        )
        gram, ridge = found["gram"], net.ridge[places]
        size = np.sqrt(np.diag(gram) + ridge)
        size[~(size > 0)] = 1.0
        active, thresholds = (theta[at] * size)[:n_active], net.thresholds[places] / size
        for damping in DAMPINGS:
            hessian = np.divide(gram, size, order="C")
            hessian /= size[:, None]
            sweep = Sweep.of(hessian, active, here.pull[at] / size, thresholds, damping)
            if not (sweep.blurs_directions or sweep.blurs_thresholds):
                break
        held_back = -np.diag(sweep.matrix)[:n_active] @ (damping + ridge / size**2)[:n_active]
        rows, freedom = _Rows(model, selection.times(1 / size), sweep), float(n_active - held_back)
        is_crowded = 2 * freedom > net.problem.n_rows
        is_blurred = sweep.blurs_directions or (is_crowded and sweep.blurs_thresholds)
        return cls(working, rows, Known(places, gram), freedom, is_blurred, tally)

    def sample(self, size: float, n_trials: float, seed: int) -> Program[tuple[Columns, float]]:
        """About so many rows; and how much the later half of the inactive columns adds to the loss.

        Every penalty has nearly the same rows.
        """
        sweep, sums, n_rows = (
            self.rows.sweep,
            self.tally["chances"],
            self.working.job.route.size.rows,
        )
        rates = np.divide(_MIXTURE, sums, out=np.zeros(len(sums)), where=sums > 0)
        half = (sweep.n_active + len(sweep.matrix)) // 2
        own, trial = (rates * (1e100 if n >= n_rows else n) for n in (size, min(n_trials, size)))
        kernel = _Sample(self.rows.model, self.rows.selection, sweep, own, seed, half, trial)
        found = yield from self.working.run(scan("steps", kernel))
        return concatenate(found["drawn"]), found["change"]

    def all_rows(self, refits: tuple[Split, Linear] | None = None) -> Program[Table]:
        """The columns of a result."""
        kernel = _All(self.rows.model, self.rows.selection, self.rows.sweep, refits)
        table: Table = (yield from self.working.run(scan("steps", kernel, keeps_rows=True)))[
            PER_ROW
        ]
        return table
