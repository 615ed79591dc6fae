"""The report's CSV files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fl_geomedian.experiments.report.summary import Setting
from fl_geomedian.files.table import write_table


def write_tables(settings: Sequence[Setting], out: Path) -> None:
    """A row for each cell in `summary.csv`, each run in `runs.csv`, each round in `curves.csv`."""
    names = ["setting", "attack", "aggregator"]
    summary: list[list[Any]] = [[*names, "status", "seeds", "mean", "spread", "trigger_success"]]
    runs: list[list[Any]] = [[*vars(settings[0].config), "status", "accuracy", "note"]]
    curves: list[list[Any]] = [[*names, "seed", "round", "accuracy"]]
    for setting in settings:
        for (attack, defence), cell in setting.cells.items():
            where, figures = (
                [setting.title, attack, defence],
                (cell.mean, cell.spread, cell.trigger_success),
            )
            fractions = [None if value is None else round(value / 100, 6) for value in figures]
            summary.append([*where, cell.status, len(cell.runs), *fractions])
            for run in cell.runs:
                runs.append([*vars(run.config).values(), run.status, run.accuracy, run.note])
                curves += [[*where, run.config.seed, *point] for point in enumerate(run.curve)]
    for name, rows in {"summary": summary, "runs": runs, "curves": curves}.items():
        write_table(out / f"{name}.csv", rows)
