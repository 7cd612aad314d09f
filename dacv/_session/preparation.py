"""Making one call's data ready: planned, checked, surveyed, and given a route."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from dacv._algorithm.budget import Budget, Work
from dacv._algorithm.hessians.base import Size
from dacv._algorithm.job import Job
from dacv._algorithm.model.penalty import Penalty
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.model.survey import Survey, survey
from dacv._data.dataset import Dataset
from dacv._data.formulas.design import Design
from dacv._data.formulas.expansion import Expanded
from dacv._data.selections import Features
from dacv._data.used_columns import UsedColumns
from dacv._engine.backend import Backend
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.engine import Engine, current_backend
from dacv._engine.plan import Resources, make_plan
from dacv._engine.program import together
from dacv._engine.progress import Progress
from dacv._math.families import Family
from dacv._math.types import Array
from dacv._results.storage.checkpoints import StoredCheckpoint
from dacv._results.values.columns import is_held_in_memory
from dacv._results.values.levels import Levels
from dacv._session.codes import columns_like_codes
from dacv._session.designing import learn_design
from dacv._session.levels import level_weights
from dacv._session.missing import treat_missing
from dacv._session.narrowing import Narrowing, may_be_narrowed, narrowed, used_columns
from dacv._session.notes import Notes
from dacv._session.penalties import Penalties
from dacv._session.planning import is_lopsided, plan_job, route_for, with_penalties, work_of
from dacv._session.request import Request
from dacv._session.responses import Responses, most_classes, prepare_responses
from dacv._session.session import Session
from dacv._session.splitting import Splitting
from dacv._session.workspace import Workspace
from dacv._storage.output import Output

#: A path of least squares takes one decomposition, and about this many runs of probes.
_RIDGE_REPEATS = 4.0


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


@dataclass(frozen=True)
class Outline:
    """All that must be known of a call before it can be planned."""

    request: Request
    #: Under a formula, its X is the design.
    data: Dataset
    design: Design | None
    features: Features
    family: Family
    penalties: Penalties
    #: The terms' penalties, if they are given.
    lams: Array | None
    #: Those that it took to find this out.
    passes: int
    #: The user's columns that it has, if it lacks the empty ones.
    used: UsedColumns | None = None

    @classmethod
    def of(cls, data: Dataset, request: Request, backend: Backend, progress: Progress) -> Self:
        model = request.model
        data, design, passes = _designed(data, request, backend, progress)
        features, family = Features(data.X.shape[1], data.feature_names, data.encoded), model.family
        penalties, lams = Penalties.of(model, features, design), None
        if penalties.terms and not request.is_path:
            penalties = penalties.freeing(lams := penalties.lams(request.penalties["lam"]))
        if family.has_classes:  # the plan must count them
            raw = _streaming(data, backend, progress).raw_responses()
            family = family.with_outputs(most_classes(raw, family, data))
        return cls(request, data, design, features, family, penalties, lams, passes)

    def without_empty_columns(self, backend: Backend, progress: Progress) -> Self:
        """Only where X is so wide that they would decide the plan."""
        if not may_be_narrowed(self.data):
            return self
        reader = _streaming(self.data, backend, progress)
        used = used_columns(reader)
        found = replace(self, passes=self.passes + reader.passes, used=used)
        if used is None:
            return found
        data, penalties = narrowed(self.data, used), self.penalties.of_columns(used.places)
        features = Features(used.count, data.feature_names, [])
        return replace(found, data=data, features=features, penalties=penalties)

    def planned(self, resources: Resources, is_stored: bool) -> tuple[Budget, Work]:
        """Raises if the job cannot fit. `is_stored` says whether its result goes to a store."""
        data, request, family, penalties = self.data, self.request, self.family, self.penalties
        work = work_of(data, request, family, penalties, is_stored)
        return plan_job(data, request, resources, family, penalties, work), work


def _prepare(
    data: Dataset, request: Request, output: Output | None, progress: Progress, needs_steps: bool
) -> Session:
    model, method, least_lam = request.model, request.method, request.least_lam
    backend, notes = current_backend(), Notes()
    backend.check([s for s in (data.X, data.row_id, *data.per_row.values()) if s and s.is_stored])
    given = Outline.of(data, request, backend, progress)
    outline = given.without_empty_columns(backend, progress)
    data, design, features = outline.data, outline.design, outline.features
    penalties, lams, used = outline.penalties, outline.lams, outline.used
    budget, work = outline.planned(backend.resources(), is_stored=output is not None)
    plan = budget.plan
    notes.add(*data.warnings, *plan.warnings)

    reader = Engine(data, backend, plan, progress)
    reader.passes = outline.passes
    treated, raw = treat_missing(reader, data, used.places if used else None)
    narrowing = Narrowing.of(given.data, given.penalties, used, treated)
    penalties = penalties.with_copies(treated.marked)
    responses = prepare_responses(raw, model, notes, data)
    splitting = Splitting.of(reader, raw, responses, request)
    notes.add(splitting.check_classes(responses))
    reader.responses = splitting.table
    first_pass = survey(
        Penalty(model.fit_intercept, model.standardize, penalties.factors, penalties.scalable),
        n_rows=data.X.shape[0],
        wants_checksum=output is not None,
        feature_names=narrowing.features.names,
        used=narrowing.used,
    )
    suspects = columns_like_codes(features, design, data.X.shape[0])
    found, codes, weights = reader.run(
        together([first_pass, suspects, level_weights(features, raw)])
    )
    family = responses.family
    problem = Problem.of(family, found, data.X.shape[0], responses.y, responses.offset)

    identity = _identity(given.data, request, found, responses)
    identity["what is left out"] = splitting.left_out.checksum
    identity["the penalty's terms"] = narrowing.penalties.identity() if output else None
    lopsided = is_lopsided(found, problem.n_rows, least_lam)
    begun = StoredCheckpoint.route_begun(output, identity) if output else None
    kept = found.columns_to_keep()
    n_columns = problem.n_columns if kept is None else int(kept.sum())
    size = Size(problem.n_rows, n_columns, found.nonzeros, problem.width)
    route = route_for(
        method,
        replace(with_penalties(size, penalties, kept), free=len(found.coordinates.free)),
        plan,
        least_lam,
        work,
        has_classes=family.has_classes,
        preferred=begun or ("full" if lopsided and not family.has_classes else None),
        sketch_repeats=_RIDGE_REPEATS if request.is_path and not model.family.nu else 1.0,
    )
    splitting = splitting.refitting_large_groups(reader, route, not model.family.nu)
    reader.responses = splitting.table
    workspace = Workspace.of(reader, problem, kept, route, penalties)
    engine = workspace.engine
    holdout = splitting.holdout(engine, needs_steps)
    notes.add(holdout.grouping.warning if holdout.grouping else None)
    job = Job(engine.responses, route, engine.plan, method.approx, method.max_iter, holdout)
    identity["the groups that are refitted"] = splitting.left_out.n_exact or None
    identity["route"] = [route.name, route.rank, *["levels"] * bool(workspace.unpenalised.pattern)]
    identity["the basis of the rows"] = workspace.row_space and workspace.row_space.basis_checksum
    checkpoint = StoredCheckpoint.open(output, identity) if output else Checkpoint()
    session = Session(
        data,
        request,
        output,
        notes,
        treated,
        responses,
        splitting,
        reader,
        workspace,
        job,
        checkpoint,
        found,
        penalties,
        codes,
        Levels(weights, data.spellings),
        narrowing,
    )
    _ = session.errors_wanted  # a list that is wrong must not wait for the fit to be refused
    return session if lams is None else session.at(lams)


def _streaming(data: Dataset, backend: Backend, progress: Progress) -> Engine:
    """For what must be known before the job can be planned."""
    return Engine(data, backend, make_plan(data.X, backend.resources(), lazily=True), progress)


def _designed(
    data: Dataset, request: Request, backend: Backend, progress: Progress
) -> tuple[Dataset, Design | None, int]:
    """With a formula's columns in place of the table's, and the passes taken to learn them."""
    if (formula := request.model.formula) is None:
        return data, None, 0
    features = Features(data.X.shape[1], data.feature_names, data.encoded)
    reader = _streaming(data, backend, progress)
    design, warnings = learn_design(reader, formula, features, request.model.fit_intercept)
    X, names = Expanded.of(design, features, data.X), design.feature_names()
    data = replace(data, X=X, feature_names=names, encoded=[], warnings=data.warnings + warnings)
    return data, design, reader.passes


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
