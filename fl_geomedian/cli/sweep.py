"""The `fl-geomedian sweep` command."""

from pathlib import Path
from typing import Annotated

import typer

from fl_geomedian.backends.threads import cpu_allowance
from fl_geomedian.cli.console import plain_errors, progress
from fl_geomedian.cli.report import show_report


def sweep(
    config: Annotated[
        Path, typer.Argument(help="A TOML file with the options of `run`. Any value may be a list.")
    ],
    out: Annotated[Path, typer.Option(help="The folder for the results and the report.")] = Path(
        "out/sweep"
    ),
    jobs: Annotated[
        int | None,
        typer.Option(min=1, help="The number of parallel runs. The default is one per core."),
    ] = None,
    ray_address: Annotated[
        str | None, typer.Option(help="Run on the Ray cluster at this HOST:PORT.")
    ] = None,
    engine: Annotated[
        str | None, typer.Option(help="Where clients run: local, or flower for Flower's runtime.")
    ] = None,
    device: Annotated[str | None, typer.Option(help="The torch device for training.")] = None,
    tensorboard: Annotated[Path | None, typer.Option(help="A folder for TensorBoard logs.")] = None,
) -> None:
    """Run a grid of experiments and write a report. Run it again to resume."""
    with plain_errors():
        from fl_geomedian.experiments.sweep.plan import read_cells
        from fl_geomedian.experiments.sweep.store import Store
        from fl_geomedian.experiments.sweep.workers import run_locally, run_on_ray

        flags = {key: value for key, value in [("engine", engine), ("device", device)] if value}
        cells = read_cells(config, flags)
        store = Store(out)
        missing = [cell for cell in cells if cell not in store.results]
        for line in store.set_aside():
            typer.echo(line, err=True)
        typer.echo(f"{len(cells)} cells, of which {len(missing)} are still to run.", err=True)
        if not jobs:  # Flower's runtime already uses all cores for a single run.
            jobs = 1 if any(cell.engine == "flower" for cell in missing) else cpu_allowance()
        with progress() as bars:
            bar = bars.add_task("cells", total=len(cells), completed=len(cells) - len(missing))
            if ray_address:
                results = run_on_ray(missing, ray_address, tensorboard)
            else:
                results = run_locally(missing, jobs, tensorboard)
            for result in results:
                store.add(result)
                bars.advance(bar)
        show_report([store.results[cell] for cell in cells], out, config.name)
