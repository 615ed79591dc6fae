"""A folder with one JSON file for each finished cell."""

import hashlib
import json
from collections import Counter
from dataclasses import astuple, replace
from pathlib import Path

from fl_geomedian.experiments.attacks.registry import attack_version
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.result import RESULT_FORMAT, RunResult
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import check_format, read_json


class Store:
    """Cells are matched by the config inside them, not by the name of their file.

    Those made under another definition of their attack stay on disk, and are set aside.
    """

    def __init__(self, out: Path) -> None:
        self._folder = out / "cells"
        self._folder.mkdir(parents=True, exist_ok=True)
        self.results: dict[RunConfig, RunResult] = {}
        self._outdated: set[RunConfig] = set()
        for result in map(_read, sorted(self._folder.glob("*.json"))):
            if result.attack_version == attack_version(result.config.attack):
                self.results[result.config] = result
            else:
                self._outdated.add(result.config)

    def set_aside(self) -> list[str]:
        """A sentence for each attack whose outdated cells have not been run again."""
        counts = Counter(cell.attack for cell in self._outdated - self.results.keys())
        return [
            f"{count} stored cells of {attack} are set aside, since that attack's definition has "
            "changed. Their files stay."
            for attack, count in sorted(counts.items())
        ]

    def in_order(self) -> list[RunResult]:
        """The unattacked first, and otherwise by the values of their configs."""

        def rank(config: RunConfig) -> tuple[object, ...]:
            return config.attack != "none", *astuple(replace(config, strength=config.strength or 0))

        return [self.results[config] for config in sorted(self.results, key=rank)]

    def add(self, result: RunResult) -> None:
        """Write a cell whole or not at all."""
        stored = result.to_json()
        identity = json.dumps([stored["config"], result.attack_version])
        name = hashlib.sha256(identity.encode()).hexdigest()[:20]
        write_text(self._folder / f"{name}.json", json.dumps(stored))
        self.results[result.config] = result


def _read(path: Path) -> RunResult:
    damaged = f"{path} is not a stored cell: remove it to have that cell run again"
    try:
        stored = read_json(path)
        found = stored["format"]
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(damaged) from error
    check_format(found, RESULT_FORMAT, path)
    try:
        return RunResult.from_json(stored)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise ValueError(damaged) from error
