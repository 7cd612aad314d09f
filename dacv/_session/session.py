"""One call's data, once it is ready, and the running of programs on it."""

from dataclasses import dataclass, field, replace
from typing import Self, TypeVar, cast

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.job import Job
from dacv._algorithm.model.survey import Survey
from dacv._algorithm.refits.audit import Audited
from dacv._algorithm.refits.verify import verify
from dacv._algorithm.solvers.fit import Fit, fit_model
from dacv._data.dataset import Dataset
from dacv._data.formulas.design import Design
from dacv._data.selections import Features
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.engine import Engine
from dacv._engine.program import Program, together
from dacv._engine.tasks import blas_for
from dacv._math.families import NegativeBinomial
from dacv._math.hashing import checksum
from dacv._math.types import Array
from dacv._results.values.levels import Levels
from dacv._session.bundles import wanted_columns
from dacv._session.covariates import Covariates
from dacv._session.missing import Treatment
from dacv._session.narrowing import Narrowing
from dacv._session.notes import Notes
from dacv._session.penalties import Penalties
from dacv._session.request import GivenFit, Request
from dacv._session.responses import Responses
from dacv._session.splitting import Splitting
from dacv._session.workspace import Workspace
from dacv._storage.output import Output

T = TypeVar("T")


@dataclass(frozen=True)
class Session:
    """What `loo`, `tune` and `exact_loo` work with."""

    #: Under a formula, its X is the design. Under a narrowing, it has only the used columns.
    data: Dataset
    request: Request
    output: Output | None
    notes: Notes
    missing: Treatment
    responses: Responses
    splitting: Splitting
    #: Reads X, and counts the passes.
    reader: Engine
    workspace: Workspace
    job: Job
    checkpoint: Checkpoint
    survey: Survey
    penalties: Penalties
    #: The columns of whole numbers that look like codes.
    codes: list[str]
    levels: Levels
    narrowing: Narrowing
    #: The terms' penalties that the workspace holds, of which a problem's `lam` is a multiple.
    lams: Array | None = None
    #: Holds the risk of the unpenalised columns alone, once it has been found.
    _covariates: list[float | None] = field(default_factory=list)

    def at(self, lams: Array) -> Self:
        """With these penalties for the terms."""
        assert self.lams is None
        workspace, job = self.workspace.weighted(self.penalties.weights(lams)), self.job
        scope = checksum(np.append(lams, 1.0), 0)
        if space := workspace.row_space:  # its rows are in a new engine
            engine, scope = workspace.engine, scope ^ space.basis_checksum
            holdout = self.splitting.holdout(engine, job.holdout.grouping is not None)
            job = replace(job, responses=engine.responses, plan=engine.plan, holdout=holdout)
        checkpoint = self.checkpoint.within(f"{scope:016x}")
        return replace(self, workspace=workspace, job=job, checkpoint=checkpoint, lams=lams)

    @property
    def lam(self) -> float:
        """Of the problem, in a call at one penalty."""
        return 1.0 if self.penalties.terms else float(self.request.penalties["lam"])

    def with_size(self, size: float) -> Self:
        """For a negative binomial of another size, with warnings that are held back."""
        family = NegativeBinomial(size)
        return replace(
            self,
            request=replace(self.request, model=replace(self.request.model, family=family)),
            responses=replace(self.responses, family=family),
            workspace=self.workspace.with_family(family),
            checkpoint=self.checkpoint.within(f"size-{size:g}"),
            notes=self.notes.held_back(),
            _covariates=[],
        )

    @property
    def features(self) -> Features:
        """The model's columns, with any indicators of missing values."""
        count, names = self.missing.n_features, self.missing.feature_names
        return Features(count, names, self.data.encoded, self.narrowing.places)

    @property
    def design(self) -> Design | None:
        return self.penalties.terms.design if self.penalties.terms else None

    @property
    def errors_wanted(self) -> Array | None:
        """A mask of the columns that get standard errors, as a formula's do by default."""
        if (asked := self.request.standard_errors) is None:
            return np.ones(self.missing.n_features, bool) if self.design else None
        users = self.narrowing
        wanted = wanted_columns(asked, users.features, users.penalties.terms, self.job.route)
        return None if wanted is None else users.inward(wanted)

    @property
    def covariates_risk(self) -> float | None:
        return self._covariates[0] if self._covariates else None

    def run(self, program: Program[T]) -> T:
        """The first program shares its passes with the check of any unpenalised columns."""
        free = self.survey.coordinates.free
        if self._covariates or not len(free):
            return self._run(program)
        names = list(map(self.features.name_of, free))
        alone = Covariates(self.job, self.workspace.unpenalised, names)
        both = together([alone.risk(self.checkpoint.within("covariates")), program])
        risk, result = self._run(both)
        self._covariates.append(risk)
        return cast(T, result)

    def _run(self, program: Program[T]) -> T:
        route, problem = self.job.route, self.workspace.unpenalised
        width = problem.n_columns - len(problem.pattern.levels if problem.pattern else ())
        # The lasso alternates between NumPy's BLAS and SciPy's, whose idle threads would fight.
        width *= not route.size.selects
        with blas_for(
            route.size.outputs
            * (2 * width * max(route.rank, 64) ** 2 if route.is_sketched else 2 * width**3)
        ):
            return self.workspace.engine.run(program)

    def verify(self, evaluation: Evaluation) -> Program[tuple[Evaluation, Audited | None]]:
        """Refit and audit as the call asks."""
        method = self.request.method
        return verify(evaluation, refit=method.refit, audit_size=method.audit)

    def fit(self, given: GivenFit | None) -> Fit:
        if given:
            given.check_shape(self.responses.family.outputs, self.narrowing.features.count)
            return self.workspace.adopt(
                self.lam, self.narrowing.inward(given.coef), given.intercept
            )
        problem = self.workspace.problem(self.lam)
        return self.run(fit_model(self.job, problem, None, self.checkpoint))
