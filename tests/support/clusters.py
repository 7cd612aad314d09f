"""Workers that are quick to start, and a trap for those that have a process to lose."""

import os
import signal
from contextlib import contextmanager

from distributed import Client, LocalCluster, WorkerPlugin

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
LOOPBACK |= {"scheduler_kwargs": {"dashboard": False}}


@contextmanager
def workers_in_process(count, **options):
    """Quick to start, and they see what a test has patched."""
    options = LOOPBACK | {"threads_per_worker": 1, "memory_limit": 0, "protocol": "tcp"} | options
    with (
        LocalCluster(n_workers=count, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        client.as_current(),
    ):
        yield client


class DieInPhase(WorkerPlugin):
    def __init__(self, phase):
        self.prefix = f"dacv-{phase}-"

    def transition(self, key, start, finish, **_):
        if finish == "executing" and str(key[0]).startswith(self.prefix):
            os.kill(os.getpid(), signal.SIGKILL)
