"""Leave-one-out problems as the columns of one descent."""

from functools import partial

import numpy as np

from dacv._algorithm.solvers.lbfgs import HISTORY, Descent, Trial
from dacv._algorithm.steps.estimates import Estimator
from dacv._algorithm.evaluate import Evaluation
from dacv._algorithm.job import Job
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.split import Split
from dacv._engine.program import Program, locate
from dacv._engine.tasks import concatenate, cut
from dacv._math.hashing import checksum
from dacv._math.linalg import column_dots
from dacv._math.types import Array, Block, Columns, Totals


def batches(job: Job, problem: Problem, count: int, most: int = 256) -> list[slice]:
    """Runs of refits that can share their passes."""
    size = min(job.columns_at_once(problem.n_columns, 12, 4 * HISTORY + 24), most)
    return [slice(first, first + size) for first in range(0, count, size)]


def name_of(rows: Array) -> str:
    """For the checkpoint of these rows' refits."""
    return f"{checksum(rows.astype(np.float64), 0):016x}"


def _pick(estimator: Estimator, wanted: Array, rows: Columns) -> Totals:
    at = locate(wanted, rows["row"])[1]
    return {"picked": [cut(estimator.with_p(rows), at)] if len(at) else []}


def values_of(job: Job, evaluation: Evaluation, rows: Array, phase: str) -> Columns:
    """The brackets, responses, slopes and estimates of p of these sorted rows."""
    pick = partial(_pick, evaluation.estimator, rows)
    return concatenate(evaluation.brackets.table.reduce_rows(phase, pick, job.responses)["picked"])


class Batch:
    """Each problem lacks one row. They start at the fit, and drop out as they are finished."""

    def __init__(
        self, evaluation: Evaluation, problem: Problem, rows: Columns, X: Block, phase: str
    ) -> None:
        self._problem, self._rows, self._phase = problem, rows, phase
        self._theta, curvature = evaluation.fit.theta, evaluation.hessian.curvature
        self.x = problem.coordinates.rows_as_columns(X)
        self.active = np.arange(X.shape[0])
        self._descent = Descent.at(
            np.tile(self._theta[:, None], X.shape[0]),
            curvature.gradient[:, None] - rows["d1"] * self.x,
        )
        # Take each row out of the preconditioner by Sherman and Morrison's formula. An approximate
        # inverse can put a leverage above 1, so the row's estimated leverage is the limit.
        d2, self._shared = rows["d2"], Preconditioner(evaluation.problem, curvature)
        self._solved = self._shared(self.x)
        most = np.minimum(1 + d2 * rows["p"], 10 * (1 + d2 * rows.get("head", rows["p"])))
        self._change = d2 / np.maximum(1 - d2 * column_dots(self.x, self._solved), 1 / most)

    def precondition(self, vectors: Array) -> Array:
        which = np.tile(self.active, vectors.shape[1] // len(self.active))
        solved = self._solved[:, which]
        return np.asarray(
            self._shared(vectors) + self._change[which] * column_dots(solved, vectors) * solved
        )

    def step(self, direction: Array | None = None) -> Program[tuple[Trial, Array, Array]]:
        """One pass: what it found, which steps were taken, and the predictors at their ends."""
        descent, problem = self._descent, self._problem
        step = (
            descent.direction(self.precondition) * descent.damping
            if direction is None
            else direction
        )
        reached = self.predictors(descent.theta + step)
        left_out = Split("row", self._rows["row"][self.active])
        trial = yield from descent.attempt(problem, step, self._phase, left_out, self._theta)
        return trial, descent.advance(trial, problem.family.nu), reached

    def predictors(self, theta: Array) -> Array:
        return np.asarray(
            column_dots(self.x[:, self.active], theta) + self._rows["offset"][self.active]
        )

    def predictors_at_optimum(self, solutions: Array) -> Array:
        """To first order in the gradient, given each row's solution of H v = x."""
        descent = self._descent
        return np.asarray(
            self.predictors(descent.theta)
            - column_dots(solutions[:, self.active], descent.gradient)
        )

    def keep(self, going: Array) -> None:
        if not going.all():
            self.active, self._descent = self.active[going], self._descent.only(going)
