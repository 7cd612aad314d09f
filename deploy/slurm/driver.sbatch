#!/bin/bash
# With dacv's environment active, and from this folder:
#   sbatch driver.sbatch run /shared/data.zarr --family logistic --out /shared/result.zarr
# This job holds the driver and the scheduler, and submits the workers as jobs of their own.
# If it is requeued, it continues from its checkpoints.
#SBATCH --job-name=dacv
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --requeue

exec python "$SLURM_SUBMIT_DIR/launch.py" "$@"
