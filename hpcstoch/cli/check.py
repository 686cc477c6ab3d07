"""`hpcstoch check`."""

import logging
import sys
from pathlib import Path

import click

from hpcstoch import jobfile
from hpcstoch.analysis.tables import write_rows
from hpcstoch.batch.preview import peak_bytes, preview, time_estimate
from hpcstoch.batch.wording import duration, memory
from hpcstoch.cli.options import format_option, job_argument, set_option
from hpcstoch.model.refusals import counted

_LISTED = 20


@click.command()
@job_argument
@set_option
@format_option
def check(job: Path, overrides: tuple[str, ...], style: str) -> None:
    """Validate a job, list its work units and estimate memory."""
    loaded = jobfile.load(job, overrides, warn=True)
    for warning in loaded.warnings:
        logging.getLogger("hpcstoch").warning("%s", warning)
    units = preview(loaded)
    if style != "table":
        write_rows([unit._asdict() for unit in units], style, sys.stdout)
        return
    click.echo(f"{job} is valid: {counted(len(loaded.points), 'sweep point')}, {counted(len(units), 'work unit')}\n")
    first = loaded.points[0]
    if choices := first.solver.choices(first.problem):
        click.echo("\n".join(["At the first sweep point:"] * (len(loaded.points) > 1) + choices) + "\n")
    rows = [
        {"unit": unit.unit, "time": duration(unit.seconds), "memory": memory(unit.bytes), "points": unit.points}
        for unit in units[:_LISTED]
    ]
    write_rows(rows, style, sys.stdout)
    if len(units) > _LISTED:
        click.echo(f"and {len(units) - _LISTED} more; --format csv lists all")
    click.echo(f"\n{time_estimate(loaded, units)}")
    click.echo(f"Roughly {memory(peak_bytes(loaded, units))} of memory a rank.")
