"""`hpcstoch show`."""

import logging
import os
import sys
from pathlib import Path

import click

from hpcstoch.analysis import drives, tables
from hpcstoch.analysis.quenched import average
from hpcstoch.analysis.sites import LocatedRows
from hpcstoch.cli.options import format_option, result_argument
from hpcstoch.model.refusals import InputError
from hpcstoch.store import reports, results
from hpcstoch.store.workspace import Workspace

log = logging.getLogger("hpcstoch")


@click.command()
@result_argument
@format_option
@click.option("--quenched", is_flag=True, help="Average over the swept model.disorder_seed.")
@click.option("--drive", is_flag=True, help="Print each best drive as a table, to paste into a job.")
def show(result: Path, style: str, quenched: bool, drive: bool) -> None:
    """Print the rows of a result."""
    if drive and (quenched or style != "table"):
        raise InputError("--quenched" if quenched else "--format", "does not go with --drive")
    if os.path.exists(result) and not (quenched or drive) and (report := reports.read_report(result)) is not None:
        tables.write_rows(report, style, sys.stdout)
        return
    settings, complete = results.read_header(result)
    manifest = Workspace(result).manifest()
    if manifest and manifest.settings != settings:
        log.warning("these are the rows of an earlier job; the latest run on %s has not finished", result)
    elif not complete:
        log.warning("some sweep points failed or are unfinished, and their rows are null")
    if drive:
        sys.stdout.writelines(drives.as_tables(results.read(result)))
        return
    found = average(results.read(result)) if quenched else results.read_rows(result)
    rows = LocatedRows(found.rows if isinstance(found, results.Result) else found, settings, list(found.points[0]))
    if style == "table":
        chosen = {point.get("solver.method", settings.get("solver", {}).get("method")) for point in found.points}
        tables.write_result_table(rows, list(found.points[0]), sys.stdout, methods=bool(chosen & {"auto", None}))
    else:
        tables.write_rows(rows, style, sys.stdout)
