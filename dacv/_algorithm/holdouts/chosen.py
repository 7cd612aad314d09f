"""The refitted predictors of chosen rows, on the driver."""

from functools import partial

import numpy as np

from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.steps.estimates import Refits
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.refits.folds import EXACTLY, radii, refit_split
from dacv._algorithm.refits.sets import Refitted
from dacv._algorithm.refits.certificate import Radius
from dacv._algorithm.job import Job
from dacv._algorithm.model.split import Split
from dacv._engine.program import Program
from dacv._engine.tasks import concatenate, cut
from dacv._math.outputs import over_outputs
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import match


def _refitted(split: Split, radius: Radius, wanted: Array | None, rows: Columns) -> Totals:
    at = ~np.isnan(over_outputs(rows["eta"])) if wanted is None else match(wanted, rows["row"])[1]
    found = {"rows": rows["row"], "eta": rows["eta"], "radius": radii(split, radius, rows)}
    return {"found": [cut(found, at)]}


def collect(job: Job, refitted: Refitted, wanted: Array | None = None) -> Refits:
    """Of these sorted rows, or of all that were left out."""
    pick = partial(_refitted, refitted.split, refitted.radius, wanted)
    return Refits(**concatenate(refitted.table.reduce_rows("refit", pick, job.responses)["found"]))


def _sets_of(key: str, wanted: Array, rows: Columns) -> Totals:
    return {"ids": rows[key][match(wanted, rows["row"])[1]].tolist()}


def refit_with_their_sets(
    job: Job, fit: Fit, key: str, rows: Array, checkpoint: Checkpoint
) -> Program[tuple[Refits, float]]:
    """Without all the rows that share each one's `key`, and with the unit of the errors.

    A row that is only trained on gets NaN.
    """
    ids = np.unique(job.responses.reduce_rows("refit", partial(_sets_of, key, rows))["ids"])
    if ids[-1] < 0:
        return Refits(
            rows, np.full((len(rows), *fit.problem.family.outputs), np.nan), np.zeros(len(rows))
        ), 1.0
    split = Split(key, ids[ids >= 0], job.holdout.is_forward)
    refitted = yield from refit_split(job, fit, split, EXACTLY, checkpoint, "refit")
    return collect(job, refitted, rows), refitted.unit
