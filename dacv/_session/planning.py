"""What a job will take: the division of its rows, and its route."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from dacv._algorithm.budget import FEW_MODELS, Budget, Work, wave_size
from dacv._algorithm.hessians.base import NEGLIGIBLE_FLOPS, Route, Size
from dacv._algorithm.model.survey import Survey
from dacv._data.dataset import Dataset
from dacv._engine.plan import ROW_STATE_BYTES, Plan, Resources, make_plan
from dacv._errors import InputError
from dacv._math.families import Family
from dacv._math.linalg import EPS
from dacv._math.types import Array
from dacv._results.values.columns import is_held_in_memory
from dacv._session.bundles import MOST_SOLVES
from dacv._session.penalties import Penalties
from dacv._session.request import Method, Request
from dacv._session.routes import choose_route

#: Each further class or response has a predictor, a step, an estimate, two bounds, and perhaps a y.
_OUTPUT_BYTES = 8 * 7
_MANY_MODELS = 6
#: The share of the penalty up to which the rounding of a row's products does no harm.
_UNHARMED_PENALTY = 1e-7


def work_of(
    data: Dataset, request: Request, family: Family, penalties: Penalties, is_stored: bool
) -> Work:
    """What the call will hold in memory, as far as its arguments tell."""
    method, folds, (rows, columns) = request.method, request.folding.folds, data.X.shape
    grid, outputs = request.penalties.get("lams"), _outputs(data, family)
    wave = min(len(grid), wave_size(len(grid))) if grid else FEW_MODELS if request.is_path else 1
    errors = request.standard_errors
    if errors is None:  # a formula has them for its smaller terms
        n_errors = min(columns, MOST_SOLVES) * bool(request.model.formula)
    else:
        is_by_column = isinstance(errors, list) and not penalties.terms
        n_errors = (
            len(errors) if isinstance(errors, list) and is_by_column else columns * bool(errors)
        )
    is_gathered = not is_stored and is_held_in_memory(rows, False, outputs)
    counts = [count for count in (method.refit, method.audit) if isinstance(count, int)]
    return Work(
        folds=folds or 0,
        only_folds=bool(folds),
        has_groups="groups" in data.per_row,
        refits=max(counts, default=0),
        may_audit=len(counts) < 2,
        penalties=wave,
        follows_slopes=request.is_path and not grid and bool(penalties.terms),
        errors=n_errors,
        is_float32=data.X.dtype == "float32",
        # As the parts that arrive, and joined.
        result_bytes=2 * 8 * (5 * outputs + 3) * rows * is_gathered,
    )


def _outputs(data: Dataset, family: Family) -> int:
    return max(math.prod(family.outputs), data.n_targets or 1)


def plan_job(
    data: Dataset,
    request: Request,
    resources: Resources,
    family: Family,
    penalties: Penalties,
    work: Work,
) -> Budget:
    """Decide from the shape alone, so that a job that cannot fit is refused before it starts."""
    method, least_lam = request.method, request.least_lam
    if least_lam == 0 and method.hessian not in ("auto", "full"):
        raise InputError(f'lam=0 needs hessian="full": the {method.hessian} route needs a penalty.')
    (rows, columns), nonzeros = data.X.shape, data.X.nonzeros
    outputs = _outputs(data, family)
    # Empty columns will be dropped, and sparse X has no more of the others than it has values.
    size = Size(
        rows, columns if nonzeros is None else max(min(columns, nonzeros), 1), nonzeros, outputs
    )
    size = with_penalties(size, penalties)
    # Groups keep their rows' values in two orders.
    row_state = (ROW_STATE_BYTES + _OUTPUT_BYTES * (outputs - 1)) * (
        4 if "groups" in data.per_row else 1
    )
    # In one process, the exchanges that bring groups together hold every row's values at once.
    may_spill = resources.is_cluster or "groups" not in data.per_row
    copies = (
        1 if data.missing == "error" else 2
    )  # for a moment, with its missing values and without
    plan = partial(
        make_plan, data.X, resources, row_state=row_state, may_spill=may_spill, copies=copies
    )
    route = route_for(
        method, size, plan(lazily=True), least_lam, work, has_classes=family.has_classes
    )
    # Leave the rank room to grow before spending memory on X.
    grown = route.at_rank(max(route.rank, min(route.most_rank, 128)))
    reserve = 2 * grown.task_bytes()
    found = plan(reserve)
    has_many_models = request.is_path or work.folds or work.has_groups
    if has_many_models and 0 < found.kept_share < 1:
        # Penalties or refits that cannot share a pass cost more reads than keeping some of X saves.
        found = plan(_MANY_MODELS * reserve)
    return Budget(route, found)


def with_penalties(size: Size, penalties: Penalties, kept: Array | None = None) -> Size:
    """`kept` says which of the columns that they speak of are in the job."""
    pattern = penalties.pattern if size.nonzeros is not None else None
    levels = (pattern if kept is None else pattern.narrowed(kept)).levels if pattern else ()
    counts = min(len(levels), size.columns), len(penalties.sets() or [None])
    free = min(penalties.n_free, size.columns)
    return replace(size, free=free, levels=counts[0], sets=counts[1], selects=penalties.selects)


def is_lopsided(found: Survey, n_rows: int, least_lam: float | None) -> bool:
    """Whether some columns' scales dwarf the penalty, to which only the full route is indifferent.

    A search has no least penalty as yet, so that of the columns it must reach stands in. It may
    never need them, which is no reason for a slow route.
    """
    if least_lam is None:
        variances = found.variances
        if not n_rows < len(variances) < (NEGLIGIBLE_FLOPS / 3) ** (1 / 3):
            return False
        least_lam = float(variances[n_rows // 2 :].sum()) / n_rows / 4
    return bool(EPS * found.energies.sum() > _UNHARMED_PENALTY * least_lam)


def route_for(
    method: Method, size: Size, plan: Plan, least_lam: float | None, work: Work, **preference: Any
) -> Route:
    if not plan.resources.is_cluster:  # the results are among the rows' values, which it counts
        work = replace(work, result_bytes=0.0)
    return choose_route(
        method.hessian,
        method.rank,
        method.seed,
        size,
        task_memory=plan.operand_memory,
        driver_memory=plan.resources.driver_memory,
        needs_full=least_lam == 0,
        needs=lambda route: Budget(route, plan, is_frugal=True).operands(work),
        **preference,
    )
