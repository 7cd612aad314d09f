"""Leaving out more than a row: groups, folds and the future."""

from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.evaluate import Evaluator
from dacv._algorithm.fit import Fit
from dacv._algorithm.holdouts.evaluate import FoldEvaluator, GroupEvaluator
from dacv._algorithm.holdouts.group_refits import GroupRefitter
from dacv._algorithm.job import Job
from dacv._algorithm.refits.refitter import Refitter


def evaluator_for(job: Job, fit: Fit, checkpoint: Checkpoint) -> Evaluator:
    if job.holdout.is_rows:
        return Evaluator(job, fit, checkpoint)
    return (FoldEvaluator if job.holdout.is_exact else GroupEvaluator)(job, fit, checkpoint)


def refitter_for(job: Job) -> Refitter:
    return Refitter(job) if job.holdout.is_rows else GroupRefitter(job)
