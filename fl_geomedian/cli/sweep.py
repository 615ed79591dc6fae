"""`fl-geomedian sweep`."""

from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table

from fl_geomedian.cli.console import console, plain_errors, printable, progress
from fl_geomedian.passes.threads import cpu_allowance


def sweep(
    config: Annotated[Path, typer.Argument(help="TOML with the keys of `run`, any as a list.")],
    out: Annotated[Path, typer.Option(help="For the cells and the report.")] = Path("out/sweep"),
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Cells at once. Default: all cores.")
    ] = None,
    ray_address: Annotated[str | None, typer.Option(help="HOST:PORT of a Ray cluster.")] = None,
    engine: Annotated[str | None, typer.Option(help="local, or flower for its runtime.")] = None,
    device: Annotated[str | None, typer.Option(help="For training.")] = None,
) -> None:
    """Run a grid of experiments and write a report. Run it again to resume."""
    with plain_errors():
        from fl_geomedian.experiments.report.page import write_report
        from fl_geomedian.experiments.report.summary import summarise
        from fl_geomedian.experiments.sweep.plan import read_cells
        from fl_geomedian.experiments.sweep.store import Store
        from fl_geomedian.experiments.sweep.workers import run_locally, run_on_ray

        flags = {key: value for key, value in [("engine", engine), ("device", device)] if value}
        cells, store = read_cells(config, flags), Store(out)
        missing = [cell for cell in cells if cell not in store.results]
        for line in store.set_aside():
            typer.echo(line, err=True)
        typer.echo(f"{len(cells)} cells, of which {len(missing)} are still to run.", err=True)
        if not jobs:  # Flower's runtime fills the cores by itself
            jobs = 1 if any(cell.engine == "flower" for cell in missing) else cpu_allowance()
        with progress() as bars:
            bar = bars.add_task("cells", total=len(cells), completed=len(cells) - len(missing))
            for result in (
                run_on_ray(missing, ray_address) if ray_address else run_locally(missing, jobs)
            ):
                store.add(result)
                bars.advance(bar)
        settings = summarise([store.results[cell] for cell in cells])
        page = write_report(settings, out, config.name)
    for setting in settings:
        table = Table("aggregator", "worst case", "under", title=printable(setting.title))
        for defence, (_, cell) in setting.worst_cases().items():
            table.add_row(printable(defence), cell.text, printable(setting.under(defence)))
        console().print(table)
    print(f"Report: {page}")
