"""`hpcstoch doctor`."""

import os
import sys

import click

from hpcstoch.batch.doctor import (
    NO_LIBRARY,
    kernel_cache,
    launcher_for_job,
    launchers,
    library_and_hdf5,
    load_library,
    numba_internals,
    ranks,
    software,
    threads,
)
from hpcstoch.batch.launcher import launched
from hpcstoch.batch.world import connect
from hpcstoch.model.refusals import InputError


@click.command()
@click.option("--plugin", is_flag=True, help="Print only the value of srun's --mpi that suits the MPI library.")
@click.option("--launcher", is_flag=True, help="In a Slurm job, print only a launcher that works, a word to a line.")
@click.option("--trial", is_flag=True, hidden=True)
def doctor(plugin: bool, launcher: bool, trial: bool) -> None:
    """Check MPI, HDF5, threads and the kernel cache.

    Under mpiexec or srun it checks that launch. The status is 1 if something is wrong.
    """
    if launcher and "SLURM_JOB_ID" not in os.environ:
        raise InputError("--launcher", "works only inside a Slurm job")
    if plugin or launcher:
        if (library := load_library()) is None:
            raise InputError("MPI", f"no library was found. {NO_LIBRARY}")
        click.echo("\n".join(launcher_for_job(library)) if launcher else library.plugin)
        return
    world = connect() if launched() else None
    library = load_library()
    if trial:
        if not (world and world.rank):
            click.echo(f"{world.size if world else 1} ranks")
        return
    findings = [software(), *library_and_hdf5(library)]
    if world:
        findings += ranks(world)
        if world.rank:
            return
    if library and not world:
        findings += launchers(library)
    findings += [threads(), *numba_internals(), kernel_cache()]
    for finding in findings:
        click.echo(f"{'PROBLEM' if finding.faulty else 'ok':<8}{finding.topic:<16}{finding.found}")
        if finding.advice:
            click.echo(f"{'':<24}{finding.advice}")
    if any(finding.faulty for finding in findings):
        sys.exit(1)
