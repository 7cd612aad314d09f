"""The user's warning filters, after dacv has hidden a warning from several threads."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

from dacv._storage.quiet import ignoring


def test_threads_that_overlap_leave_the_filters_as_they_were():
    def hide(turn):
        time.sleep(0.02 * turn)
        with ignoring(f"turn {turn}"):
            time.sleep(0.06)

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(hide, range(2)))
    assert warnings.filters == before
