"""The `fl-geomedian demo` command."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import Progress, TaskID
from rich.table import Table

from fl_geomedian.cli.console import console, plain_errors, progress


def demo(
    out: Annotated[Path, typer.Option(help="The folder for the plot.")] = Path("out/demo"),
) -> None:
    """Train with FedAvg, the geometric median and the filter, with and without an attack."""
    with plain_errors():
        from fl_geomedian.experiments.engines.run import run
        from fl_geomedian.experiments.report.demo import (
            AGGREGATORS,
            ATTACKS,
            CONFIGS,
            plot,
        )

        out.mkdir(parents=True, exist_ok=True)
        results = []
        with progress() as bars:
            for config in CONFIGS:
                bar = bars.add_task(f"{config.aggregator}, {config.attack}", total=config.rounds)
                results.append(run(config, partial(_advance, bars, bar)))
        plot(results, out / "demo.png")
    table = Table("aggregator", "no attack", *ATTACKS[1:], title="Test accuracy")
    for name in AGGREGATORS:
        table.add_row(name, *(f"{r.accuracy:.1%}" for r in results if r.config.aggregator == name))
    console().print(table)
    print(f"Digits, {CONFIGS[0].clients} clients, {CONFIGS[0].byzantine} of them Byzantine.")
    print('Recommended: filter-reported, which is GeoMedian(defence="filter").')
    print("If the server has data, add validation_loss=loss, as filter-reported-loss does.")
    print(f"Learning curves: {out / 'demo.png'}")


def _advance(bars: Progress, bar: TaskID, server_round: int) -> None:
    bars.update(bar, completed=server_round)
