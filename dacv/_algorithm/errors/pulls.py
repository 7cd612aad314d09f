"""How hard each row pulls on the fit: leaving out some rows moves it by inv(H) @ X.T @ pulls."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.model.coordinates import Linear, Precision
from dacv._algorithm.model.problem import weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._algorithm.solvers.linear import solve
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._engine.program import PER_ROW, Band, Program, scan, with_kernels
from dacv._engine.tables import Table
from dacv._math import blocks
from dacv._math.dispersion import Squares
from dacv._math.families import Family
from dacv._math.hashing import row_uniforms
from dacv._math.outputs import per_row
from dacv._math.quantiles import residuals
from dacv._math.types import Array, Columns, Totals

_POOL_STREAM, _SIGN_STREAM = 2**43, 2**43 + 1  # of random numbers, apart from those of any draw
#: A column lies in one group if the groups' random marks vary by less than this in its rows.
_ONE_MARK = 1e-13


def _pulls(family: Family, has_labels: bool, rows: Columns) -> Columns:
    weight, y = rows["sample_weight"], rows["y"]
    used = per_row(weight > 0, rows["eta"])
    z, step = np.where(used, rows["eta"], 0.0), np.where(used, rows["eta_loo"] - rows["eta"], 0.0)
    first, _, bent = family.expand(z, y, step)
    # A label cannot be overdispersed, so only the scale of the weights is left to measure.
    squares = weight if has_labels else residuals(family, z + step, y, weight) ** 2
    return {"pull": per_row(weight, z) * (first + bent), "square": squares, "weight": weight}


def _stepped_alone(family: Family, rows: Columns) -> Columns:
    """Each row's own Newton step, from its leverage. That of many classes is shared out evenly."""
    first, second = family.derivatives(rows["eta"], rows["y"])
    share = rows["leverage"] / (family.outputs[0] - 1 if family.has_classes else 1)
    step = first * per_row(share / (1 - share), first) / per_row(second, first)
    return rows | {"eta_loo": rows["eta"] + np.where(np.isnan(step), 0.0, step)}


def _squares(rows: Columns) -> Totals:
    return {"squares": Squares.of(rows["square"][rows["weight"] > 0])}


def _pooled(units: Array | None, count: int, rows: Columns, places: Columns) -> Columns:
    unit = places["unit"]
    if units is not None:
        return rows | {"pool": units.searchsorted(unit)}
    signs = np.where(row_uniforms(unit, _SIGN_STREAM) < 0.5, -1.0, 1.0)
    pool = np.ceil(row_uniforms(unit, _POOL_STREAM) * count).astype(np.intp) - 1
    return rows | {"pool": pool, "pull": rows["pull"] * per_row(signs, rows["pull"])}


@dataclass(frozen=True)
class Pulls:
    """A table of each row's `pull`, and of its `pool` if pulls are added up before squaring."""

    table: Table
    #: One for all the outputs, or one for each.
    dispersion: Array
    n_pools: int = 0

    @classmethod
    def of(cls, family: Family, has_labels: bool, rows: Table) -> Self:
        """From the columns of a result."""
        table = rows.map_rows("errors", partial(_pulls, family, has_labels))
        return cls(table, table.reduce_rows("errors", _squares)["squares"].tamed_mean)

    def pooled(self, places: Table, units: Array | None, count: int) -> Self:
        """With a pool for each of these sorted units.

        Without them, groups share `count` pools. Their random signs keep the sum of squares
        unbiased, and it is then as sure as one over that many groups.
        """
        table = self.table.map("errors", partial(_pooled, units, count), places)
        return replace(self, table=table, n_pools=count if units is None else len(units))


def rows_left_out_alone(evaluation: Evaluation) -> Table:
    """The columns of a result, as they would be if single rows had been left out."""
    rows = evaluation.by_row()
    if evaluation.job.holdout.is_rows:
        return rows
    return rows.map_rows("errors", partial(_stepped_alone, evaluation.problem.family))


def _gradients(family: Family, precision: Precision, count: int, band: Band) -> Totals:
    d1 = weighted_derivatives(family, band.known["eta"], band.y, band.weight)[0]
    own = band.known["unit"][:, None] == np.arange(count)
    apart = (d1.reshape(len(d1), -1, 1) * own[:, None]).reshape(len(d1), -1)
    back = blocks.transpose_times(precision.prepared(band.X), apart.astype(precision.dtype))
    return {"back": back, "sums": apart.sum(axis=0)}


def _with_units(kernel: Callable[[Band], Totals], band: Band) -> Totals:
    return kernel(replace(band, unit=band.known["unit"]))


def _moved(precision: Precision, moves: Linear, band: Band) -> Totals:
    rows = band.known
    step = moves(precision.prepared(band.X))[np.arange(len(band.row)), ..., rows["unit"]]
    return {PER_ROW: rows | {"eta_loo": rows["eta"] + step}}


def _joined(rows: Columns, places: Columns) -> Columns:
    return {name: rows[name] for name in ("eta", "y", "sample_weight")} | places


def runs_left_out(evaluation: Evaluation, runs: Table, count: int) -> Program[Table]:
    """Likewise, by a Newton step for each of a few sets of rows that `unit` numbers from 0."""
    problem, rows = evaluation.problem, evaluation.by_row().map("errors", _joined, runs)
    coordinates, family = problem.coordinates, problem.family
    kernel = partial(_gradients, family, coordinates.precision, count)
    totals = yield from scan("errors", kernel, beside=rows)
    gradients = problem.flat(coordinates.pull_back(totals["back"], totals["sums"]))
    solving = solve(
        problem,
        evaluation.fit.theta.reshape(-1, 1),
        Preconditioner(problem, evaluation.hessian.curvature),
        gradients,
        "errors",
        Split("unit", np.arange(count)),
    )
    moves, _ = yield from with_kernels(_with_units, solving, beside=rows)
    moved = partial(_moved, coordinates.precision, coordinates.predictors(problem.shaped(moves)))
    table: Table = (yield from scan("errors", moved, beside=rows, keeps_rows=True))[PER_ROW]
    return table


def _marks(band: Band) -> Totals:
    X, marks = band.X, row_uniforms(band.known["unit"], _POOL_STREAM)
    is_used = blocks.with_data(X, 1.0 * (X.data != 0)) if blocks.is_sparse(X) else 1.0 * (X != 0)
    return {"sums": is_used.T @ ((band.weight > 0)[:, None] * marks[:, None] ** np.arange(3))}


def confined_columns(places: Table) -> Program[Array]:
    """Whether each column is zero outside one group. `places` has each row's `unit`."""
    count, marks, squares = (yield from scan("errors", _marks, beside=places))["sums"].T
    return np.asarray(squares * count - marks**2 <= _ONE_MARK * count**2)
