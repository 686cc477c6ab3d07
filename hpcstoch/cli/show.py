"""`hpcstoch show`."""

import logging
import sys
from pathlib import Path

import click

from hpcstoch.analysis import tables
from hpcstoch.cli.options import format_option, result_argument
from hpcstoch.store import reports, results
from hpcstoch.store.workspace import Workspace

log = logging.getLogger("hpcstoch")


@click.command()
@result_argument
@format_option
def show(result: Path, style: str) -> None:
    """Print the rows of a result."""
    if result.exists() and (report := reports.read_report(result)) is not None:
        tables.write_rows(report, style, sys.stdout)
        return
    found = results.read(result)
    manifest = Workspace(result).manifest()
    if manifest and manifest.settings != found.settings:
        log.warning("these are the rows of an earlier job; the latest run on %s has not finished", result)
    elif not found.complete:
        log.warning("some sweep points failed or are unfinished, and their rows are null")
    if style == "table":
        tables.write_result_table(found.rows, found.swept, sys.stdout)
    else:
        tables.write_rows(found.rows, style, sys.stdout)
