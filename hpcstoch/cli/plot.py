"""`hpcstoch plot`."""

import logging
from pathlib import Path
from typing import Any

import click

from hpcstoch.cli.options import result_argument

log = logging.getLogger("hpcstoch")
_SCALE = click.Choice(["linear", "log"], case_sensitive=False)


@click.command()
@result_argument
@click.option("-o", "--output", type=Path, metavar="FILE", help="A .png, .pdf or .svg file.  [default: RESULT.png]")
@click.option("--observable", multiple=True, metavar="NAME", help="Draw only these.")
@click.option("--where", multiple=True, metavar="NAME=VALUE", help="Draw only these rows, as in lattice.size=200.")
@click.option("--x", metavar="NAME", help="A swept setting, time, fraction (t/tau), at, or an observable.")
@click.option("--y", metavar="COLUMN", help="value, log_value, error, log_error, or a detail such as chi.")
@click.option("--map", metavar="NAME", help="Draw a colour map, with this coordinate upwards.")
@click.option("--xscale", type=_SCALE, help="The scale of the horizontal axis.")
@click.option("--yscale", type=_SCALE, help="The scale of the vertical axis, or of a map's colours.")
@click.option("--quenched/--no-quenched", default=None, help="Average over model.disorder_seed.  [default: if swept]")
@click.option("--convergence", is_flag=True, help="Show how the runs behind each observable's worst row converge.")
@click.option(
    "--trajectories",
    type=click.IntRange(1),
    is_flag=False,
    flag_value=1,
    metavar="[N]",
    help="Draw N kept paths of each point.",
)
@click.option("--committor", is_flag=True, help="Draw the committor and the critical droplets that splitting found.")
@click.option("--xlabel", multiple=True, metavar="TEXT", help="For all panels, or one for each. $...$ is mathematics.")
@click.option("--ylabel", multiple=True, metavar="TEXT", help="Likewise.")
@click.option("--title", multiple=True, metavar="TEXT", help="Of the picture, or one for each panel. '' removes them.")
@click.option("--size", metavar="WxH", help="Of the whole picture: 3.4x2.6 in inches, or 8.6x6.5cm.")
@click.option("--style", multiple=True, metavar="NAME", help="A matplotlib style, or a .mplstyle file.")
def plot(result: Path, output: Path | None, **options: Any) -> None:
    """Draw a result, one panel for each observable."""
    from hpcstoch.analysis.plot.api import plot as draw

    output = output or result.parent / f"{result.stem}.png"
    draw(result, output=output, **options)
    log.info("wrote %s", output)
