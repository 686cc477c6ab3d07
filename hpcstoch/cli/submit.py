"""`hpcstoch submit`."""

from pathlib import Path
from typing import Any

import click

from hpcstoch.batch.shards import ranges
from hpcstoch.batch.submit import Request, Submission
from hpcstoch.cli.options import default_output, job_argument, output_option, overwrite_option, set_option
from hpcstoch.jobfile import load

_COUNT = click.IntRange(1, 1_000_000)


@click.command()
@job_argument
@output_option
@set_option
@overwrite_option
@click.option("-n", "--ranks", type=_COUNT, metavar="N", help="MPI ranks of the job, or of each shard. Default: 1.")
@click.option("--ranks-per-node", type=_COUNT, metavar="N", help="Ranks on each node, in place of a total.")
@click.option("-N", "--nodes", type=_COUNT, metavar="N", help="Nodes to spread those ranks over.")
@click.option("--shards", type=_COUNT, metavar="N", default=1, help="Submit an array of N shards, and a gather.")
@click.option("-t", "--time", metavar="TIME", help="Wall time of each run: minutes or [DAYS-]HH:MM:SS. Default: 1 h.")
@click.option("--memory", metavar="SIZE", help="Memory of each rank, such as 2G.")
@click.option("-p", "--partition", metavar="NAME", help="Slurm's partition.")
@click.option("-A", "--account", metavar="NAME", help="The account to charge.")
@click.option("--setup", metavar="LINE", multiple=True, help="A shell line to run first, such as 'module load mpi'.")
@click.option("--sbatch", metavar="OPTION", multiple=True, help="Any other long option, as in --sbatch=--qos=long.")
@click.option(
    "--requeues",
    type=click.IntRange(0, 1_000_000),
    metavar="N",
    default=Request.requeues,
    help=f"Requeue at the wall time at most N times. Default: {Request.requeues}.",
)
@click.option("--dry-run", is_flag=True, help="Print the scripts; write and submit nothing.")
def submit(
    job: Path, output: Path | None, overrides: tuple[str, ...], overwrite: bool, dry_run: bool, **asked: Any
) -> None:
    """Submit what is unfinished of a job to Slurm."""
    request = Request(**asked)
    output = output or default_output(job)
    submission = Submission(load(job, overrides), output, request, overwrite)
    if not submission.scripts:
        click.echo(f"{output} is finished; there is nothing to submit")
    elif dry_run:
        for name, script in submission.scripts.items():
            click.echo(f"==> {name} <==\n{script.text}")
    elif request.test_only:
        for name, answer in submission.test():
            click.echo(f"{name} was not submitted; Slurm says: {answer}")
    else:
        shards = f" (shards {ranges(submission.shards)} of {request.shards})" if submission.shards else ""
        for name, number in submission.send():
            click.echo(f"submitted {name} as job {number}{shards if name == 'run.sbatch' else ''}")
        click.echo(f"scripts and logs are in {submission.folder}")
