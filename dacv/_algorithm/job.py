"""What every step of one call shares."""

from dataclasses import dataclass, field

from dacv._algorithm.hessians.base import Route
from dacv._algorithm.model.split import Holdout
from dacv._engine.plan import Plan
from dacv._engine.tables import Table


@dataclass(frozen=True)
class Job:
    """The rows' responses, the way to the Hessian, and the room there is to work in."""

    responses: Table
    route: Route
    plan: Plan
    approx: str
    max_iter: int
    holdout: Holdout = field(default_factory=Holdout)

    @property
    def seed(self) -> int:
        return self.route.seed

    def columns_at_once(self, n_columns: int, on_task: float, on_driver: float) -> int:
        """How many vectors can share a pass, if a task and the driver hold these many copies."""
        plan = self.plan
        on_task, on_driver = (copies * self.route.size.outputs for copies in (on_task, on_driver))
        by_task = plan.operand_memory / (8 * on_task * (n_columns + 2 * plan.band_rows))
        return max(1, int(min(by_task, plan.resources.driver_memory / (8 * on_driver * n_columns))))

    def can_fetch(self, n_rows: int) -> bool:
        """Whether two copies of so many rows fit in a task, and on the driver beside a solve."""
        plan, size = self.plan, self.route.size
        room = min(plan.operand_memory, plan.resources.driver_memory / 4)
        return 16 * n_rows * size.entries / size.rows <= room

    def models_at_once(self, rank: int) -> int:
        """How many penalties can share a pass, with sketches of this rank."""
        plan, route = self.plan, self.route.at_rank(rank)
        rows = route.size.rows * plan.row_state / plan.resources.threads
        copies = 1 + self.holdout.n_refits / 2  # a fold may have a curvature of its own
        by_task = plan.operand_memory / (copies * route.task_bytes() + rows)
        by_driver = plan.resources.driver_memory / (copies * route.driver_bytes())
        return max(1, int(min(by_task, by_driver) - 1))
