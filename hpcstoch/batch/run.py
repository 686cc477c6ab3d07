"""Running a job. Every rank calls `run`; rank 0 reads the job and leads, and only it imports HDF5."""

import logging
from collections.abc import Callable
from pathlib import Path

from hpcstoch.batch import stopping
from hpcstoch.batch.background import one_blas_thread
from hpcstoch.batch.launcher import seldom_collecting
from hpcstoch.batch.options import RunOptions
from hpcstoch.batch.world import World, connect
from hpcstoch.jobfile import Job, Spread


def run(load_job: Callable[[Spread], Job], output: Path, options: RunOptions, world: World | None = None) -> int:
    """Do what is left of the job, and return the exit status, the same on every rank."""
    world = world or connect()

    def lead() -> int:
        from hpcstoch.batch.leader import lead

        try:
            return lead(world, load_job, output, options)
        except stopping.Stopped as signal:
            logging.getLogger("hpcstoch").warning("stopped by %s while starting; the same command resumes", signal)
            return stopping.STOPPED

    # Signals are caught after MPI has started, since it sets handlers of its own.
    with stopping.catching_signals(), one_blas_thread(), seldom_collecting():
        return world.share(lead)
