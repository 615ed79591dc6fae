"""The report's tables, as CSV and LaTeX files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.report.latex import latex_table
from fl_geomedian.experiments.report.summary import Setting
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.table import write_table

_CLIENT_COLUMNS = "unusual_accuracy", "worst_client"


def write_tables(settings: Sequence[Setting], out: Path) -> None:
    """Write each setting's LaTeX table, and three CSV files.

    `summary.csv` has a row for each cell, `runs.csv` for each run, and `curves.csv` for each round.
    """
    names = ["setting", "attack", "aggregator"]
    summary: list[list[Any]] = [
        [
            *names,
            "status",
            "seeds",
            "mean",
            "spread",
            "trigger_success",
            "learning_rate",
            *_CLIENT_COLUMNS,
        ]
    ]
    runs: list[list[Any]] = [
        [
            *_in_columns(list(vars(settings[0].config)), "status", "accuracy", "note"),
            *_CLIENT_COLUMNS,
            "faulty_named",
            "honest_suspected",
        ]
    ]
    curves: list[list[Any]] = [[*names, "seed", "round", "accuracy"]]
    for number, setting in enumerate(settings, 1):
        write_text(out / f"table-{number}.tex", latex_table(setting))
        for (attack, defence), cell in setting.cells.items():
            where = [setting.title, attack, defence]
            figures = _fractions(cell.mean, cell.spread, cell.trigger_success)
            figures += [
                setting.rate(defence),
                *_fractions(cell.unusual_accuracy, cell.worst_client),
            ]
            summary.append([*where, cell.status, len(cell.runs), *figures])
            for run in cell.runs:
                values = list(vars(run.config).values())
                row = _in_columns(values, run.status, run.accuracy, run.note)
                runs.append(
                    [
                        *row,
                        run.unusual_accuracy,
                        run.worst_client,
                        run.faulty_named,
                        run.honest_suspected,
                    ]
                )
                points = zip(run.evaluated_rounds, run.curve, strict=True)
                curves += [[*where, run.config.seed, *point] for point in points]
    for name, rows in {"summary": summary, "runs": runs, "curves": curves}.items():
        write_table(out / f"{name}.csv", rows)


def _fractions(*percentages: float | None) -> list[float | None]:
    return [None if value is None else round(value / 100, 6) for value in percentages]


def _in_columns(config: list[Any], *outcome: Any) -> list[Any]:
    """Insert the outcome after the `engine` column.

    Newer keys come last, so that the earlier columns keep their positions.
    """
    position = list(vars(RunConfig())).index("engine") + 1
    return [*config[:position], *outcome, *config[position:]]
