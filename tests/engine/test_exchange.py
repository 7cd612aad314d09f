"""Rows reach their parts in stages, with a number of tasks that grows slowly."""

import numpy as np
import pytest

from dacv._engine.backend import LocalBackend
from dacv._engine.exchange import by_ranges
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate


class Counting(LocalBackend):
    def run(self, phase, graph, *others):
        self.n_tasks = len(graph)
        return super().run(phase, graph, *others)


@pytest.mark.parametrize(("threads", "tasks"), [(4, 28), (16, 192), (64, 1280), (70, 1250)])
def test_every_row_arrives_in_order_and_a_lost_part_is_made_again(threads, tasks):
    keys, backend = np.random.default_rng(0).permutation(20 * threads), Counting()
    table = Table.of(backend, [{"key": own} for own in np.split(keys, threads)])
    moved = by_ranges(table, 20 * np.arange(threads), ("key",))
    assert backend.n_tasks == tasks
    moved.forget([2])
    parts = moved.gather("collect")
    assert {len(part["key"]) for part in parts} == {20}
    np.testing.assert_array_equal(concatenate(parts)["key"], np.arange(len(keys)))
