"""`hpcstoch plot`."""

import logging
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from hpcstoch.cli.options import result_argument
from hpcstoch.problem.errors import InputError

log = logging.getLogger("hpcstoch")
_SCALE = click.Choice(["linear", "log"], case_sensitive=False)


@click.command()
@result_argument
@click.option("-o", "--output", type=Path, metavar="FILE", help="A .png, .pdf or .svg file.  [default: RESULT.png]")
@click.option("--observable", "observables", multiple=True, metavar="NAME", help="Draw only these.")
@click.option("--where", multiple=True, metavar="NAME=VALUE", help="Draw only these rows, as in lattice.size=200.")
@click.option("--x", metavar="NAME", help="A swept setting, time, fraction (t/tau), at, or an observable.")
@click.option("--y", metavar="COLUMN", help="value, log_value, error, log_error, or a detail such as chi.")
@click.option("--map", metavar="NAME", help="Draw a colour map, with this coordinate upwards.")
@click.option("--xscale", type=_SCALE, help="The scale of the horizontal axis.")
@click.option("--yscale", type=_SCALE, help="The scale of the vertical axis, or of a map's colours.")
@click.option("--quenched/--no-quenched", default=None, help="Average over model.disorder_seed.  [default: if swept]")
@click.option("--convergence", is_flag=True, help="Show how the runs behind each observable's worst row converge.")
def plot(result: Path, output: Path | None, **options: Any) -> None:
    """Draw a result, one panel for each observable."""
    from hpcstoch.analysis.plot.panels import Options
    from hpcstoch.store import results

    found = results.read(result)
    output = output or result.with_suffix(".png")
    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(str(output), "a picture's name must end in .png, .pdf or .svg")
    if output.exists() and output.samefile(result):
        raise InputError(str(output), "is the result itself; choose another name with -o")
    if options["convergence"] and (
        unused := [n for n in ("x", "y", "map", "xscale", "yscale", "quenched") if options[n]]
    ):
        raise InputError(f"--{unused[0]}", "does not go with --convergence")
    if find_spec("matplotlib") is None:
        raise InputError("plot", "needs matplotlib; install it, or hpcstoch with its extra: hpcstoch[plot]")
    from hpcstoch.analysis.plot.figure import make_figure, save

    if not found.complete:
        log.warning("some sweep points failed or are unfinished, and are not drawn")
    save(make_figure(found, Options(**options)), output)
    log.info("wrote %s", output)
