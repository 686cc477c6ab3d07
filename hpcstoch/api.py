"""Running a job from Python."""

import json
import os
import signal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcstoch import jobfile
from hpcstoch.analysis.quenched import check_swept
from hpcstoch.batch import run as batch
from hpcstoch.batch import stopping
from hpcstoch.model.refusals import InputError
from hpcstoch.store import results

if TYPE_CHECKING:
    import numpy
    import scipy.sparse
    import xarray


@dataclass(frozen=True)
class Outcome:
    """How a call of `run` ended. It stands for its output's path, so `hpcstoch.load(outcome)` works."""

    output: Path
    status: int  # as the command's: 0 finished, 1 some work failed, 75 stopped early and resumable
    written: bool  # whether this call wrote the output; a shard or a stopped run does not

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The rows, as `hpcstoch show --format json` prints them."""
        from hpcstoch.analysis.sites import located

        return located(results.read(os.fspath(self))).rows

    def __fspath__(self) -> str:
        if not self.written:  # the file may hold the rows of an earlier version of the job
            raise InputError(str(self.output), "was not written by this run, which was a shard or stopped early")
        return str(self.output)


def run(
    job: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    overrides: Mapping[str, Any] | Sequence[str] = (),
    *,
    overwrite: bool = False,
    walltime: float | str | None = None,
    shard: str | None = None,
) -> Outcome:
    """Do what `hpcstoch run` does. Under an MPI launcher every rank must call it, and rank 0's arguments count.

    `job` is a job file, or the same tables as a dictionary. `overrides` maps dotted names to values. Bad input raises
    `InputError`, and a full disk `StorageError`. Ctrl-C and SIGTERM take effect once the work in hand is saved.
    """
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited to one thread)

    seconds = None if walltime is None else stopping.parse_duration(walltime, "walltime")
    options = batch.RunOptions(overwrite, seconds, shard)
    source = job if isinstance(job, Mapping) else Path(job)
    with stopping.catching_signals():
        status = batch.run(partial(jobfile.load, source, overrides, warn=True), Path(output), options)
        caught = stopping.caught()
    if caught and caught != signal.SIGUSR1:
        signal.raise_signal(caught)
    return Outcome(Path(output).absolute(), status, written=status != stopping.STOPPED and shard is None)


def solve(
    job: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | Sequence[str] = (),
    *,
    quenched: bool = False,
    fraction: bool = False,
) -> "xarray.Dataset":
    """The Dataset that `run` and then `load` would give, computed in this process alone. No file is written.

    Bad input raises `InputError`. Ctrl-C takes effect at once, and the work is lost.
    """
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited to one thread)

    from hpcstoch.analysis.dataset import as_dataset
    from hpcstoch.batch import in_memory

    loaded = jobfile.load(job, overrides, warn=True)
    if quenched:
        check_swept(json.loads(loaded.labels[0]))
    result, kept = in_memory.solve(loaded)
    return as_dataset(result, {} if quenched else kept, quenched, fraction)


def generator(
    job: str | os.PathLike[str] | Mapping[str, Any],
    time: float = 0,
    count: str | Mapping[str, Any] | None = None,
    s: float = 0,
    *,
    overrides: Mapping[str, Any] | Sequence[str] = (),
    cap: int | None = None,
) -> tuple["scipy.sparse.csr_matrix", "numpy.ndarray"]:
    """The generator at a time, with columns as sources, and the configurations that the start can reach.

    Each configuration is a row of indices into the model's states. With `count`, paths are weighted by e^{−s·count}.
    Reactions need a `cap` on the molecules of a species at a site. Bad input raises `InputError`.
    """
    from hpcstoch.exact.states import generator_matrix
    from hpcstoch.jobfile.process import load_generator

    return generator_matrix(*load_generator(job, overrides, time=time, count=count, s=s, cap=cap))
