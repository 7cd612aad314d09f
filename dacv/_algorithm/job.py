"""What every step of one call shares."""

from dataclasses import dataclass, field

from dacv._algorithm.budget import Budget, Copies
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

    @property
    def budget(self) -> Budget:
        return Budget(self.route, self.plan)

    def columns_at_once(self, n_columns: int, copies: Copies) -> int:
        """How many vectors share a pass."""
        return self.budget.vectors(n_columns, copies)

    def can_fetch(self, n_rows: int) -> bool:
        """Whether two copies of so many rows fit in a task, and on the driver beside a solve."""
        plan, size = self.plan, self.route.size
        room = min(plan.operand_memory, plan.resources.driver_memory / 4)
        return 16 * n_rows * size.entries / size.rows <= room

    def models_at_once(self, rank: int) -> int:
        """How many penalties can share a pass, with sketches of this rank."""
        return self.budget.at_rank(rank).models(self.holdout.n_refits)
