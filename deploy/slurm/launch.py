"""Run a dacv command on workers that dask-jobqueue gets from Slurm.

The environment sets their size: DACV_JOBS, DACV_CORES, DACV_MEMORY and DACV_WALLTIME.
DACV_INTERFACE names the cluster's private network interface, such as ib0.
"""

import os
import signal
import subprocess
import sys

import dask.config
from dask_jobqueue import SLURMCluster
from distributed import Security

if __name__ == "__main__":
    if "DACV_INTERFACE" not in os.environ:
        # Otherwise the scheduler would listen on every interface, and run anyone's code.
        sys.exit("Set DACV_INTERFACE to the cluster's private network interface, such as ib0.")
    encrypted = dask.config.get("distributed.comm.require-encryption", None)
    jobs, cores = int(os.environ.get("DACV_JOBS", 4)), int(os.environ.get("DACV_CORES", 8))
    # Leave by the normal path when Slurm ends the job, so that the workers are cancelled too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with SLURMCluster(
        cores=cores,
        processes=cores,
        memory=os.environ.get("DACV_MEMORY", "32GiB"),
        walltime=os.environ.get("DACV_WALLTIME", "04:00:00"),
        interface=os.environ["DACV_INTERFACE"],
        security=Security() if encrypted else None,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard"],
    ) as cluster:
        cluster.scale(jobs=jobs)
        # dacv divides the rows among the workers that are there when it starts.
        cluster.wait_for_workers(jobs * cores, timeout=3600)
        where = ["--scheduler", cluster.scheduler_address, "--wait", "30m"]
        code = subprocess.run([sys.executable, "-m", "dacv", *sys.argv[1:], *where]).returncode
    sys.exit(code)
