"""Running a job. Every rank calls `run`; rank 0 reads the job and leads, and the others import little."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from hpcstoch.batch import stopping
from hpcstoch.batch.options import Options
from hpcstoch.batch.world import World, connect

if TYPE_CHECKING:
    from hpcstoch.jobfile import Job


def run(load_job: Callable[[], "Job"], output: Path, options: Options, world: World | None = None) -> int:
    """Do what is left of the job, and return the exit status, the same on every rank."""
    import numpy  # noqa: F401  (its BLAS must be loaded to be limited)

    world = world or connect()

    def lead() -> int:
        from hpcstoch.batch.leader import lead

        return lead(world, load_job, output, options)

    with stopping.catching_signals(), threadpool_limits(1):  # after MPI has started, since it sets handlers of its own
        return world.share(lead)
