"""From a TOML grid to its cells, all checked before any is trained."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_geomedian.experiments.config import CONFIG_FORMAT, RunConfig, make_config, overlaid
from fl_geomedian.experiments.engines.run import applies, check_contest
from fl_geomedian.experiments.tasks.training import Trainer
from fl_geomedian.files.text import read_toml


def read_cells(path: Path, flags: Mapping[str, Any]) -> list[RunConfig]:
    """Every combination of the values given as lists. Each `[[grid]]` overrides the top level."""
    table = read_toml(path, CONFIG_FORMAT)
    grids = table.pop("grid", [{}])
    try:
        grids = grids if isinstance(grids, list) else [grids]
        if not all(isinstance(grid, dict) for grid in grids):
            raise ValueError("grid must be written as [[grid]] tables")
        cells = [c for grid in grids for c in _combinations(overlaid(overlaid(table, grid), flags))]
        for cell in cells:
            check_contest(cell)
        for cell in dict.fromkeys(
            replace(c, attack="none", aggregator="", seed=0, strength=None) for c in cells
        ):
            Trainer(cell)
        if not (cells := [cell for cell in dict.fromkeys(cells) if applies(cell)]):
            raise ValueError("none of its attacks applies to any of its aggregators")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    return cells


def _combinations(table: dict[str, Any]) -> list[RunConfig]:
    choices = {key: value if isinstance(value, list) else [value] for key, value in table.items()}
    for key, values in choices.items():
        if not values:
            raise ValueError(f"{key} is an empty list")
    rows = itertools.product(*choices.values())
    return [make_config(dict(zip(choices, row, strict=True))) for row in rows]
