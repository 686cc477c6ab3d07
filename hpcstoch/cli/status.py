"""`hpcstoch status`."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import click

from hpcstoch.batch import status as batch
from hpcstoch.batch.shards import ranges
from hpcstoch.batch.wording import duration
from hpcstoch.cli.options import result_argument
from hpcstoch.model.refusals import counted

_FAILURES = 10
_ADVICE = {
    "stopped": "; the same command resumes",
    "failed": "; running again retries what failed",
    "computed": "; `hpcstoch gather` writes the result",
}


@click.command()
@result_argument
@click.option("--format", "style", type=click.Choice(["table", "json"], case_sensitive=False), default="table")
def status(result: Path, style: str) -> None:
    """Say what is done, failed and left; safe during a run."""
    found = batch.status(result)
    click.echo(json.dumps(asdict(found), indent=1) if style == "json" else "\n".join(_lines(found)))


def _lines(found: batch.Status) -> Iterator[str]:
    ranks = f" on {counted(found.ranks, 'rank')}" if found.ranks else ""
    yield f"state      {found.state}{ranks}{_ADVICE.get(found.state, '')}"
    yield f"points     {found.points_done} of {found.points} finished"
    yield f"units      {found.done} done, {found.failed} failed, {found.left} left"
    if found.shards:
        yield f"shards     {found.shards}; unfinished: {ranges(found.unfinished_shards) or 'none'}"
    if found.seconds_left is not None:
        yield f"remaining  about {duration(found.seconds_left)}"
    elif found.core_seconds_left:
        yield f"remaining  about {duration(found.core_seconds_left)} on one core"
    elif found.left:
        yield "remaining  unknown"
    yield from (f"failure    {failure['summary']}" for failure in found.failures[:_FAILURES])
    if found.failures:
        yield f"\nThe first traceback (--format json has all):\n{found.failures[0]['traceback'].rstrip()}"
