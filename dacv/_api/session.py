"""One call's data, made ready: planned, checked, surveyed, and given a route."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from dacv._algorithm.checkpoint import Checkpoint
from dacv._algorithm.evaluate import Evaluation, evaluate
from dacv._algorithm.fit import Fit, WarmStart, fit_model
from dacv._algorithm.problem import Problem
from dacv._algorithm.routes import Gram, Route, Size, choose_route, greatest_rank
from dacv._algorithm.routes.gram import RowSpace
from dacv._algorithm.survey import survey
from dacv._api.options import GivenFit, Method, Model
from dacv._data.dataset import Dataset
from dacv._data.responses import Classes, encode_responses, summarize_responses, survey_labels
from dacv._data.sources import MemorySource
from dacv._engine.engine import Engine, current_backend
from dacv._engine.plan import ROW_STATE_BYTES, Plan, Resources, make_plan
from dacv._engine.program import Program
from dacv._engine.progress import Progress
from dacv._errors import DacvWarning, InputError, warn
from dacv._math.hashing import checksum
from dacv._math.linalg import EPS
from dacv._math.types import Array
from dacv._results.checkpoints import StoredCheckpoint
from dacv._storage.output import Output

_NO_CHECKPOINT = Checkpoint()


def plan_job(
    data: Dataset, method: Method, resources: Resources, least_lam: float | None
) -> tuple[Plan, Route]:
    """Decide from the shape alone, so that a job that cannot fit is refused before it starts."""
    if least_lam == 0 and method.hessian not in ("auto", "full"):
        raise InputError(f'lam=0 needs hessian="full": the {method.hessian} route needs a penalty.')
    size = Size(data.X.shape[0], data.X.shape[1], data.X.nonzeros)
    streaming = make_plan(data.X, resources, lazily=True)
    route = _choose(method, size, streaming, needs_full=least_lam == 0)
    # Leave the rank room to double before spending memory on X.
    return make_plan(data.X, resources, reserve=2 * route.task_bytes()), route


def _choose(method: Method, size: Size, plan: Plan, **preference: bool) -> Route:
    return choose_route(
        method.hessian,
        method.rank,
        method.seed,
        size,
        task_memory=plan.operand_memory,
        driver_memory=plan.resources.driver_memory,
        **preference,
    )


class Session:
    """The steps that `loo`, `tune` and `exact_loo` share."""

    def __init__(
        self,
        data: Dataset,
        model: Model,
        method: Method,
        least_lam: float | None,
        progress: Progress,
        output: Output | None,
    ) -> None:
        self.data, self.model, self.method, self.output = data, model, method, output
        self.warnings: list[DacvWarning] = []
        backend = current_backend()
        plan, _ = plan_job(data, method, backend.resources(), least_lam)
        backend.check([s for s in (data.X, *data.per_row.values()) if s.is_stored])
        self.note(*data.warnings, *plan.warnings)

        #: Reads X. `engine` runs the programs, and is another only on the gram route.
        self.reader = self.engine = Engine(data, backend, plan, progress)
        self.classes, self._responses = self._prepare_responses()
        self._survey = found = self.reader.run(
            survey(
                fit_intercept=model.fit_intercept,
                standardize=model.standardize,
                wants_checksum=output is not None,
                feature_names=data.feature_names,
            )
        )
        self._problem = Problem(
            model.family,
            0.0,
            found.coordinates,
            found.magnitude,
            found.row_energy,
            data.X.shape[0],
            self._responses["y"],
            self._responses["offset"],
        )
        if self._problem.has_extreme_responses:
            self._problem = self._problem.in_float64()
        # Only the full route is indifferent to columns whose scales dwarf the penalty.
        lopsided = least_lam is not None and EPS * found.row_energy > 1e-7 * least_lam
        size = Size(data.X.shape[0], data.X.shape[1], found.nonzeros)
        self.route = _choose(method, size, plan, needs_full=least_lam == 0, prefers_full=lopsided)
        self._row_space: RowSpace | None = None
        if isinstance(self.route, Gram):
            self._enter_row_space()

    def note(self, *warnings: DacvWarning) -> None:
        """Warn now, and remember it for the result."""
        for warning in warnings:
            self.warnings.append(warning)
            warn(warning)

    def _prepare_responses(self) -> tuple[Classes | None, dict[str, Any]]:
        family, raw, classes = self.model.family, self.reader.raw_responses(), None
        if family.name == "logistic":
            classes = Classes.choose(
                raw.reduce("check", survey_labels)["labels"], self.model.positive
            )
        self.reader.responses = raw.map("check", partial(encode_responses, family, classes))
        totals = self.reader.responses.reduce("check", summarize_responses)
        rows, nonzero = totals["weighted_rows"], totals["nonzero_y"]
        if rows < 2:
            raise InputError(
                f"Leaving a row out needs at least two rows of positive weight, and there "
                f"{'is 1' if rows else 'are none'}. Check the data, and that sample_weight is "
                "not zero."
            )
        if totals["y"].weight < 1e-100:
            raise InputError(
                "The weights are too small to square. Multiply them all by one factor."
            )
        if classes and nonzero in (0, rows):
            raise InputError("Only one class has positive weight. A logistic model needs two.")
        if family.nu and not nonzero and self.model.fit_intercept:
            raise InputError("y is zero in every row, so the intercept has no optimum. Check y.")
        if classes and self.model.fit_intercept and 1 in (nonzero, rows - nonzero):
            self.note(DacvWarning(_LONE_ROW.format("A class has only one row")))
        elif family.nu and self.model.fit_intercept and nonzero == 1:
            self.note(DacvWarning(_LONE_ROW.format("Only one row has y above zero")))
        return classes, totals

    def _enter_row_space(self) -> None:
        self._row_space = RowSpace(self.reader, self._problem)
        self._problem = self._row_space.problem
        self.engine = self.reader.on_driver(MemorySource(self._row_space.factor))

    def problem(self, lam: float) -> Problem:
        return replace(self._problem, lam=lam)

    @property
    def response_checksum(self) -> str:
        return f"{self._responses['response_checksum'] % 2**64:016x}"

    def checkpoint(self, **job: Any) -> Checkpoint:
        """The output's checkpoint, emptied unless it was made by this very job."""
        if self.output is None:
            return _NO_CHECKPOINT
        identity = self.model.settings() | asdict(self.method) | job
        identity |= {
            "X": [*self.data.X.shape, self._survey.checksum],
            "y or sample_weight": self.response_checksum,
            "offset": self._responses["offset_checksum"] % 2**64,
            "route": [self.route.name, self.route.rank],
        }
        return StoredCheckpoint.open(self.output, identity)

    def models_at_once(self) -> int:
        """How many penalties can share a pass."""
        plan, route = self.engine.plan, self.route
        rows = self._problem.n_rows * ROW_STATE_BYTES / plan.resources.threads
        by_task = plan.operand_memory / (route.task_bytes() + rows)
        return max(1, int(min(by_task, plan.resources.driver_memory / route.driver_bytes()) - 1))

    def adopt(self, given: GivenFit) -> Fit:
        theta = self._survey.coordinates.from_user(given.coef, given.intercept)
        return Fit(self._row_space.project(theta) if self._row_space else theta, None)

    def coefficients(self, fit: Fit) -> tuple[Array, float]:
        theta = self._row_space.lift(fit.theta) if self._row_space else fit.theta
        return self._survey.coordinates.to_user(theta)

    def fit(
        self, lam: float, checkpoint: Checkpoint, start: WarmStart | None = None
    ) -> Program[Fit]:
        return fit_model(self.problem(lam), self.route, self.method.max_iter, start, checkpoint)

    def evaluate(
        self, lam: float, fit: Fit, checkpoint: Checkpoint, *, grow: bool = True
    ) -> Program[Evaluation]:
        limit, plan = self.route.rank, self.engine.plan
        if grow and self.method.rank is None and self.route.is_sketched:
            limit = greatest_rank(self.route, plan.operand_memory, plan.resources.driver_memory)
        return evaluate(
            self.problem(lam),
            self.route,
            fit,
            self.engine.responses,
            approx=self.method.approx,
            greatest_rank=limit,
            checkpoint=checkpoint,
        )


_LONE_ROW = (
    "{}. Without it the intercept has no optimum, so the exact leave-one-out risk is infinite "
    "and the estimate is not."
)


def describe_fit(given: GivenFit | None) -> int | None:
    """What a checkpoint needs to know about coefficients from elsewhere."""
    return checksum(np.append(given.coef, given.intercept), 0) if given else None


@contextmanager
def open_session(
    data: Dataset, model: Model, method: Method, least_lam: float | None, output: Output | None
) -> Iterator[Session]:
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))  # overflow is handled as infinity
        if output:
            stack.enter_context(output)
        progress = Progress()
        stack.callback(progress.close)
        yield Session(data, model, method, least_lam, progress, output)
