#!/bin/bash
# Strong and weak scaling, and growth with N, on up to 512 ranks. Submit it from the repository's top folder.
#   sbatch jobs/scaling.slurm [options for benchmarks/run.py, which override those below]
#SBATCH --job-name=mak-scaling
#SBATCH --ntasks=512
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=03:00:00
set -euo pipefail

python benchmarks/run.py --launcher "${MAK_LAUNCHER:-srun} -n {ranks}" --parts strong weak growth \
    --ranks 8 32 128 512 --sides 256 --weak-side 64 --growth-sides 256 440 768 "$@"
