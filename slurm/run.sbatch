#!/bin/bash
# One hpcstoch run over MPI, on any number of nodes, which requeues itself at the wall time and goes on from its
# checkpoints. As a task of an array it computes one shard; see array.sh.
#
#   sbatch --ntasks=512 [--time=24:00:00 ...] slurm/run.sbatch JOB.toml OUT.h5 [options of hpcstoch run]
#
# Arguments such as HPCSTOCH_REQUEUES=3 may come before JOB.toml. Unlike the environment, they outlive --export=NONE.
# No number of tasks is set here, since it would overrule --ntasks-per-node.
#
#SBATCH --job-name=hpcstoch
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -e

# BEGIN SETTINGS (module loads and the like belong here)
while [[ $1 == HPCSTOCH_*=* ]]; do export "${1?}" && shift; done
hpcstoch=("$(command -v hpcstoch || echo "${HPCSTOCH_COMMAND:-hpcstoch}")")
usage="usage: sbatch run.sbatch JOB.toml OUT.h5 [options of hpcstoch run]"
arguments=("${1:?$usage}" --output "${2:?$usage}" "${@:3}")
shards=${HPCSTOCH_SHARDS:-}
requeues=${HPCSTOCH_REQUEUES:-50}
# END SETTINGS

export SLURM_EXPORT_ENV=ALL # or --export=NONE would hide the settings above from the ranks
unset "${!SQUEUE_@}"        # filters, which could hide this job
# Those of a job that submitted this one would clash with its own. Without them, srun takes all the job's memory.
unset SLURM_MEM_PER_{CPU,GPU,NODE}

id=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    # Slurm's own count is that of the tasks submitted, which may be only some of the shards.
    arguments+=(--shard "$SLURM_ARRAY_TASK_ID/${shards:?set HPCSTOCH_SHARDS to the number of shards}")
fi

# Asks Slurm's controller, which is often too busy to answer at once.
patiently() {
    local pause
    for pause in 1 2 4 8; do
        "$@" && return
        sleep "$pause"
    done
    "$@"
}

if [[ -n ${SLURM_STEP_ID:-} ]]; then # submitted from inside another job's step, whose variables came along
    unset PMI_{FD,JOBID,RANK,SIZE} PMIX_RANK SLURM_MPI_TYPE "${!SLURM_STEP@}" "${!SLURM_CPU_BIND@}"
    read -r SLURM_NTASKS < <(patiently squeue --noheader --jobs="$id" --Format=NumTasks)
    export SLURM_NTASKS SLURM_NPROCS=$SLURM_NTASKS
fi

launcher=(srun)
if [[ -z ${SLURM_MPI_TYPE:-} && ${SLURM_NTASKS:-2} -gt 1 ]] && found=$("${hpcstoch[@]}" doctor --launcher); then
    mapfile -t launcher <<<"$found"
fi
# A clean stop has the status 75, which --kill-on-bad-exit would answer by killing the slower ranks, hiding it.
# --wait ends the survivors of a rank that died.
[[ ${launcher[0]} != srun ]] || launcher+=(--kill-on-bad-exit=0 --wait=60)

status=0
"${launcher[@]}" "${hpcstoch[@]}" run "${arguments[@]}" || status=$?
((status == 75)) || exit "$status"

# scancel causes a clean stop too, but the job is then no longer RUNNING. Where Slurm will not say, the job is taken
# to be running, since scancel would have ended this script by then.
state=$(patiently squeue --noheader --jobs="$id" --format=%T) || echo "squeue fails; taking job $id to be running" >&2
if [[ ${state:-RUNNING} != RUNNING ]]; then
    echo "not requeueing job $id, which is $state" >&2
elif ((${SLURM_RESTART_COUNT:-0} >= requeues)); then
    echo "not requeueing after $requeues restarts; submit again to go on" >&2
else
    echo "requeueing job $id"
    patiently scontrol requeue "$id" || echo "could not requeue; submit again to go on" >&2
fi
exit "$status"
