"""Algorithm 1 for many classes, whether rows or groups are left out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._algorithm.steps.brackets import Brackets
from dacv._algorithm.hessians.products import ClassProbes
from dacv._algorithm.steps.class_forms import ClassSteps, JointSteps, SeparateSteps, as_probed
from dacv._algorithm.evaluation import FoldEvaluator, GroupBrackets, GroupEvaluator, Settled
from dacv._algorithm.probes.groups import GroupProbes
from dacv._algorithm.steps.groups import own_responses
from dacv._algorithm.hessians.routes import Hessian
from dacv._algorithm.hessians.multinomial import JointHessian, SeparateHessians
from dacv._engine.program import PER_ROW, Program, scan
from dacv._math.families import Family
from dacv._math.types import Columns


def _in_sample(brackets: Columns, responses: Columns) -> Columns:
    given = {"y": responses["y"], "sample_weight": responses["weight"]}
    return given | {"eta": brackets["z"], "leverage": brackets["leverage"]}


def _of_rows(columns: Columns) -> Columns:
    return {name: columns[name] for name in ("row", "z", "leverage", "form") if name in columns}


def _as_groups(family: Family, alpha: float, steps: Columns, responses: Columns) -> Columns:
    rows = steps | own_responses(responses)
    if "tail_step" in rows:
        return rows | as_probed(family, alpha, rows)
    nothing = np.zeros(len(rows["z"]))
    return rows | {"tail_step": nothing, "outside": nothing, "lost": nothing}


@dataclass(frozen=True)
class ClassEvaluator(GroupEvaluator):
    """Without groups, each row is one."""

    def _bracket_rows(self, hessian: Hessian) -> Program[Brackets]:
        problem, grouping = hessian.problem, self.job.holdout.grouping
        assert isinstance(hessian, JointHessian | SeparateHessians)
        steps = (
            JointSteps.of(hessian)
            if isinstance(hessian, JointHessian)
            else SeparateSteps.of(hessian)
        )
        predictor = problem.coordinates.predictors(self.fit.theta, np.float64)
        kernel = ClassSteps(problem.family, problem.coordinates, predictor, steps)
        totals = yield from scan("estimates", kernel, keeps_rows=True, by_group=bool(grouping))
        rows = totals[PER_ROW].map("estimates", _of_rows)
        groups = totals[PER_ROW].map(
            "estimates",
            partial(_as_groups, problem.family, problem.alpha),
            grouping.responses if grouping else self.job.responses,
        )
        q_max, magnification = (float(totals[name].value) for name in ("q_max", "magnification"))
        rows = grouping.by_row(rows) if grouping else rows
        return GroupBrackets(rows, q_max, magnification, totals["freedom"], groups)

    def _probes(self, hessian: Hessian, brackets: GroupBrackets) -> GroupProbes:
        return ClassProbes(self.job, hessian, brackets, brackets.groups, None)

    def leverages(self, hessian: Hessian, brackets: Brackets) -> Program[Settled]:
        yield from ()
        return Settled(
            brackets.table.map("bounds", _in_sample, self.job.responses), brackets.inside_freedom
        )


@dataclass(frozen=True)
class ClassFoldEvaluator(FoldEvaluator, ClassEvaluator):
    """Exact folds, with the leverages of classes."""
