"""Measure the Newton steps of a sample of groups, by conjugate gradients that share their passes.

With t the part of X_g' d1 that the sketch leaves, a group's step is its head's plus X_g v, where
v solves (H - X_g' W X_g) v = t; and t @ v is what it gains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dacv._algorithm.steps.brackets import Brackets
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.probes.members import Drawn, Reached, members_of
from dacv._algorithm.steps.groups import GroupStepper, k_of
from dacv._algorithm.job import Job
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._algorithm.probes import Calibration, RowProbes
from dacv._algorithm.probes.calibrate import close_enough
from dacv._algorithm.probes.stepper import Stepper
from dacv._algorithm.probes.rows import Solved
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.hessians.routes import Hessian
from dacv._algorithm.hessians.sketch import SketchedHessian
from dacv._algorithm.sampling import Sample
from dacv._algorithm.model.split import Split
from dacv._engine.program import Band, Program, pick_rows, scan
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate, cut
from dacv._math import blocks, units
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.outputs import over_outputs, per_row
from dacv._math.totals import Sum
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
class _Product:
    family: Family
    precision: Precision
    directions: Linear
    split: Split

    def __call__(self, band: Band) -> Totals:
        X, (group, at) = self.precision.prepared(band.X), self.split.held_out(band)
        values = self.directions.in_own_precision(X)
        own, z = values[at, ..., group], band.known["z"]
        d2 = weighted_derivatives(self.family, z, band.y, band.weight)[1]
        values *= per_row(d2.astype(values.dtype)[:, None], values)
        values[at, ..., group] = 0.0
        values = values.reshape(len(values), -1)
        return {
            "product": Sum(blocks.transpose_times(X, values)),
            "sums": np.ones(len(values), values.dtype) @ values,
            "own": [{"row": band.row[at], "move": own}],
        }


@dataclass
class Progress:
    """Of conjugate gradients, for each column."""

    #: The residual's squared norm under the preconditioner, now and a step ago.
    overlap: Array
    earlier_overlap: Array
    greatest_amount: Array
    steps: int = 0


class GroupProbes(RowProbes):
    """`groups` is the table that `as_groups` made. `earlier` is a curvature from the fit."""

    def __init__(
        self,
        job: Job,
        hessian: Hessian,
        brackets: Brackets,
        groups: Table,
        earlier: Curvature | None,
    ) -> None:
        super().__init__(job, hessian, brackets)
        self.stepper, self.tables = GroupStepper.of(hessian.problem, "ns"), (groups, groups)
        is_wider = earlier is not None and earlier.rank > hessian.rank
        self._curvature = earlier if earlier and is_wider else hessian.curvature
        self._found: list[Columns] = []
        self._fetched: tuple[Array, Block] | None = None

    def stepper_for(self, sample: Sample) -> Stepper:
        members = members_of(sample.rows, "probes", self.tables[0])
        return Drawn(**vars(self.stepper), members=members)

    def conclude(
        self, stepper: Stepper, sample: Sample, measured: Calibration, earlier: Calibration
    ) -> tuple[Calibration, Array]:
        assert isinstance(stepper, Drawn)
        before = [{"row": earlier.members, "eta": earlier.eta}] if len(earlier.members) else []
        found = concatenate([*self._found, *before])
        rows, latest = np.unique(found["row"], return_index=True)
        eta, members = found["eta"][latest], stepper.members
        truth = stepper.terms(members, eta[rows.searchsorted(members["row"])])
        return replace(measured, members=rows, eta=eta), truth

    def solve(
        self, stepper: Stepper, rows: Columns, stands_for: Array, allowance: float
    ) -> Program[Solved]:
        assert isinstance(stepper, Drawn)
        width = min(self.job.columns_at_once(self.hessian.problem.n_columns, 6, 12), 512)
        solved, count = [], len(stands_for)
        members, self._fetched = np.sort(stepper.rows_of(rows["row"])[1]["row"]), None
        # One pass for the rows themselves spares each block a pass for its sums.
        if count > width and self.job.can_fetch(len(members)):
            self._fetched = members, (yield from pick_rows("probes", members))
        for block in np.array_split(np.arange(count), -(-count // width)):
            own, share = cut(rows, block), allowance * len(block) / count
            is_enough = close_enough(stepper, own, stands_for[block], share)
            solved.append((yield from self._solve(stepper, own, is_enough)))
        low, high = (np.concatenate([getattr(s, end) for s in solved]) for end in ("low", "high"))
        return Solved(low, high, max(s.steps for s in solved), None)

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

    def _residuals(self, group: Array, members: Columns) -> Program[Array]:
        """For each group, t as a flat column."""
        hessian, count, (d1, d2) = self.hessian, int(group[-1]) + 1, self._slopes(members)
        assert isinstance(hessian, SketchedHessian)
        values = np.column_stack([d1 + per_row(d2, d1) * members["head_step"], d2])
        products, sums = yield from self._sum_rows(group, members, values)
        residual, heavy = np.hsplit(hessian.coordinates.pull_back(products, sums), [-count])
        residual[0] = 0.0
        residual[1:] -= hessian.image @ (hessian.whitened.T @ residual[1:])
        # Of the rows that are left without each group.
        self._mass = np.maximum(hessian.curvature.mass - sums[-count:], 1e-300)
        self._mean = hessian.curvature.mean[:, None] - heavy[1:] / self._mass
        return residual.reshape(-1, count)

    def _product(
        self, precision: Precision, directions: Linear, split: Split
    ) -> Callable[[Band], Totals]:
        """The kernel for the Hessian without each group, times that group's direction."""
        return _Product(self.stepper.family, precision, directions, split)

    def _left(self, members: Columns, residual: Array, progress: Progress) -> Array:
        """At least what is still to be gained: by the penalty alone, and by the sketch."""
        hessian, problem = self.hessian, self.hessian.problem
        shaped = residual.reshape(problem.n_columns + 1, problem.width, -1)
        block = shaped[1:] - self._mean[:, None] * shaped[0]
        left = (shaped[0] ** 2 / self._mass + (block**2).sum(axis=0) / problem.alpha).sum(axis=0)
        k = k_of(problem.family, hessian.rounding, members)
        return np.asarray(np.fmin(left, k * (hessian.gradient_bounds(residual) ** 2).sum(axis=0)))

    def _solve(
        self, drawn: Drawn, rows: Columns, is_enough: Callable[[Array, Array], bool]
    ) -> Program[Solved]:
        hessian, problem = self.hessian, self.hessian.problem
        group, members = drawn.rows_of(rows["row"])
        is_narrow = hessian.suits_float32(
            self.job.route.size.is_large_and_sparse or problem.width > 1
        )
        is_narrow &= hessian.float32_rounding * np.max(members.get("head_k", 1.0)) < 1
        coordinates = problem.coordinates.in_precision(np.float32 if is_narrow else np.float64)
        residual = yield from self._residuals(group, members)
        # Unit columns cannot underflow in float32.
        lengths = np.linalg.norm(residual, axis=0).clip(1e-300)
        residual, units_of_p = residual / lengths, (lengths / rows["pull"].clip(1e-300)) ** 2
        precondition = Preconditioner(problem, self._curvature)
        split, direction = Split(units.key_of(members), rows["row"]), precondition(residual)
        gain, order = np.zeros(len(lengths)), np.argsort(np.argsort(members["row"]))
        # Each response takes its own steps: those that suit a large one can ruin a small one.
        shape = (-1, *(() if problem.family.has_classes else problem.family.outputs), len(gain))

        def dots(a: Array, b: Array) -> Array:
            return np.asarray(np.einsum("i...,i...->...", a.reshape(shape), b.reshape(shape)))

        def times(amounts: Array, vectors: Array) -> Array:
            return problem.flat(amounts * vectors.reshape(shape))

        progress = Progress(dots(residual, direction), gain, gain)
        reached = Reached(drawn, rows, group, members)
        while True:
            directions = coordinates.predictors(problem.shaped(direction))
            kernel = self._product(coordinates.precision, directions, split)
            totals = yield from scan("probes", kernel, beside=self.brackets.table)
            image = problem.flat(coordinates.pull_back(totals["product"].value, totals["sums"]))
            image += problem.penalty_gradient(direction)
            curved, overlap = dots(direction, image), progress.overlap
            amount = np.where(curved > 0, overlap / curved, 0.0)
            gain, residual = (
                gain + over_outputs((amount * overlap).T),
                residual - times(amount, image),
            )
            solved, greatest = precondition(residual), np.maximum(progress.greatest_amount, amount)
            progress = Progress(dots(residual, solved), overlap, greatest, progress.steps + 1)
            move = concatenate(totals["own"])["move"][order]
            low, high = reached.advance(
                per_row((amount * lengths).T[group], move) * move,
                gain * units_of_p,
                product(self._left(members, residual, progress), units_of_p),
            )
            if is_enough(low, high) or progress.steps >= _MOST_STEPS:
                self._found.append({"row": members["row"], "eta": reached.eta})
                return Solved(low, high, progress.steps, None)
            direction = solved + times(
                np.where(overlap > 0, progress.overlap / overlap, 0.0), direction
            )
