"""The `fl-geomedian report` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from fl_geomedian.cli.console import console, notes, plain_errors, printable

if TYPE_CHECKING:
    from fl_geomedian.experiments.result import RunResult


def report(folder: Annotated[Path, typer.Argument(help="The output folder of a sweep.")]) -> None:
    """Draw the report from all cells stored so far, even while the sweep runs."""
    with plain_errors():
        from fl_geomedian.experiments.sweep.store import Store

        if not any(folder.glob("cells/*.json")):
            raise ValueError(f"{folder} holds no cells: give the --out of a sweep")
        store = Store(folder)
        for line in store.set_aside():
            typer.echo(line, err=True)
        if not store.results:
            raise ValueError(f"every cell in {folder} is outdated: run its sweep again")
        show_report(store.in_order(), folder, folder.resolve().name)


def show_report(results: Sequence["RunResult"], out: Path, name: str) -> None:
    """Write the report, and print its worst cases and warnings."""
    from fl_geomedian.experiments.report.page import write_report
    from fl_geomedian.experiments.report.summary import summarise

    settings = summarise(results)
    warn = notes("Warning")
    page = write_report(settings, out, name)
    for setting in settings:
        columns = 4 if setting.rates else 3
        heading = "aggregator", "worst case", "under", "learning rate"
        table = Table(*heading[:columns], title=printable(setting.title))
        for defence, (_, cell) in setting.worst_cases().items():
            row = defence, cell.text, setting.under(defence), f"{setting.rate(defence):g}"
            table.add_row(*map(printable, row[:columns]))
        console().print(table)
        for sentence in setting.warnings:
            warn(sentence)
        for defence, run in {r.config.aggregator: r for r in setting.runs if r.note}.items():
            warn(f"{defence}, under {run.config.attack}: {run.note}")
    print(f"Report: {page}")
