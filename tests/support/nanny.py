"""`dask worker`, with a nanny that forks each new worker from a process that has imported dacv.

A killed worker is then back at once, and not after seconds of imports.
"""

import dask
from distributed.cli.dask_worker import main
from distributed.utils import get_mp_context

IMPORTED = [
    "distributed",
    "dacv._api.loo",
    "dacv._engine.cluster",
    "dask.array",
    "pandas",
    "pytest",
]

if __name__ == "__main__":
    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    get_mp_context().set_forkserver_preload(IMPORTED)
    main()
