#!/bin/bash
# The paper's study at full size: one pair per array task, then the table.
#   array=$(sbatch --parsable --array=0-9 jobs/study.slurm paper DIR)
#   sbatch --dependency=afterok:$array --ntasks=1 jobs/study.slurm paper DIR
# A task that ran out of time can be submitted again: it skips what is finished.
#SBATCH --job-name=mak-study
#SBATCH --ntasks=2048
#SBATCH --mem-per-cpu=2G
#SBATCH --time=06:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

config=${1:?give the configuration and the folder}
folder=${2:?give the configuration and the folder}
export OMP_NUM_THREADS=1

study=(python -m mak_mpi study "$config" -o "$folder")
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    study+=(--pairs "$SLURM_ARRAY_TASK_ID")
fi

# MAK_LAUNCHER may add what the site needs, such as "srun --mpi=pmix".
${MAK_LAUNCHER:-srun} "${study[@]}"
