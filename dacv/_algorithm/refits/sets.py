"""Refits without sets of rows, whose predictors stay beside the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from dacv._algorithm.job import Job
from dacv._algorithm.model.coordinates import Coordinates
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._algorithm.refits.certificate import Radius, Standing, TrainingSets, row_norms
from dacv._algorithm.refits.inspection import look
from dacv._algorithm.refits.solve import TOLERANCE, Refitting
from dacv._algorithm.solvers.convergence import CONVERGED, PROGRESS, share_left
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.solvers.lbfgs import Descent
from dacv._algorithm.steps.estimates import Refits
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import PER_ROW, Band, Program, scan, together
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate, cut
from dacv._math import units
from dacv._math.families import Multinomial
from dacv._math.outputs import over_outputs
from dacv._math.totals import Maximum
from dacv._math.types import Array, Columns, Totals

#: Steps without progress after which a refit is as near as its precision lets it come.
_PATIENCE = 25
#: In float64 and in float32: an error below which a pause is put down to rounding, and its length.
_NEAR_THE_END = (1e-10, 3), (CONVERGED, 2)
#: The least errors that are worth aiming at in float32, and at all.
_FLOAT32_FLOOR, _NO_ERROR = 1e-5, 1e-13


@dataclass(frozen=True)
class Aim:
    """The error in a predictor, in `Problem.predictor_unit`s: as estimated, and as proved."""

    estimated: float
    #: With infinity nothing is proved, and the radius is twice the estimated error.
    proved: float
    #: Or this share of how far the left-out rows have moved, which are then all that count.
    relative: float = 0.0


EXACTLY = Aim(TOLERANCE / 10, TOLERANCE)
#: Work for each batch of finished refits, given their flat parameters.
Sequel = Callable[[Split, Array, TrainingSets], Program[None]]


@dataclass(frozen=True)
class Refitted:
    """Each row's `eta` from the refit that left it out, and its `norm`; NaN for the other rows."""

    table: Table
    split: Split
    radius: Radius
    #: Whether each refit reached the error that was aimed at, as estimated.
    converged: Array
    #: Of their errors.
    unit: float

    def collect(self, job: Job, wanted: Array | None = None) -> Refits:
        """On the driver: these sorted rows, or all that were left out."""
        pick = partial(_picked, self.split, self.radius, wanted)
        return Refits(**concatenate(self.table.reduce_rows("refit", pick, job.responses)["found"]))


def radii(split: Split, radius: Radius, rows: Columns) -> Array:
    """For refitted rows with their responses; NaN for the others."""
    found, (refit, at) = np.full(len(rows["row"]), np.nan), units.match(split.ids, rows[split.key])
    found[at] = radius.of(refit, rows["norm"][at])
    return found


def _picked(split: Split, radius: Radius, wanted: Array | None, rows: Columns) -> Totals:
    at = (
        ~np.isnan(over_outputs(rows["eta"]))
        if wanted is None
        else units.match(wanted, rows["row"])[1]
    )
    found = {"rows": rows["row"], "eta": rows["eta"], "radius": radii(split, radius, rows)}
    return {"found": [cut(found, at)]}


def _widest(coordinates: Coordinates, outputs: tuple[int, ...], band: Band) -> Totals:
    norms = row_norms(coordinates, band.X)
    columns = {"norm": norms, "eta": np.full((len(norms), *outputs), np.nan)}
    return {"widest": Maximum(norms.max(initial=0, where=band.weight > 0)), PER_ROW: columns}


def _count_classes(family: Multinomial, split: Split, rows: Columns) -> Totals:
    is_label = family.is_label(rows["y"]) & (rows["weight"] > 0)[:, None]
    return {"counts": is_label.T.astype(np.float32) @ split.trains(Band(None, **rows, known={}))}


def _with_absent_classes(job: Job, problem: Problem, split: Split, batches: list[slice]) -> Split:
    """Without a row of some class, an intercept would fall for ever."""
    family = problem.family
    if not (family.has_classes and problem.coordinates.has_intercept):
        return split
    counts = (
        partial(_count_classes, cast(Multinomial, family), split.only(batch)) for batch in batches
    )
    absent = np.hstack([job.responses.reduce_rows("check", c)["counts"] == 0 for c in counts])
    return replace(split, absent=absent) if absent.any() else split


def refit_without(
    job: Job,
    fit: Fit,
    split: Split,
    batches: list[slice],
    training_sets: Callable[[slice], Program[TrainingSets]],
    aim: Aim,
    checkpoint: Checkpoint,
    phase: str,
    then: Sequel | None = None,
) -> Program[Refitted]:
    """Start each batch of refits from the whole fit."""
    problem, theta = fit.problem, fit.theta
    split = _with_absent_classes(job, problem, split, batches)
    measure = scan(
        phase, partial(_widest, problem.coordinates, problem.family.outputs), keeps_rows=True
    )
    found, sets = yield from together([measure, training_sets(batches[0])])
    table, widest, radii, converged = found[PER_ROW], float(found["widest"].value), [], []
    for number, batch in enumerate(batches):
        sets = (yield from training_sets(batch)) if number else sets
        solver = _Solver(problem, theta, split.only(batch), sets, widest, aim, phase)
        table, radius = yield from solver.solve(table, job.max_iter, checkpoint.within(str(number)))
        if then:
            yield from then(solver.split, solver.theta, sets)
        radii.append(radius)
        converged.append(solver.error <= max(aim.estimated, CONVERGED))
    return Refitted(table, split, Radius.joined(radii), np.concatenate(converged), solver.unit)


@dataclass
class _Solver:
    problem: Problem
    anchor: Array
    split: Split
    sets: TrainingSets
    widest: float
    aim: Aim
    phase: str

    def __post_init__(self) -> None:
        self.theta = np.tile(self.anchor.reshape(-1, 1), len(self.split.ids))
        self.error = np.full(len(self.split.ids), np.inf)
        self.unit = self.problem.predictor_unit(self.sets.loss)

    def solve(
        self, table: Table, limit: int, checkpoint: Checkpoint
    ) -> Program[tuple[Table, Radius]]:
        """In the working precision, and then in float64 if its certificate asks for more."""
        everyone, gradient = np.arange(len(self.error)), self.sets.gradient
        if saved := checkpoint.load("refits"):
            self.theta, self.error, gradient = saved["theta"], saved["error"], None
        if not (saved and saved["finished"]):
            if gradient is None or self.split.absent is not None:
                gradient = (yield from self._look(self.problem, table))[0].gradient
            yield from self._descend(everyone, gradient, limit, checkpoint)
        while True:
            precise = self.problem.in_float64() if self._proves else self.problem
            trial, found = yield from self._look(precise, table)
            if not self._proves:
                return found, Radius.estimated(2 * self.error * self.unit)
            radius = self.sets.radius(precise, trial, everyone, self.widest, self.split.absent)
            short = (radius.greatest > self.aim.proved * self.unit) | (self.error > CONVERGED)
            if not (self.problem.is_float32 and short.any()):
                self._save(checkpoint, True)
                return found, radius
            self.problem = precise
            yield from self._descend(everyone[short], trial.gradient[:, short], limit, checkpoint)

    @property
    def _proves(self) -> bool:
        return self.aim.proved < np.inf

    def _save(self, checkpoint: Checkpoint, finished: bool) -> None:
        checkpoint.save("refits", {"theta": self.theta, "error": self.error, "finished": finished})

    def _look(self, problem: Problem, table: Table) -> Program[tuple[Standing, Table]]:
        return look(problem, self.theta, self.anchor, self.split, table, self.phase)

    def _descend(
        self, active: Array, gradient: Array, limit: int, checkpoint: Checkpoint
    ) -> Program[None]:
        problem, aim, descent = self.problem, self.aim, Descent.at(self.theta[:, active], gradient)
        refits = Refitting(
            problem, self.anchor, self.split, self.sets, self.phase, active, descent, self._proves
        )
        best, stalled = np.full(len(self.error), np.inf), np.zeros(len(self.error), int)
        errors = np.zeros((_PATIENCE, len(self.error)))
        target = max(aim.estimated, _FLOAT32_FLOOR * problem.is_float32)
        for steps in range(1, limit + 1):
            (trial, taken), active = (yield from refits.step()), refits.active
            self.theta[:, active], gradient = refits.descent.theta, refits.descent.gradient
            remaining = np.abs(problem.dots(gradient, refits.direction))
            move = trial.held[0] if aim.relative else np.maximum(trial.move, trial.held[0])
            error = move * share_left(problem, trial, remaining, steps) / self.unit
            error = np.where(taken, error, self.error[active])
            if aim.relative:  # with no proof to check it, a slow solver's pause must last
                errors[steps % len(errors), active] = error
                recent = np.arange(steps - min(steps // 3, len(errors) - 1), steps + 1)
                error = errors[recent % len(errors)][:, active].max(axis=0)
            self.error[active] = error
            stalled[active] = np.where(error < PROGRESS * best[active], 0, stalled[active] + 1)
            best[active] = np.minimum(best[active], error)

            moved = trial.held[1] / self.unit * (steps > 2)
            is_done = error <= np.maximum(target, aim.relative * moved)
            if self._proves and is_done.any():
                proved = refits.radius(gradient, trial, self.widest)
                is_done &= proved.greatest <= aim.proved * self.unit
            # Without a proof, a pause may only be the solver finding a flat direction.
            near, patience = _NEAR_THE_END[problem.is_float32]
            is_stuck = stalled[active] >= np.where(error <= near, patience, _PATIENCE)
            is_stuck &= problem.is_float32 | (error <= target)
            if not refits.keep(~(is_done | is_stuck | (error < _NO_ERROR))):
                return
            if checkpoint.is_due():
                self._save(checkpoint, False)
