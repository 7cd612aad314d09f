"""The routes to the Hessian, and the choice between them."""

from collections.abc import Callable
from dataclasses import replace

from dask.utils import format_bytes

from dacv._algorithm.budget import Peak
from dacv._algorithm.hessians.base import NEGLIGIBLE_FLOPS, Route, Size
from dacv._algorithm.hessians.full import Full
from dacv._algorithm.hessians.gram import Gram
from dacv._algorithm.hessians.levels import Levels
from dacv._algorithm.hessians.multinomial import ByClass, Joint, JointGram
from dacv._algorithm.hessians.nystrom import Nystrom
from dacv._algorithm.hessians.sketch import Sketch
from dacv._algorithm.lasso.route import Active
from dacv._errors import InputError

ROUTES: dict[str, type[Route]] = {route.name: route for route in (Sketch, Nystrom, Full, Gram)}

_CLASS_ROUTES: dict[str, type[Route]] = {route.name: route for route in (ByClass, Joint, JointGram)}

#: A sparse spectrum is flat, so a low rank costs it little, and a million columns may need one.
_LEAST_RANK, _LEAST_SPARSE_RANK = 16, 4
_MOST_RANK = 2048
#: A sketch and its probes take about the flops of a sketch of this rank alone.
_TYPICAL_RANK = 256


def _alone(route: Route) -> Peak:
    return Peak(route.driver_bytes(), route.task_bytes())


def choose_route(
    name: str,
    rank: int | None,
    seed: int,
    size: Size,
    *,
    task_memory: float,
    driver_memory: float,
    has_classes: bool = False,
    needs_full: bool = False,
    preferred: str | None = None,
    sketch_repeats: float = 1.0,
    needs: Callable[[Route], Peak] = _alone,
) -> Route:
    """The named route, or for "auto" the preferred or the cheapest that fits. Raises if none does.

    `sketch_repeats` says how many times over a sketch must do what an exact route does once.
    `needs` gives the least memory with which a route can do the job.
    """
    most = max(size.greatest_rank, 1)
    lowest = _LEAST_RANK if size.nonzeros is None or has_classes else _LEAST_SPARSE_RANK
    if size.selects:  # how many columns it needs, only the fit can tell
        return Active(size, 0, seed, rank or 0)

    def fits(route: Route) -> bool:
        driver, thread = needs(route)
        return thread <= task_memory and driver <= driver_memory

    def build(kind: type[Route]) -> Route:
        route = kind(size, min(rank or kind.first_rank(size), most), seed)
        while rank is None and route.is_sketched and route.rank > lowest and not fits(route):
            route = route.at_rank(route.next_lower_rank)
        if rank is not None or not (route.is_sketched and route.grows):
            return route
        room = min(task_memory / route.task_bytes(), driver_memory / route.driver_bytes())
        by_memory = int(room * route.operand_bytes() / (8 * size.columns)) - size.free
        return replace(route, most_rank=min(by_memory, _MOST_RANK, most))

    def cost(route: Route) -> float:
        if route.name == preferred:
            return -1 / route.flops()
        if not route.is_sketched:
            return route.flops()
        typical = route.at_rank(rank or min(_TYPICAL_RANK, 2 * most))
        return NEGLIGIBLE_FLOPS + sketch_repeats * typical.flops()

    routes = _CLASS_ROUTES if has_classes else ROUTES
    if name not in ("auto", *routes):
        raise InputError(f'The {name} route is for one predictor to a row. Use hessian="sketch".')
    names = ["full", "sketch", "gram"] if size.rows < size.columns else ["full", "sketch"]
    names = [name] if name != "auto" else ["full"] if needs_full else names
    if not size.greatest_rank:  # there is nothing to sketch
        names = ["full"]
    candidates = [build(routes[each]) for each in names]
    if size.levels and "full" in names and not has_classes:
        candidates.append(build(Levels))
    if feasible := [route for route in candidates if fits(route)]:
        return min(feasible, key=cost)

    least = min(candidates, key=lambda route: needs(route).thread)
    remedy = "lower the rank" if least.is_sketched else "use the sketch route (it needs lam > 0)"
    remedy = f"Raise the memory limit, run fewer threads on each worker, or {remedy}."
    if needs(least).thread <= task_memory:
        remedy += " The driver is short: with output= (--out), it gathers fewer results."
    raise InputError(
        f"The job does not fit. With {size.rows:,} rows and {size.columns:,} columns, the "
        f"{least.name} route{f' at rank {least.rank}' if least.is_sketched else ''} needs "
        f"{format_bytes(int(needs(least).thread))} for each worker thread and "
        f"{format_bytes(int(needs(least).driver))} on the driver, which have "
        f"{format_bytes(max(int(task_memory), 0))} and {format_bytes(int(driver_memory))} spare. "
        + remedy
    )
