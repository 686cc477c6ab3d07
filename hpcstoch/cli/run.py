"""`hpcstoch run`."""

import logging
from functools import partial
from pathlib import Path

import click

from hpcstoch import jobfile
from hpcstoch.batch import run as batch
from hpcstoch.batch.stopping import parse_duration
from hpcstoch.cli.options import default_output, job_argument, output_option, overwrite_option, set_option


@click.command()
@job_argument
@output_option
@set_option
@overwrite_option
@click.option("--walltime", metavar="TIME", help="Save and stop after this long: 90s, 30m, 12h or 1-12:00:00.")
@click.option("--shard", metavar="I/N", help="Do only part I of N, counted from 0; `gather` joins the parts.")
@click.option("--checkpoint-every", metavar="TIME", default="30s", show_default=True, help="For long units.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def run(
    job: Path,
    output: Path | None,
    overrides: tuple[str, ...],
    overwrite: bool,
    walltime: str | None,
    shard: str | None,
    checkpoint_every: str,
    quiet: bool,
) -> int:
    """Run a job, or resume it, alone or under mpiexec or srun.

    The output is by default the job's name with .h5, in the current folder.
    """
    if quiet:
        logging.getLogger("hpcstoch").setLevel(logging.WARNING)
    seconds = None if walltime is None else parse_duration(walltime, "--walltime")
    options = batch.RunOptions(overwrite, seconds, shard, parse_duration(checkpoint_every, "--checkpoint-every"))
    return batch.run(partial(jobfile.load, job, overrides, warn=True), output or default_output(job), options)
