"""The steps of many classes. A row's C predictors move together, as the rows of a group do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.hessians.multinomial import JointHessian, SeparateHessians
from dacv._algorithm.probes.calibrate import Probes
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.probes.classes import ClassProbes, ClassTraits
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.base import InSample, Steps
from dacv._algorithm.steps.brackets import Brackets
from dacv._algorithm.steps.class_forms import ClassForms, JointForms, SeparateForms, as_probed
from dacv._algorithm.steps.estimates import Estimator
from dacv._algorithm.steps.groups import GroupEstimator, OwnResponses
from dacv._algorithm.steps.stepper import GroupStepper
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import PER_ROW, Program, scan
from dacv._math.bounds import Certificate
from dacv._math.families import Family
from dacv._math.types import Columns


def _in_sample(brackets: Columns, responses: Columns) -> Columns:
    given = {"y": responses["y"], "sample_weight": responses["weight"]}
    return given | {"eta": brackets["z"], "leverage": brackets["leverage"]}


def _only(names: tuple[str, ...], columns: Columns) -> Columns:
    return {name: columns[name] for name in names}


def _joint_steps(own: OwnResponses, steps: Columns, responses: Columns) -> Columns:
    nothing = np.zeros(len(steps["z"]))
    return steps | own(responses) | {"tail_step": nothing, "outside": nothing, "lost": nothing}


def _separate_steps(
    family: Family, alpha: float, own: OwnResponses, steps: Columns, responses: Columns
) -> Columns:
    rows = steps | own(responses)
    return rows | as_probed(family, own.draws, alpha, rows)


@dataclass(frozen=True)
class _ClassSteps(Steps):
    """For rows or for groups."""

    name = "groups"

    def _measure(
        self, kernel: ClassForms, as_steps: Callable[..., Columns], *kept: str
    ) -> Program[Brackets]:
        """`kept` are further columns that are wanted in the order of X."""
        grouping = self.job.holdout.grouping
        totals = yield from scan("estimates", kernel, keeps_rows=True, by_group=bool(grouping))
        rows = totals[PER_ROW].map("estimates", partial(_only, ("row", "z", "leverage", *kept)))
        steps = totals[PER_ROW].map(
            "estimates",
            partial(as_steps, OwnResponses.of(self.job.holdout)),
            grouping.responses if grouping else self.job.responses,
        )
        return Brackets.of(totals, grouping.by_row(rows) if grouping else rows, steps, steps)

    def in_sample(
        self, hessian: Hessian, brackets: Brackets, fit: Fit, checkpoint: Checkpoint
    ) -> Program[InSample]:
        yield from ()
        columns = brackets.rows.map("bounds", _in_sample, self.job.responses)
        return InSample(columns, brackets.inside_freedom)


@dataclass(frozen=True)
class JointClassSteps(_ClassSteps):
    """Exact Newton steps, through the whole Hessian."""

    def measure(self, hessian: JointHessian, fit: Fit) -> Program[Brackets]:
        kernel = ClassForms.of(hessian.problem, fit.theta, JointForms.of(hessian))
        return self._measure(kernel, _joint_steps)

    def probes(self, hessian: Hessian, brackets: Brackets, fit: Fit) -> Probes:
        raise AssertionError("an exact route takes no probes")

    def estimator(
        self, hessian: Hessian, certificate: Certificate, calibration: Calibration
    ) -> Estimator:
        stepper = GroupStepper.of(hessian.problem, draws=self.job.holdout.draws)
        family = hessian.problem.family
        return GroupEstimator(family, stepper, certificate, calibration, rounding=hessian.rounding)


@dataclass(frozen=True)
class SeparateClassSteps(_ClassSteps):
    """Each class steps as if the others stood still, which probes correct and nothing bounds."""

    def measure(self, hessian: SeparateHessians, fit: Fit) -> Program[Brackets]:
        problem = hessian.problem
        kernel = ClassForms.of(problem, fit.theta, SeparateForms.of(hessian))
        as_steps = partial(_separate_steps, problem.family, problem.alpha)
        return self._measure(kernel, as_steps, "form")

    def probes(self, hessian: SeparateHessians, brackets: Brackets, fit: Fit) -> Probes:
        return ClassProbes(self.job, hessian, brackets, self._stepper(hessian))

    def estimator(
        self, hessian: Hessian, certificate: Certificate, calibration: Calibration
    ) -> Estimator:
        family = hessian.problem.family
        return GroupEstimator(family, self._stepper(hessian), certificate, calibration)

    def _stepper(self, hessian: Hessian) -> GroupStepper:
        return GroupStepper.of(hessian.problem, draws=self.job.holdout.draws, traits=ClassTraits())
