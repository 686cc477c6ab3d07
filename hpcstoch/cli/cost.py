"""`hpcstoch cost`."""

import logging
import math
import sys
from decimal import Decimal, InvalidOperation
from pathlib import Path

import click

from hpcstoch import jobfile
from hpcstoch.analysis.cost import Assumptions, sampling_cost, write_cost_table
from hpcstoch.analysis.tables import write_rows
from hpcstoch.batch.world import connect
from hpcstoch.cli.options import format_option, job_argument, output_option, overwrite_option, set_option
from hpcstoch.model.refusals import InputError
from hpcstoch.store.reports import check_report_path, write_report


@click.command()
@job_argument
@set_option
@click.option("--error", type=float, help="The relative error to reach.  [default: the job's tolerance, or 1e-6]")
@click.option("--variance", metavar="NUMBER", help="The variance over the mean squared, of any size, if not computed.")
@click.option("--reference-seconds", type=float, help="The time to compare with, if not measured.")
@click.option("--cores", type=float, metavar="N", help="The cores to give wall times for.  [default: the ranks]")
@output_option
@overwrite_option
@format_option
def cost(
    job: Path,
    overrides: tuple[str, ...],
    error: float | None,
    variance: str | None,
    reference_seconds: float | None,
    cores: float | None,
    output: Path | None,
    overwrite: bool,
    style: str,
) -> None:
    """Measure what sampling a job's exponential averages would cost. The result is also stored, in JOB.cost.h5."""
    world = connect()
    assumed = _assumptions(error, variance, reference_seconds, cores)
    loaded = world.share(lambda: jobfile.load(job, overrides))
    path = output or Path(job.stem + ".cost.h5")
    world.share(lambda: loaded.refuse_as_output(path))
    world.share(lambda: check_report_path(path, overwrite))
    rows = sampling_cost(loaded, assumed, world)
    if not world.root:
        return
    write_report(path, "cost", loaded.settings, rows)
    if style == "table":
        write_cost_table(rows, list(loaded.points[0].values), sys.stdout)
    else:
        write_rows(rows, style, sys.stdout)
    if doubtful := sum(not row["reliable"] for row in rows):
        logging.getLogger("hpcstoch").warning("%d of %d rows are doubtful; see their notes", doubtful, len(rows))


def _assumptions(error: float | None, variance: str | None, seconds: float | None, cores: float | None) -> Assumptions:
    if error is not None and not 0 < error < 1:
        raise InputError("--error", f"must lie between 0 and 1, not {error:g}")
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError("--reference-seconds", f"must be a positive number, not {seconds:g}")
    if cores is not None and not (cores >= 1 and cores.is_integer()):
        raise InputError("--cores", f"must be a whole number from 1, not {cores:g}")
    return Assumptions(error, None if variance is None else _log10(variance), seconds, int(cores) if cores else None)


def _log10(variance: str) -> float:
    """Read as a decimal, since 1e400 is a fair variance but not a float."""
    try:
        if (number := Decimal(variance)).is_finite() and number > 0:
            return float(number.log10())
    except InvalidOperation:
        pass
    raise InputError("--variance", f"must be a positive number such as 1e11, not {variance!r}")
