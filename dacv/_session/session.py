"""One call's data, made ready: planned, checked, surveyed, and given a route."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.hessians.base import Size
from dacv._algorithm.job import Job
from dacv._algorithm.model.penalty import Penalty
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.survey import Survey, survey
from dacv._algorithm.refits.audit import Audited
from dacv._algorithm.refits.verify import verify
from dacv._algorithm.solvers.fit import Fit, fit_model
from dacv._data.dataset import Dataset
from dacv._data.selections import Features
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.engine import Engine, current_backend
from dacv._engine.plan import make_plan
from dacv._engine.program import Program, together
from dacv._engine.progress import Progress
from dacv._engine.tasks import blas_for
from dacv._math.hashing import checksum
from dacv._math.types import Array
from dacv._results.storage.checkpoints import StoredCheckpoint
from dacv._results.values.columns import is_held_in_memory
from dacv._session.covariates import Covariates
from dacv._session.gaps import Gaps, treat_gaps
from dacv._session.notes import Notes
from dacv._session.penalties import column_factors
from dacv._session.planning import is_lopsided, plan_job, route_for
from dacv._session.request import GivenFit, Request
from dacv._session.responses import Responses, most_classes, prepare_responses
from dacv._session.splitting import Splitting
from dacv._session.workspace import Workspace
from dacv._storage.output import Output

T = TypeVar("T")

#: A path of least squares takes one decomposition, and about this many runs of probes.
_RIDGE_REPEATS = 4.0


@dataclass(frozen=True)
class Session:
    """What `loo`, `tune` and `exact_loo` work with."""

    data: Dataset
    request: Request
    output: Output | None
    notes: Notes
    gaps: Gaps
    responses: Responses
    splitting: Splitting
    #: Reads X, and counts the passes.
    reader: Engine
    workspace: Workspace
    job: Job
    checkpoint: Checkpoint
    survey: Survey
    #: What each column's penalty is multiplied by, if they differ.
    factors: Array | None
    #: Holds the risk of the unpenalised columns alone, once it has been found.
    _covariates: list[float | None] = field(default_factory=list)

    @property
    def covariates_risk(self) -> float | None:
        return self._covariates[0] if self._covariates else None

    def run(self, program: Program[T]) -> T:
        """The first program shares its passes with the check of any unpenalised columns."""
        free = self.survey.coordinates.free
        if self._covariates or not len(free):
            return self._run(program)
        names = Features(self.gaps.n_features, self.gaps.feature_names, [])
        alone = Covariates(self.job, self.workspace.unpenalised, list(map(names.name_of, free)))
        both = together([alone.risk(self.checkpoint.within("covariates")), program])
        risk, result = self._run(both)
        self._covariates.append(risk)
        return cast(T, result)

    def _run(self, program: Program[T]) -> T:
        route, width = self.job.route, self.workspace.unpenalised.n_columns
        with blas_for(
            route.size.outputs
            * (2 * width * max(route.rank, 64) ** 2 if route.is_sketched else 2 * width**3)
        ):
            return self.workspace.engine.run(program)

    def verify(self, evaluation: Evaluation) -> Program[tuple[Evaluation, Audited | None]]:
        """Refit and audit as the call asks."""
        method = self.request.method
        return verify(evaluation, refit=method.refit, audit_size=method.audit)

    def fit(self, lam: float, given: GivenFit | None) -> Fit:
        if given:
            given.check_shape(self.responses.family.outputs, self.gaps.n_features)
            return self.workspace.adopt(lam, given.coef, given.intercept)
        return self.run(fit_model(self.job, self.workspace.problem(lam), None, self.checkpoint))


@contextmanager
def open_session(
    data: Dataset, request: Request, output: Output | None, needs_steps: bool = True
) -> Iterator[Session]:
    """Without `needs_steps`, groups are not brought together for their Newton steps."""
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))  # overflow is handled as infinity
        if output:
            stack.enter_context(output)
        progress = Progress()
        stack.callback(progress.close)
        session = _prepare(data, request, output, progress, needs_steps)
        grouping = session.job.holdout.grouping
        # A result that stays on the workers needs the copy to remake the parts that are lost.
        if grouping and (
            output or is_held_in_memory(data.X.shape[0], False, session.job.route.size.outputs)
        ):
            stack.callback(grouping.remove_copy)
        yield session


def _prepare(
    data: Dataset, request: Request, output: Output | None, progress: Progress, needs_steps: bool
) -> Session:
    model, method, least_lam = request.model, request.method, request.least_lam
    backend, notes = current_backend(), Notes()
    backend.check([s for s in (data.X, data.row_id, *data.per_row.values()) if s and s.is_stored])
    features = Features(data.X.shape[1], data.feature_names, data.encoded)
    factors, family = (
        column_factors(model.penalty_factor, features, model.fit_intercept),
        model.family,
    )
    if family.has_classes:  # the plan must count them
        plan = make_plan(data.X, backend.resources(), lazily=True)
        raw = Engine(data, backend, plan, progress).raw_responses()
        family = family.with_outputs(most_classes(raw, family, data))
    is_many = request.is_path or request.folding.folds is not None or "groups" in data.per_row
    plan, _ = plan_job(data, method, backend.resources(), least_lam, family, is_many)
    notes.add(*data.warnings, *plan.warnings)

    reader = Engine(data, backend, plan, progress)
    gaps, raw = treat_gaps(reader, data)
    factors = None if factors is None else gaps.for_all_features(factors)
    responses = prepare_responses(raw, model, notes, data)
    splitting = Splitting.of(reader, raw, responses, request)
    notes.add(splitting.check_classes(responses))
    reader.responses = splitting.table
    found = reader.run(
        survey(
            Penalty(model.fit_intercept, model.standardize, factors),
            n_rows=data.X.shape[0],
            wants_checksum=output is not None,
            feature_names=gaps.feature_names,
        )
    )
    family = responses.family
    problem = Problem.of(family, found, data.X.shape[0], responses.y, responses.offset)

    identity = _identity(data, request, found, responses)
    identity["what is left out"] = splitting.left_out.checksum
    identity["the penalty's terms"] = None if factors is None else checksum(factors, 0)
    lopsided = is_lopsided(found, problem.n_rows, least_lam)
    begun = StoredCheckpoint.route_begun(output, identity) if output else None
    kept = found.columns_to_keep()
    route = route_for(
        method,
        Size(
            problem.n_rows,
            problem.n_columns if kept is None else int(kept.sum()),
            found.nonzeros,
            problem.width,
            len(found.coordinates.free),
        ),
        plan,
        least_lam,
        has_classes=family.has_classes,
        preferred=begun or ("full" if lopsided and not family.has_classes else None),
        sketch_repeats=_RIDGE_REPEATS if request.is_path and not model.family.nu else 1.0,
    )
    splitting = splitting.refitting_large_groups(reader, route, not model.family.nu)
    reader.responses = splitting.table
    workspace = Workspace.of(reader, problem, kept, route)
    engine = workspace.engine
    holdout = splitting.holdout(engine, needs_steps)
    notes.add(holdout.grouping.warning if holdout.grouping else None)
    job = Job(engine.responses, route, engine.plan, method.approx, method.max_iter, holdout)
    identity["the groups that are refitted"] = splitting.left_out.n_exact or None
    identity["route"] = [route.name, route.rank]
    identity["the basis of the rows"] = workspace.row_space and workspace.row_space.basis_checksum
    checkpoint = StoredCheckpoint.open(output, identity) if output else Checkpoint()
    return Session(
        data,
        request,
        output,
        notes,
        gaps,
        responses,
        splitting,
        reader,
        workspace,
        job,
        checkpoint,
        found,
        factors,
    )


def _identity(
    data: Dataset, request: Request, found: Survey, responses: Responses
) -> dict[str, Any]:
    """All that a checkpoint must share with the job that continues it."""
    return {
        **request.model.settings(),
        **asdict(request.method),
        **request.penalties,
        "X": [*data.X.shape, found.checksum],
        "y or sample_weight": responses.checksum,
        "offset": responses.offset_checksum,
    }
