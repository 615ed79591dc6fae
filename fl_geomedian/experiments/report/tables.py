"""The report's tables, as CSV and LaTeX files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.report.latex import latex_table
from fl_geomedian.experiments.report.summary import Setting
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.table import write_table


def write_tables(settings: Sequence[Setting], out: Path) -> None:
    """A row for each cell in `summary.csv`, each run in `runs.csv`, each round in `curves.csv`."""
    names = ["setting", "attack", "aggregator"]
    summary: list[list[Any]] = [
        [*names, "status", "seeds", "mean", "spread", "trigger_success", "learning_rate"]
    ]
    runs: list[list[Any]] = [
        _in_columns(list(vars(settings[0].config)), "status", "accuracy", "note")
    ]
    curves: list[list[Any]] = [[*names, "seed", "round", "accuracy"]]
    for number, setting in enumerate(settings, 1):
        write_text(out / f"table-{number}.tex", latex_table(setting))
        for (attack, defence), cell in setting.cells.items():
            where, figures = (
                [setting.title, attack, defence],
                (cell.mean, cell.spread, cell.trigger_success),
            )
            fractions = [None if value is None else round(value / 100, 6) for value in figures]
            summary.append([*where, cell.status, len(cell.runs), *fractions, setting.rate(defence)])
            for run in cell.runs:
                values = list(vars(run.config).values())
                runs.append(_in_columns(values, run.status, run.accuracy, run.note))
                curves += [[*where, run.config.seed, *point] for point in enumerate(run.curve)]
    for name, rows in {"summary": summary, "runs": runs, "curves": curves}.items():
        write_table(out / f"{name}.csv", rows)


def _in_columns(config: list[Any], *outcome: Any) -> list[Any]:
    """Keys after `engine` come last, so that programs may count on the columns before them."""
    cut = list(vars(RunConfig())).index("engine") + 1
    return [*config[:cut], *outcome, *config[cut:]]
