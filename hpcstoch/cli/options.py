"""Arguments and options that several commands take."""

from pathlib import Path

import click

_PATH = click.Path(path_type=Path, readable=False)  # the readers and writers say what is wrong with a path

job_argument = click.argument("job", type=_PATH)
result_argument = click.argument("result", type=_PATH)
set_option = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Change a setting, as in lattice.size=400."
)
output_option = click.option("-o", "--output", type=_PATH, metavar="OUT.h5", help="The file to write.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an output that belongs to another job.")
format_option = click.option(
    "--format", "style", type=click.Choice(["table", "csv", "json"], case_sensitive=False), default="table"
)


def default_output(job: Path) -> Path:
    """The job's name with .h5, in the current folder."""
    return Path(job.stem + ".h5")
