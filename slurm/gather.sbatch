#!/bin/bash
# Joins the shards of an array into one result, or fails and names those that are missing.
#
#   sbatch --dependency=afterany:ARRAY_JOB slurm/gather.sbatch OUT.h5 [options of hpcstoch gather]
#
#SBATCH --job-name=hpcstoch-gather
#SBATCH --ntasks=1
#SBATCH --time=00:30:00
set -e

# BEGIN SETTINGS (module loads and the like belong here)
hpcstoch=(hpcstoch)
arguments=("${1:?usage: sbatch gather.sbatch OUT.h5 [options of hpcstoch gather]}" "${@:2}")
# END SETTINGS

"${hpcstoch[@]}" gather "${arguments[@]}"
