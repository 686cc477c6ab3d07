"""Draw the figures and print the table of claims. `make paper` runs the jobs first."""

from pathlib import Path

import click

from benchmarks.paper import claims, figures
from benchmarks.paper.results import Rows, core_seconds
from hpcstoch.model.refusals import InputError

JOBS = Path(__file__).parents[2] / "jobs" / "paper"


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--figures", "destination", type=click.Path(file_okay=False, path_type=Path), help="Default: FOLDER.")
def main(folder: Path, destination: Path | None) -> None:
    """Read NAME.h5 in FOLDER for each job NAME.toml of jobs/paper."""
    try:
        results = {job.stem: Rows.load(folder / f"{job.stem}.h5") for job in sorted(JOBS.glob("*.toml"))}
    except InputError as error:
        raise click.UsageError(f"{error}; `make paper` computes it") from None
    for name, rows in results.items():
        # Sampling is meant to miss the tails of the work distribution.
        if name != "work-sampled" and (notes := rows.flagged()):
            click.echo(f"warning: {len(notes)} rows of {name} are unreliable: {notes[0]}", err=True)
    destination = destination or folder
    destination.mkdir(parents=True, exist_ok=True)
    for name in figures.FIGURES:
        click.echo(f"wrote {figures.draw(name, results, destination)}", err=True)
    click.echo(f"\n{claims.table(results, core_seconds(folder / 'fine-step.h5'))}\n\n{claims.work_summary(results)}")


if __name__ == "__main__":
    main()
