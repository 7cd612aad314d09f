"""What a job will take: the division of its rows, and its route."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from dacv._algorithm.hessians.base import NEGLIGIBLE_FLOPS, Route, Size
from dacv._algorithm.model.survey import Survey
from dacv._data.dataset import Dataset
from dacv._engine.plan import ROW_STATE_BYTES, Plan, Resources, make_plan
from dacv._errors import InputError
from dacv._math.families import Family
from dacv._math.linalg import EPS
from dacv._math.types import Array
from dacv._session.penalties import Penalties
from dacv._session.request import Method
from dacv._session.routes import choose_route

#: Each further class or response has a predictor, a step, an estimate, two bounds, and perhaps a y.
_OUTPUT_BYTES = 8 * 7
_MANY_MODELS = 6
#: The share of the penalty up to which the rounding of a row's products does no harm.
_UNHARMED_PENALTY = 1e-7


def plan_job(
    data: Dataset,
    method: Method,
    resources: Resources,
    least_lam: float | None,
    family: Family | None = None,
    has_many_models: bool = False,
    penalties: Penalties | None = None,
) -> tuple[Plan, Route]:
    """Decide from the shape alone, so that a job that cannot fit is refused before it starts."""
    if least_lam == 0 and method.hessian not in ("auto", "full"):
        raise InputError(f'lam=0 needs hessian="full": the {method.hessian} route needs a penalty.')
    (rows, columns), nonzeros = data.X.shape, data.X.nonzeros
    outputs = max(math.prod(family.outputs) if family else 1, data.n_targets or 1)
    # Empty columns will be dropped, and sparse X has no more of the others than it has values.
    size = Size(
        rows, columns if nonzeros is None else max(min(columns, nonzeros), 1), nonzeros, outputs
    )
    size = with_penalties(size, penalties or Penalties())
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
    has_classes = bool(family and family.has_classes)
    route = route_for(method, size, plan(lazily=True), least_lam, has_classes=has_classes)
    # Leave the rank room to grow before spending memory on X.
    grown = route.at_rank(max(route.rank, min(route.most_rank, 128)))
    reserve = 2 * grown.task_bytes()
    found = plan(reserve)
    if has_many_models and 0 < found.kept_share < 1:
        # Penalties or refits that cannot share a pass cost more reads than keeping some of X saves.
        found = plan(_MANY_MODELS * reserve)
    return found, route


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
    method: Method, size: Size, plan: Plan, least_lam: float | None, **preference: Any
) -> Route:
    return choose_route(
        method.hessian,
        method.rank,
        method.seed,
        size,
        task_memory=plan.operand_memory,
        driver_memory=plan.resources.driver_memory,
        needs_full=least_lam == 0,
        **preference,
    )
