"""Probes of steps that leave out a set of predictors: those of a group, or a row's classes."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.budget import MOST_PROBES_AT_ONCE, SET_PROBES
from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.job import Job
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._algorithm.probes.calibrate import IsEnough, Probes, Solved, close_enough
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.probes.members import Drawn, Reached, members_of
from dacv._algorithm.solvers.conjugate import Apart, Iterate, conjugate_gradients
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._algorithm.steps.brackets import Brackets
from dacv._algorithm.steps.stepper import Stepper
from dacv._engine.program import Band, Program, pick_rows, scan
from dacv._engine.sampling import Sample
from dacv._engine.tasks import concatenate, cut
from dacv._math import blocks, units
from dacv._math.bounds import product
from dacv._math.linalg import TINY
from dacv._math.outputs import over_outputs, per_row
from dacv._math.types import Array, Block, Columns, Totals

_MOST_STEPS = 100


@dataclass(frozen=True)
class _RowSums:
    """Weighted sums of some sorted rows of X, with a column of `amounts` for each sum."""

    precision: Precision
    rows: Array
    amounts: sp.csr_array

    def __call__(self, band: Band) -> Totals:
        return {"sums": self.among(band.row, band.X)}

    def among(self, rows: Array, X: Block) -> Block:
        there, here = units.match(self.rows, rows)
        X = blocks.in_precision(self.precision.shifted(X[here]), np.dtype(np.float64))
        return self.amounts[there].T @ X


@dataclass(frozen=True)
class Beginning:
    """What the solves of some sets start from."""

    #: A flat column for each set.
    residual: Array
    #: For the preconditioner.
    curvature: Curvature
    #: The most that leaving out one of the sets magnifies rounding.
    magnification: float
    #: Makes the kernel for the Hessian without each set, times that set's direction.
    kernel: Callable[[Precision, Linear, Split], Callable[[Band], Totals]]
    #: What is still to be gained after a step.
    left: Callable[[Iterate], Array]


class SetProbes(Probes):
    """Each set has a Hessian of its own, and their solves share passes."""

    def __init__(self, job: Job, hessian: Hessian, brackets: Brackets, stepper: Stepper) -> None:
        super().__init__(job, hessian, brackets, stepper)
        self._drawn: Drawn
        self._found: list[Columns] = []
        self._fetched: tuple[Array, Block] | None = None

    def stepper_for(self, sample: Sample) -> Stepper:
        members = members_of(self.stepper.draws, sample.rows, "probes", self.brackets.steps)
        self._drawn = Drawn(**vars(self.stepper), members=members)
        return self._drawn

    def conclude(
        self, stepper: Stepper, sample: Sample, measured: Calibration, earlier: Calibration
    ) -> tuple[Calibration, Array]:
        before = [{"row": earlier.members, "eta": earlier.eta}] if len(earlier.members) else []
        found = concatenate([*self._found, *before])
        rows, latest = np.unique(found["row"], return_index=True)
        eta, members = found["eta"][latest], self._drawn.members
        truth = self._drawn.terms(members, eta[rows.searchsorted(members["row"])])
        return replace(measured, members=rows, eta=eta), truth

    def solve(
        self, stepper: Stepper, rows: Columns, stands_for: Array, allowance: float
    ) -> Program[Solved]:
        width = min(
            self.job.columns_at_once(self.hessian.problem.n_columns, SET_PROBES),
            MOST_PROBES_AT_ONCE,
        )
        solved, count = [], len(stands_for)
        members, self._fetched = np.sort(self._drawn.rows_of(rows["row"])[1]["row"]), None
        # One pass for the rows themselves spares each block a pass for its sums.
        if count > width and self.job.can_fetch(len(members)):
            self._fetched = members, (yield from pick_rows("probes", members))
        for block in np.array_split(np.arange(count), -(-count // width)):
            own, share = cut(rows, block), allowance * len(block) / count
            is_enough = close_enough(stepper, own, stands_for[block], share)
            solved.append((yield from self._solve(own, is_enough)))
        return Solved.joined(solved)

    def _slopes(self, members: Columns) -> tuple[Array, Array]:
        return weighted_derivatives(
            self.stepper.family, members["z"], members["y"], members["weight"]
        )

    def _sum_rows(
        self, group: Array, members: Columns, values: Array
    ) -> Program[tuple[Array, Array]]:
        """X_g' times each column of the members' values, and their sums. Groups run fastest."""
        values, count, order = (
            values.reshape(len(group), -1),
            group[-1] + 1,
            np.argsort(members["row"]),
        )
        width = values.shape[1]
        columns = (group[order, None] + count * np.arange(width)).ravel()
        arrays = values[order].ravel(), columns, width * np.arange(len(group) + 1)
        amounts = sp.csr_array(arrays, shape=(len(group), width * count))
        kernel = _RowSums(self.hessian.coordinates.precision, members["row"][order], amounts)
        if self._fetched:
            sums = kernel.among(*self._fetched)
        else:
            sums = (yield from scan("probes", kernel, only_picks=True))["sums"]
        return blocks.dense(sums).T, amounts.sum(axis=0)

    @abstractmethod
    def _begin(self, group: Array, members: Columns) -> Program[Beginning]:
        """`group` numbers the set of each of the members."""

    def _solve(self, rows: Columns, is_enough: IsEnough) -> Program[Solved]:
        hessian, problem = self.hessian, self.hessian.problem
        group, members = self._drawn.rows_of(rows["row"])
        start = yield from self._begin(group, members)
        may_narrow = self.job.route.size.is_large_and_sparse or problem.width > 1
        is_narrow = hessian.suits_float32(may_narrow)
        is_narrow &= hessian.float32_rounding * start.magnification < 1
        coordinates = problem.coordinates.in_precision(np.float32 if is_narrow else np.float64)
        # Unit columns cannot underflow in float32.
        lengths = np.linalg.norm(start.residual, axis=0).clip(TINY)
        start.residual[:] /= lengths
        units_of_p = (lengths / rows["pull"].clip(TINY)) ** 2
        split, order = (
            Split(self.stepper.draws.key, rows["row"]),
            members["row"].argsort().argsort(),
        )
        reached = Reached(self._drawn, rows, group, members)
        gain, low, high = np.zeros((3, len(lengths)))

        def times(direction: Array) -> Program[tuple[Array, Array]]:
            directions = coordinates.predictors(problem.shaped(direction))
            kernel = start.kernel(coordinates.precision, directions, split)
            totals = yield from scan("probes", kernel, beside=self.brackets.rows)
            image = problem.flat(coordinates.pull_back(totals["product"].value, totals["sums"]))
            image += problem.penalty.gradient(direction)
            return image, concatenate(totals["own"])["move"][order]

        def watch(step: Iterate) -> bool:
            gain[:] += over_outputs((step.amounts * step.slopes).T)
            move = per_row((step.amounts * lengths).T[group], step.found) * step.found
            left = product(start.left(step), units_of_p)
            low[:], high[:] = reached.advance(move, gain * units_of_p, left)
            return is_enough(low, high)

        # Each response takes its own steps: those that suit a large one can ruin a small one.
        sharing = Apart(() if problem.family.has_classes else problem.family.outputs)
        precondition = Preconditioner(problem, start.curvature)
        steps = yield from conjugate_gradients(
            times, precondition, start.residual, sharing, watch, _MOST_STEPS
        )
        self._found.append({"row": members["row"], "eta": reached.eta})
        return Solved(low, high, steps)
