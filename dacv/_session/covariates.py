"""The model of the unpenalised columns alone: its risk, and whether it can be fitted at all.

The penalty keeps every other coefficient finite and determined. So the whole model has one optimum,
with any rows left out, just when this small one has.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dacv._algorithm.evaluate import evaluate
from dacv._algorithm.hessians.base import Size
from dacv._algorithm.hessians.full import Full
from dacv._algorithm.hessians.multinomial import Joint
from dacv._algorithm.job import Job
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.fit import Fit, Start, fit_model, start_at
from dacv._algorithm.solvers.preconditioner import Preconditioner
from dacv._data.names import listed
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import Band, Program, on_columns, scan, together
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.totals import Maximum
from dacv._math.types import Array, Totals

#: Columns are collinear if a combination of them keeps under this share of their variance.
_COLLINEAR = 1e-11
#: Newton's method needs no more steps than this, unless there is no optimum.
_MOST_STEPS = 40
#: A column is named if it has this share of the greatest part in a faulty direction.
_TAKES_PART = 0.05
_REMEDY = (
    "give them a penalty: a positive penalty_factor, or in a formula ridge(x) or (1|g) in place of "
    "a plain term."
)


@dataclass(frozen=True)
class Covariates:
    """The free columns of a job, by the names that the user knows."""

    job: Job
    whole: Problem
    names: list[str]

    def risk(self, checkpoint: Checkpoint) -> Program[float | None]:
        """None if it is infinite. Raises if these columns do not determine a model."""
        return on_columns(self.whole.coordinates.free, self._validate(checkpoint))

    def _validate(self, checkpoint: Checkpoint) -> Program[float | None]:
        job, problem = self._alone()
        key = "since" if job.holdout.is_forward else job.holdout.key
        start, found = yield from together(
            [start_at(job.route, problem), scan("fit", partial(_extents, key))]
        )
        self._check_rank(start)
        self._check_spread(*found["ends"].value)
        fit = yield from fit_model(job, problem, start, checkpoint)
        self._check_optimum(fit)
        evaluation = yield from evaluate(job, fit, checkpoint)
        if not evaluation.rounding < 1:
            raise InputError(
                f"Without some {self._piece}, the unpenalised columns {listed(self.names, 10)} are "
                "collinear, as when a base level occurs only there. Merge rare levels, or "
                + _REMEDY
            )
        return float(evaluation.risk.value) if np.isfinite(evaluation.risk.value) else None

    def _alone(self) -> tuple[Job, Problem]:
        whole, route = self.whole, self.job.route
        is_free = np.isin(np.arange(len(whole.coordinates.factor)), whole.coordinates.free)
        coordinates = replace(whole.coordinates.narrowed(is_free), free=np.zeros(0, int))
        problem = replace(
            whole,
            lam=0.0,
            coordinates=coordinates,
            magnitude=whole.magnitude[is_free],
            gram_error=0.0,
            pattern=None,
            joins_classes=route.has_classes,
        )
        size = Size(whole.n_rows, len(self.names), None, route.size.outputs)
        small = (Joint if route.has_classes else Full)(size, size.columns, route.seed)
        return replace(self.job, route=small, max_iter=_MOST_STEPS), problem

    @property
    def _piece(self) -> str:
        pieces = {"row": "row", "unit": "group", "fold": "fold"}
        return "later block" if self.job.holdout.is_forward else pieces[self.job.holdout.key]

    def _named(self, parts: Array) -> str:
        chosen = np.flatnonzero(parts >= _TAKES_PART * parts.max())
        return f"column{'s' * (len(chosen) > 1)} {listed([self.names[i] for i in chosen], 10)}"

    def _check_rank(self, start: Start) -> None:
        product = start.curvature.product
        scale = 1 / np.sqrt(np.diag(product).clip(np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(product * scale * scale[:, None])
        if values[0] < _COLLINEAR:
            parts = np.linalg.norm(vectors[:, values < _COLLINEAR], axis=1)
            constant = ", or add up to a constant" * start.problem.coordinates.has_intercept
            raise InputError(
                f"The unpenalised {self._named(parts)} are collinear{constant}, so their "
                f"coefficients are not determined. Drop one of them, or {_REMEDY}"
            )

    def _check_spread(self, negated_least: Array, greatest: Array) -> None:
        is_forward = self.job.holdout.is_forward
        if (is_lacked := -negated_least > 0 if is_forward else -negated_least == greatest).any():
            named = self._named(is_lacked)
            if is_forward:
                raise InputError(
                    "Forward validation first trains on the earliest rows alone, and they hold "
                    f"only zeros in the unpenalised {named}. For a factor whose levels arrive "
                    "over time, such as the month, write (1|g) in place of g: a level that has "
                    "not been seen yet then gets the average. Otherwise drop such columns, or "
                    "penalise them with ridge(x) or a positive penalty_factor."
                )
            raise InputError(
                f"Some training set says nothing of the unpenalised {named}, as only zeros stand "
                f"there in all but one {self._piece}. Merge rare levels, or {_REMEDY}"
            )

    def _check_optimum(self, fit: Fit) -> None:
        if fit.converged or fit.curvature is None or not fit.problem.family.nu:
            return
        problem, family = fit.problem, fit.problem.family
        step = Preconditioner(problem, fit.curvature)(fit.curvature.gradient.reshape(-1, 1))
        parts = np.abs(step.reshape(problem.n_columns + 1, -1)[1:]).max(axis=1)
        is_categorical = family.has_classes or family.name == "logistic"
        what = "the classes" if is_categorical else "rows in which y is always zero"
        raise InputError(
            f"The unpenalised {self._named(np.nan_to_num(parts))} can separate {what}, so the "
            f"model has no optimum. Merge such levels with others, or {_REMEDY}"
        )


def _extents(key: str, band: Band) -> Totals:
    """For each column, over the rows that use it: minus the least key, and the greatest."""
    is_used = (blocks.dense(band.X) != 0) & (band.weight > 0)[:, None]
    keys = np.broadcast_to(getattr(band, key)[:, None] * 1.0, is_used.shape)
    ends = [each.max(axis=0, where=is_used, initial=-np.inf) for each in (-keys, keys)]
    return {"ends": Maximum(np.array(ends))}
