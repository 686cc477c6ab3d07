"""What the environment says about how this process was started. Imports nothing heavy."""

import os
from typing import NamedTuple

# Not SLURM_NTASKS: a lone process in a batch script has that too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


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
            "`hpcstoch doctor` tells more"
        )


def launched() -> Launch | None:
    """None if no launcher started this process, or if HPCSTOCH_NO_MPI=1 says to ignore it."""
    if os.environ.get("HPCSTOCH_NO_MPI", "0") not in ("", "0"):
        return None
    size, rank = _first(_SIZES), _first(_RANKS)
    if rank and size and size[0] == "SLURM_STEP_NUM_TASKS" and rank[1] != (_first(("SLURM_PROCID",)) or rank)[1]:
        size = None  # another launcher, inside a Slurm step
    if size:
        return Launch(*size, (rank or _first(("SLURM_PROCID",)) or ("", 0))[1])
    return Launch(rank[0], None, rank[1]) if rank else None


def _first(names: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit()), None)
