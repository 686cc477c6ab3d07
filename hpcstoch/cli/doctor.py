"""`hpcstoch doctor`."""

import sys

import click

from hpcstoch.batch.doctor import kernel_cache, software, threads
from hpcstoch.batch.doctor_mpi import NO_LIBRARY, launchers, library_and_hdf5, load_library, ranks
from hpcstoch.batch.launcher import launched
from hpcstoch.batch.world import connect
from hpcstoch.problem.errors import InputError


@click.command()
@click.option("--plugin", is_flag=True, help="Print only the value of srun's --mpi that suits the MPI library.")
@click.option("--trial", is_flag=True, hidden=True)
def doctor(plugin: bool, trial: bool) -> None:
    """Check MPI, HDF5, threads and the kernel cache.

    Under mpiexec or srun it checks that launch. The status is 1 if something is wrong.
    """
    if plugin:
        if (library := load_library()) is None:
            raise InputError("MPI", f"no library was found. {NO_LIBRARY}")
        click.echo(library.plugin)
        return
    world = connect() if launched() else None
    library = load_library()
    findings = [software(), *library_and_hdf5(library)]
    if world:
        findings += ranks(world)
        if world.rank:
            return
    if trial:
        click.echo(f"{world.size if world else 1} ranks")
        return
    if library and not world:
        findings += launchers(library)
    findings += [threads(), kernel_cache()]
    for finding in findings:
        click.echo(f"{'PROBLEM' if finding.faulty else 'ok':<8}{finding.topic:<16}{finding.found}")
        if finding.advice:
            click.echo(f"{'':<24}{finding.advice}")
    if any(finding.faulty for finding in findings):
        sys.exit(1)
