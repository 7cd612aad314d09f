"""The steps that suit what is left out and what is predicted."""

from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.steps.classes import ClassEvaluator, ClassFoldEvaluator
from dacv._algorithm.evaluate import Evaluator
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.evaluation import FoldEvaluator, GroupEvaluator
from dacv._algorithm.holdouts.group_refits import GroupRefitter
from dacv._algorithm.job import Job
from dacv._algorithm.refits.refitter import Refitter


def evaluator_for(job: Job, fit: Fit, checkpoint: Checkpoint) -> Evaluator:
    holdout, kind = job.holdout, Evaluator
    if fit.problem.family.has_classes:
        kind = ClassFoldEvaluator if holdout.is_exact else ClassEvaluator
    elif not holdout.is_rows:
        kind = FoldEvaluator if holdout.is_exact else GroupEvaluator
    return kind(job, fit, checkpoint)


def refitter_for(job: Job) -> Refitter:
    is_single = job.holdout.is_rows and job.route.size.outputs == 1
    return Refitter(job) if is_single else GroupRefitter(job)
