"""A folder with one JSON file for each finished cell."""

import hashlib
import json
from collections import Counter
from dataclasses import astuple, replace
from pathlib import Path

from fl_geomedian.experiments.attacks.registry import attack_version
from fl_geomedian.experiments.baselines.versions import aggregator_version
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.result import RESULT_FORMAT, RunResult
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import check_format, read_json


class Store:
    """The stored results of a sweep, identified by their configs and not by their file names.

    A result from another version of its attack or aggregator stays on disk, but is ignored.
    """

    def __init__(self, out: Path) -> None:
        self._folder = out / "cells"
        self._folder.mkdir(parents=True, exist_ok=True)
        self.results: dict[RunConfig, RunResult] = {}
        self._outdated: dict[RunConfig, tuple[str, str]] = {}  # The kind and name of what changed.
        for result in map(_read, sorted(self._folder.glob("*.json"))):
            config = result.config
            if result.attack_version != attack_version(config.attack):
                self._outdated[config] = "attack", config.attack
            elif result.aggregator_version != aggregator_version(config.aggregator):
                self._outdated[config] = "aggregator", config.aggregator
            else:
                self.results[config] = result

    def set_aside(self) -> list[str]:
        """Return a message for each attack and aggregator whose outdated cells were not rerun."""
        counts = Counter(why for cell, why in self._outdated.items() if cell not in self.results)
        return [
            f"{count} stored cells of {name} are set aside, since that {kind}'s definition has "
            "changed. Their files stay."
            for (kind, name), count in sorted(counts.items())
        ]

    def in_order(self) -> list[RunResult]:
        """Return the results without an attack first, and the rest sorted by their configs."""

        def rank(config: RunConfig) -> tuple[object, ...]:
            return config.attack != "none", *astuple(replace(config, strength=config.strength or 0))

        return [self.results[config] for config in sorted(self.results, key=rank)]

    def add(self, result: RunResult) -> None:
        """Write a cell's result atomically."""
        stored = result.to_json()
        identity = json.dumps([stored["config"], result.attack_version, result.aggregator_version])
        name = hashlib.sha256(identity.encode()).hexdigest()[:20]
        write_text(self._folder / f"{name}.json", json.dumps(stored))
        self.results[result.config] = result


def _read(path: Path) -> RunResult:
    damaged = f"{path} is not a stored cell: remove it to have that cell run again"
    try:
        stored = read_json(path)
        stored_format = stored["format"]
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(damaged) from error
    check_format(stored_format, RESULT_FORMAT, path)
    try:
        return RunResult.from_json(stored)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise ValueError(damaged) from error
