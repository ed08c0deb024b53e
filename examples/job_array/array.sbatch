#!/bin/bash
#SBATCH --job-name=jgmm-study
#SBATCH --array=0-3
#SBATCH --cpus-per-task=4
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --requeue

# From this folder, with the Python that has jgmm on the PATH:
#   job=$(sbatch --parsable array.sbatch)
#   sbatch --dependency=afterok:$job --wrap "python merge.py"
# To run one part again: sbatch --array=2 array.sbatch

set -euo pipefail
PARTS=4  # the size of the array above; SLURM's own count would be 1 when one part is run again
python study.py "$SLURM_ARRAY_TASK_ID" "$PARTS"
