#!/bin/bash
# Submits a job as an array of shards, and a gather that waits for them. Prints the two job numbers.
#
#   slurm/array.sh JOB.toml OUT.h5 SHARDS [options of sbatch: --partition=... --ntasks=RANKS_PER_SHARD ...]
set -euo pipefail

if (($# < 3)) || [[ ! $3 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 JOB.toml OUT.h5 SHARDS [options of sbatch]" >&2
    exit 2
fi
job=$1 output=$2
HPCSTOCH_SHARDS=$3
HPCSTOCH_COMMAND=$(command -v hpcstoch || echo "${HPCSTOCH_COMMAND:-hpcstoch}")
shift 3
scripts=$(dirname "$0")

# As arguments, these reach the jobs even under --export=NONE.
settings=()
for name in "${!HPCSTOCH_@}"; do settings+=("$name=${!name}"); done
unset SBATCH_ARRAY_INX SBATCH_WAIT

array=$(sbatch --parsable --array="0-$((HPCSTOCH_SHARDS - 1))" "$@" "$scripts/run.sbatch" "${settings[@]}" "$job" "$output")
echo "array ${array%%;*}"

# With afterok, one failed shard would leave the gather pending for ever.
gather=$(sbatch --parsable "$@" --nodes=1 --ntasks=1 --ntasks-per-node=1 --dependency="afterany:${array%%;*}" \
    "$scripts/gather.sbatch" "${settings[@]}" "$output")
echo "gather ${gather%%;*}"
