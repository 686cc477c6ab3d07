"""Running a job. Every rank calls `run`; rank 0 reads the job and leads, and the others import little."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from hpcstoch.batch import stopping
from hpcstoch.batch.options import RunOptions
from hpcstoch.batch.world import World, connect

if TYPE_CHECKING:
    from hpcstoch.jobfile import Job, Spread


# Python's default of 700 spends a tenth of a small run on searching the objects of its imports for garbage.
_OBJECTS_PER_COLLECTION = 20_000


@contextmanager
def seldom_collecting() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _OBJECTS_PER_COLLECTION))
    try:
        yield
    finally:
        gc.set_threshold(*before)


def run(load_job: Callable[["Spread"], "Job"], output: Path, options: RunOptions, world: World | None = None) -> int:
    """Do what is left of the job, and return the exit status, the same on every rank."""
    import numpy  # noqa: F401  (its BLAS must be loaded to be limited)

    world = world or connect()

    def lead() -> int:
        from hpcstoch.batch.leader import lead

        return lead(world, load_job, output, options)

    # Signals are caught after MPI has started, since it sets handlers of its own.
    with stopping.catching_signals(), threadpool_limits(1), seldom_collecting():
        return world.share(lead)
