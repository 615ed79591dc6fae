"""Expand a TOML grid into cells, one config each, and check them all before any training."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_geomedian.experiments.config import CONFIG_FORMAT, RunConfig, make_config, overlaid
from fl_geomedian.experiments.engines.run import applies, check_config
from fl_geomedian.experiments.tasks.training import ClientTrainer
from fl_geomedian.files.text import read_toml


def read_cells(path: Path, flags: Mapping[str, Any]) -> list[RunConfig]:
    """Return a config for every combination of the values that are given as lists.

    Each `[[grid]]` table overrides the top level, and `flags` override both.
    """
    table = read_toml(path, CONFIG_FORMAT)
    grids = table.pop("grid", [{}])
    try:
        grids = grids if isinstance(grids, list) else [grids]
        if not all(isinstance(grid, dict) for grid in grids):
            raise ValueError("grid must be written as [[grid]] tables")
        cells = []
        for grid in grids:
            cells += _combinations(overlaid(overlaid(table, grid), flags))
        for cell in cells:
            check_config(cell)
        # Building a trainer checks the data set, split and model, which many cells share.
        tasks = [replace(c, attack="none", aggregator="", seed=0, strength=None) for c in cells]
        for task in dict.fromkeys(tasks):
            ClientTrainer(task)
        cells = [cell for cell in dict.fromkeys(cells) if applies(cell)]
        if not cells:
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
