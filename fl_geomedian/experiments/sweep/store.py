"""A folder with one JSON file for each finished cell."""

import hashlib
import json
from pathlib import Path

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.result import RESULT_FORMAT, RunResult
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import check_format


class Store:
    """Cells are matched by the config inside them, not by the name of their file."""

    def __init__(self, out: Path) -> None:
        self._folder = out / "cells"
        self._folder.mkdir(parents=True, exist_ok=True)
        stored = map(_read, sorted(self._folder.glob("*.json")))
        self.results: dict[RunConfig, RunResult] = {result.config: result for result in stored}

    def add(self, result: RunResult) -> None:
        """Write a cell whole or not at all."""
        stored = result.to_json()
        name = hashlib.sha256(json.dumps(stored["config"]).encode()).hexdigest()[:20]
        write_text(self._folder / f"{name}.json", json.dumps(stored))
        self.results[result.config] = result


def _read(path: Path) -> RunResult:
    damaged = f"{path} is not a stored cell: remove it to have that cell run again"
    try:
        stored = json.loads(path.read_bytes())
        found = stored["format"]
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(damaged) from error
    check_format(found, RESULT_FORMAT, path)
    try:
        return RunResult.from_json(stored)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(damaged) from error
