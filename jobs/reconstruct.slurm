#!/bin/bash
# A 512-rank reconstruction that checkpoints before the time limit, requeues itself and resumes.
#   sbatch jobs/reconstruct.slurm INPUT OUT.h5 [more options for reconstruct]
# Load your modules and activate the environment first: the job inherits them. Options to sbatch override these.
#SBATCH --job-name=mak
#SBATCH --ntasks=512
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Every rank gets SIGUSR1 this many seconds before the limit. Allow for one Newton step, or the mesh and the output.
#SBATCH --signal=USR1@300
set -uo pipefail

input=${1:?give the input and the output}
output=${2:?give the input and the output}
shift 2
export OMP_NUM_THREADS=1

# MAK_LAUNCHER may add what the site needs, such as "srun --mpi=pmix".
${MAK_LAUNCHER:-srun} python -m mak_mpi reconstruct "$input" -o "$output" --resume "$@"
status=$?

checkpointed=75  # the status of a run that stopped early and can be resumed
restarts=${SLURM_RESTART_COUNT:-0}
most_restarts=${MAK_MOST_RESTARTS:-20}
if [ $status -eq $checkpointed ] && [ "$restarts" -lt "$most_restarts" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
