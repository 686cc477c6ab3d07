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
while [[ $1 == HPCSTOCH_*=* ]]; do export "${1?}" && shift; done
hpcstoch=("$(command -v hpcstoch || echo "${HPCSTOCH_COMMAND:-hpcstoch}")")
arguments=("${1:?usage: sbatch gather.sbatch OUT.h5 [options of hpcstoch gather]}" "${@:2}")
# END SETTINGS

HPCSTOCH_NO_MPI=1 "${hpcstoch[@]}" gather "${arguments[@]}"
