#!/bin/bash
# One hpcstoch run over MPI, on any number of nodes, which requeues itself at the wall time and goes on from its
# checkpoints. As a task of an array it computes one shard; see array.sh.
#
#   sbatch [--nodes=4 --ntasks=512 --time=24:00:00 ...] slurm/run.sbatch JOB.toml OUT.h5 [options of hpcstoch run]
#
#SBATCH --job-name=hpcstoch
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -e

# BEGIN SETTINGS (module loads and the like belong here)
hpcstoch=(hpcstoch)
usage="usage: sbatch run.sbatch JOB.toml OUT.h5 [options of hpcstoch run]"
arguments=("${1:?$usage}" --output "${2:?$usage}" "${@:3}")
shards=${HPCSTOCH_SHARDS:-}
requeues=${HPCSTOCH_REQUEUES:-50}
# END SETTINGS

id=$SLURM_JOB_ID
if [[ -n $SLURM_ARRAY_TASK_ID ]]; then
    id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    # Slurm's own count is that of the tasks submitted, which may be only some of the shards.
    arguments+=(--shard "$SLURM_ARRAY_TASK_ID/${shards:?set HPCSTOCH_SHARDS to the number of shards}")
fi

if [[ -z $SLURM_MPI_TYPE && ${SLURM_NTASKS:-2} -gt 1 ]]; then
    SLURM_MPI_TYPE=$("${hpcstoch[@]}" doctor --plugin)
    export SLURM_MPI_TYPE
fi

# A clean stop has the status 75, which --kill-on-bad-exit would answer by killing the slower ranks, hiding it.
# --wait ends the survivors of a rank that died.
status=0
srun --kill-on-bad-exit=0 --wait=60 "${hpcstoch[@]}" run "${arguments[@]}" || status=$?

# scancel causes a clean stop too, but the job is then no longer RUNNING.
if [[ $status == 75 && $(squeue --noheader --jobs="$id" --format=%T) == RUNNING ]]; then
    if ((${SLURM_RESTART_COUNT:-0} < requeues)); then
        echo "requeueing job $id"
        scontrol requeue "$id" || echo "could not requeue; submit again to go on" >&2
    else
        echo "not requeueing after $requeues restarts; submit again to go on" >&2
    fi
fi
exit "$status"
