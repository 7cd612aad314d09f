"""Refits of chosen rows: to replace their steps, to measure the steps' bias, and to audit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dacv._algorithm.lasso.fitter import Fitter, Training
from dacv._algorithm.lasso.net import Solution
from dacv._algorithm.lasso.newton import EXACTLY, Aim
from dacv._algorithm.lasso.points import Outcome, predictors_of
from dacv._algorithm.lasso.steps import held_out
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._algorithm.probes.members import members_of
from dacv._algorithm.refits.audit import Audited, room_for_error
from dacv._algorithm.refits.refitter import Findings
from dacv._algorithm.refits.sample import FIRST_SIZE, MULTIPLIER, Chances, Urn, total_error
from dacv._algorithm.refits.solve import name_of
from dacv._algorithm.steps.estimates import Refits
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import Band, Program, pick_rows, scan
from dacv._engine.sampling import Sample
from dacv._math.linalg import HUGE
from dacv._math.metrics import optimism
from dacv._math.totals import Top
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import ROWS, match

#: A refit that only measures a bias stops at this share of its first step.
_SHORTLY = Aim(1e-7, 0.01)
#: Of the standard error: the likely error from which a bias is measured, and the precision sought.
_WORTH_MEASURING, _PRECISION = 0.15, 0.08
#: The most rows that are refitted unasked, and the flops of one step for each that may be spent.
_MOST_SIZE, _REFIT_FLOPS = 512, 2e10
_AT_ONCE = 64


def _held_out(precision: Precision, split: Split, lines: Linear, rows: Array, band: Band) -> Totals:
    eta, found = held_out(split, lines, precision.shifted(band.X), band), np.zeros(len(rows))
    there, here = match(rows, band.row)
    found[there] = np.nan_to_num(eta[here], nan=0.0)
    return {"eta": found}


def refit(
    fitter: Fitter, trainings: list[Training], split: Split, rows: Array, aim: Aim
) -> Program[Refits]:
    """Each of the sorted rows must be one that the split predicts.

    No error is proved. The radius is zero where a fit converged, and otherwise infinite.
    """
    solutions = yield from fitter.solve(trainings, trainings[0].start.lam, aim)
    working = yield from fitter.shelf.holding(np.concatenate([s.places for s in solutions]))
    lines, precision = predictors_of(working, solutions), working.coordinates.precision
    found = yield from working.run(scan("refit", partial(_held_out, precision, split, lines, rows)))
    keys = members_of(ROWS, rows, "refit", fitter.job.responses)[split.key]
    converged = np.array([solution.converged for solution in solutions])
    return Refits(rows, found["eta"], np.where(converged[split.ids.searchsorted(keys)], 0, np.inf))


def refit_chosen(fitter: Fitter, whole: Solution, rows: Array) -> Program[Refits]:
    """Exactly, and each with all that is left out with it. One that is only trained on gets NaN."""
    holdout, done = fitter.job.holdout, Refits()
    keys = members_of(ROWS, rows, "refit", fitter.job.responses)[holdout.key]
    ids = np.unique(keys[keys >= 0])
    for first in range(0, len(ids), _AT_ONCE):
        split = Split(holdout.key, ids[first : first + _AT_ONCE], holdout.is_forward)
        trainings = [Training(one, whole) for one in split.singly()]
        done += yield from refit(fitter, trainings, split, rows[np.isin(keys, split.ids)], EXACTLY)
    unscored = rows[keys < 0]
    return done + Refits(unscored, np.full(len(unscored), np.nan), np.zeros(len(unscored)))


@dataclass(frozen=True)
class Bias:
    """How far the exact risk lies above the steps', and the standard error of that figure."""

    value: float
    error: float
    #: The refits of the sample that measured it.
    refits: Refits


def _ranked(chances: Chances, count: int, rows: Columns) -> Totals:
    likely_error, rise, is_eligible = chances.parts(rows)
    keys = np.where(is_eligible > 0, np.fmin(likely_error + rise, HUGE), -np.inf)
    return {"top": Top.of(count, keys, rows["row"], rise=optimism(chances.family, rows))}


class Checker:
    """For one outcome of steps. It remembers its refits, so that a larger sample reuses them."""

    def __init__(
        self, fitter: Fitter, outcome: Outcome, checkpoint: Checkpoint, exactly: bool
    ) -> None:
        self._fitter, self.outcome, self._done = fitter, outcome, Refits()
        self._aim = EXACTLY if exactly else _SHORTLY
        self._checkpoint = checkpoint.within(f"lam={outcome.solution.lam!r}")

    @property
    def _chances(self) -> Chances:
        return Chances(self.outcome.problem.family, ROWS, self.outcome.refits.rows, 0.0)

    @property
    def urn(self) -> Urn:
        outcome = self.outcome
        tables, total = [outcome.columns, outcome.job.responses], outcome.problem.total_weight
        return Urn.over(tables, self._chances, total, outcome.job.seed)

    def replace_worst(self, count: int | str) -> Program[None]:
        """So many of the longest steps; for "auto", any whose rise is most of the risk."""
        outcome, is_auto = self.outcome, count == "auto"
        rank = partial(_ranked, self._chances, FIRST_SIZE if is_auto else int(count))
        top = outcome.columns.reduce_rows("refit", rank, outcome.job.responses)["top"]
        is_wild = ~(top.fields["rise"] < outcome.problem.total_weight * outcome.risk.value / 2)
        if len(rows := np.sort(top.rows[is_wild] if is_auto else top.rows)):
            self.outcome = outcome.with_refits((yield from self._refits(rows)))

    def measure(self, sample: Sample) -> Program[Bias]:
        """The sample may have been drawn at another penalty."""
        outcome, refits = self.outcome, (yield from self._refits(sample.rows))
        if not len(sample.rows):
            return Bias(0.0, 0.0, refits)
        rows = members_of(ROWS, sample.rows, "audit", outcome.columns, outcome.job.responses)
        gaps = outcome.problem.family.loss(refits.eta, rows["y"]) - rows["loss"]
        return Bias(
            *total_error(sample, gaps * rows["weight"] / outcome.problem.total_weight), refits
        )

    def likely_bias(self) -> Program[tuple[Bias, Sample] | None]:
        """Measured as closely as is cheap; or None if the steps are too short to have any."""
        urn, unit, count = self.urn, self.outcome.risk.standard_error, FIRST_SIZE
        is_doubtful = self.outcome.is_cramped or urn.likely_error > _WORTH_MEASURING * unit
        if not (is_doubtful and 0 < unit < np.inf):
            return None
        problem, n_active = self.outcome.problem, len(self.outcome.solution.places)
        flops = n_active**3 + problem.n_rows * n_active * min(n_active, 100)
        most = np.clip(_REFIT_FLOPS / max(flops, 1), 2 * FIRST_SIZE, _MOST_SIZE)
        count = 2 * count if most > 2 * FIRST_SIZE else count
        while True:
            bias = yield from self.measure(sample := urn.draw(count))
            if not bias.error > _PRECISION * unit or count >= most:
                return bias, sample
            count = int(min(count * np.clip((bias.error / _PRECISION / unit) ** 2, 2, 4), most + 1))

    def audit(self, size: int | None) -> Program[Audited]:
        """Of so many rows, or else of as many as will settle the verdict."""
        urn, risk, count = self.urn, self.outcome.risk, size or 2 * FIRST_SIZE
        while True:
            bias = yield from self.measure(urn.draw(count))
            # A sample that has met no row whose step lacks a column has not seen that error.
            spread = bias.error and np.hypot(bias.error, self.outcome.sketch_error)
            centre, found = risk.value + bias.value, bias.refits
            ends = np.clip(centre + MULTIPLIER * np.array([-spread, spread]), *risk.bounds)
            interval = risk.bounds if np.isnan(ends).any() else (float(ends[0]), float(ends[1]))
            findings = Findings(found.rows, found.eta, found.radius)
            audited = Audited(
                float(np.nan_to_num(centre, nan=risk.value)), interval, findings, bias.error, True
            )
            is_open = room_for_error(risk, audited) and bias.error and count < _MOST_SIZE
            if size or not is_open:
                return audited
            count *= 2

    def _refits(self, rows: Array) -> Program[Refits]:
        new = np.setdiff1d(rows, self._done.rows)
        for first in range(0, len(new), _AT_ONCE):
            some = new[first : first + _AT_ONCE]
            name = f"refit-{name_of(some)}"
            self._done += yield from self._checkpoint.remember(name, Refits, self._without(some))
        done, at = self._done, self._done.rows.searchsorted(rows)
        return Refits(rows, done.eta[at], done.radius[at])

    def _without(self, rows: Array) -> Program[Refits]:
        """Each refit starts from the whole fit's Hessian, less its row."""
        outcome, fitter, split = self.outcome, self._fitter, Split("row", rows)
        whole, known = outcome.solution, outcome.known
        working = yield from fitter.shelf.holding(np.append(known.places, fitter.wish([whole])))
        X = yield from working.run(pick_rows("refit", rows))
        own = members_of(ROWS, rows, "refit", outcome.columns, outcome.job.responses)
        d2 = weighted_derivatives(outcome.problem.family, own["eta"], own["y"], own["weight"])[1]
        x = working.coordinates.rows_as_columns(X)[working.places.searchsorted(known.places)]
        trainings = [
            Training(one, whole, replace(known, less=less))
            for one, less in zip(split.singly(), (x * np.sqrt(d2)).T.copy(), strict=True)
        ]
        return (yield from refit(fitter, trainings, split, rows, self._aim))
