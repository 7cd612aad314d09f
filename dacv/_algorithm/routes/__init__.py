"""The routes to the Hessian, and the choice between them."""

from dataclasses import replace

from dask.utils import format_bytes

from dacv._algorithm.routes.base import Hessian, Route, Size
from dacv._algorithm.routes.full import Full
from dacv._algorithm.routes.gram import Gram
from dacv._algorithm.routes.nystrom import Nystrom
from dacv._algorithm.routes.sketch import Sketch
from dacv._errors import InputError

__all__ = ["ROUTES", "Gram", "Hessian", "Route", "Size", "Sketch", "choose_route", "greatest_rank"]

ROUTES: dict[str, type[Route]] = {route.name: route for route in (Sketch, Nystrom, Full, Gram)}

_FIRST_RANK = 128
_LEAST_RANK = 16
_MOST_RANK = 2048
_NEGLIGIBLE_FLOPS = 2e10  # a fraction of a second, which an exact answer is always worth


def choose_route(
    name: str,
    rank: int | None,
    seed: int,
    size: Size,
    *,
    task_memory: float,
    driver_memory: float,
    needs_full: bool = False,
    prefers_full: bool = False,
) -> Route:
    """The named route, or for "auto" the cheapest that fits. Raises if there is none."""
    most = min(size.rows, size.columns)

    def fits(route: Route) -> bool:
        return route.task_bytes() <= task_memory and route.driver_bytes() <= driver_memory

    def build(kind: type[Route]) -> Route:
        route = kind(size, min(rank or _FIRST_RANK, most), seed)
        while rank is None and route.is_sketched and route.rank > _LEAST_RANK and not fits(route):
            route = replace(route, rank=route.rank // 2)
        return route

    def cost(route: Route) -> float:
        if route.is_sketched:  # left to itself, the rank may well double
            return _NEGLIGIBLE_FLOPS + replace(route, rank=rank or 2 * route.rank).flops()
        return 0.0 if prefers_full and route.name == "full" else route.flops()

    kinds: list[type[Route]] = [Full, Sketch, Gram] if size.rows < size.columns else [Full, Sketch]
    candidates = [
        build(k) for k in ([ROUTES[name]] if name != "auto" else [Full] if needs_full else kinds)
    ]
    if feasible := [route for route in candidates if fits(route)]:
        return min(feasible, key=cost)

    least = min(candidates, key=lambda route: route.task_bytes())
    remedy = "lower the rank" if least.is_sketched else "use the sketch route (it needs lam > 0)"
    raise InputError(
        f"The job does not fit. With {size.rows:,} rows and {size.columns:,} columns, the "
        f"{least.name} route{f' at rank {least.rank}' if least.is_sketched else ''} needs "
        f"{format_bytes(int(least.task_bytes()))} for each worker thread and "
        f"{format_bytes(int(least.driver_bytes()))} on the driver, which have "
        f"{format_bytes(max(int(task_memory), 0))} and {format_bytes(int(driver_memory))} spare. "
        f"Raise the memory limit, run fewer threads on each worker, or {remedy}."
    )


def greatest_rank(route: Route, task_memory: float, driver_memory: float) -> int:
    """How far a rank that was left to dacv may grow."""
    room = min(task_memory / route.task_bytes(), driver_memory / route.driver_bytes())
    by_memory = int(room * route.operand_bytes() / (8 * route.size.columns))
    return max(route.rank, min(by_memory, _MOST_RANK, route.size.rows, route.size.columns))
