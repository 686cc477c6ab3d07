"""`hpcstoch gather`."""

from pathlib import Path

import click

from hpcstoch.batch import publish as batch
from hpcstoch.cli.options import result_argument


@click.command()
@result_argument
@click.option("--partial", is_flag=True, help="Write the finished sweep points even if others are missing.")
def gather(result: Path, partial: bool) -> int:
    """Write the result from the work that shards have saved."""
    return batch.gather(result, partial)
