"""What the environment says about how this process was started, and how it is set up. Imports nothing heavy."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

# Not SLURM_NTASKS: a lone process in a batch script has that too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
# Set by launchers other than srun, which shares the PMI variables with them.
_OWN_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE", "PALS_RANKID", "ALPS_APP_PE")
# A job's variables describe that job, and would mislead one submitted from it. These few describe the cluster.
_OF_THE_CLUSTER = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
_RESHAPING = ("SBATCH_ARRAY_INX", "SBATCH_WAIT")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Python's default of 700 spends a tenth of a small run on searching the objects of its imports for garbage.
_OBJECTS_PER_COLLECTION = 20_000


class Launch(NamedTuple):
    variable: str  # the one that gave the launcher away
    size: int | None  # None if the launcher does not say
    rank: int

    def mismatch(self, size: int) -> str | None:
        """What is wrong, if MPI counts `size` ranks."""
        if self.size in (None, size) and self.rank < size:
            return None
        started = f"{self.size} processes" if self.size else "several processes"
        return (
            f"{started} were started ({self.variable}), but MPI sees {size}, so each would do the whole job. Use the "
            "mpiexec of the MPI library that mpi4py loads, or srun --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI). "
            "`hpcstoch doctor` tells more. If this process is meant to run alone, set HPCSTOCH_NO_MPI=1"
        )


def launched() -> Launch | None:
    """None if no launcher started this process, or if HPCSTOCH_NO_MPI=1 says to ignore it."""
    if os.environ.get("HPCSTOCH_NO_MPI", "0") not in ("", "0"):
        return None
    if _first(_OWN_LAUNCHERS) is None and _in_a_shell_of_slurms():
        return None
    size, rank = _first(_SIZES), _first(_RANKS)
    if rank and size and size[0] == "SLURM_STEP_NUM_TASKS" and rank[1] != (_first(("SLURM_PROCID",)) or rank)[1]:
        size = None  # another launcher, inside a Slurm step
    if size:
        return Launch(*size, (rank or _first(("SLURM_PROCID",)) or ("", 0))[1])
    return Launch(rank[0], None, rank[1]) if rank else None


def kills_at_short_notice() -> bool:
    """Whether the launcher follows SIGTERM with SIGKILL before a slice of work can end, as Open MPI's does."""
    return "OMPI_COMM_WORLD_SIZE" in os.environ


def slurm_environment() -> dict[str, str]:
    """The environment for Slurm's commands, less what would filter their answers or reshape a new job."""
    prefixes: tuple[str, ...] = ("SQUEUE_",)
    if "SLURM_JOB_ID" in os.environ:
        prefixes += ("SLURM_", "PMI_", "PMIX_RANK")
    return {
        name: value
        for name, value in os.environ.items()
        if name not in _RESHAPING and (not name.startswith(prefixes) or name.startswith(_OF_THE_CLUSTER))
    }


def _in_a_shell_of_slurms() -> bool:
    """Whether the task that Slurm started is a batch script, or the interactive shell of `srun --pty`.

    Either may carry the variables of a step of many tasks, but the other tasks are not running this command.
    """
    with suppress(OSError, KeyError, ValueError):
        task = int(os.environ["SLURM_TASK_PID"])
        # Only the task with the terminal leads a session.
        if os.getsid(task) == task and "SLURM_PTY_PORT" in os.environ:
            return os.getpgrp() != task  # an interactive shell gives each command a process group of its own
        return b"/slurm_script\0" in Path(f"/proc/{task}/cmdline").read_bytes()
    return "SLURM_PTY_PORT" in os.environ


def _first(names: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit()), None)


@contextmanager
def seldom_collecting() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _OBJECTS_PER_COLLECTION))
    try:
        yield
    finally:
        gc.set_threshold(*before)
