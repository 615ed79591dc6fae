"""One training run: real ClientApps, a real strategy, and an attack between them."""

import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from flwr.app import ArrayRecord
from flwr.serverapp import Grid

from fl_geomedian.experiments.attack_grid import AttackGrid
from fl_geomedian.experiments.attacks import ATTACKS
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.data import DATASETS
from fl_geomedian.experiments.defences import make_strategy
from fl_geomedian.experiments.grids import LocalGrid
from fl_geomedian.experiments.models import MODELS
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.experiments.training import DATA_ATTACKS, client_app, trainer_for
from fl_geomedian.updates.names import check_name


@dataclass(frozen=True)
class RunResult:
    """Test accuracy before the first round and after each."""

    config: RunConfig
    curve: list[float]

    @property
    def accuracy(self) -> float:
        """At the end, from 0 to 1."""
        return self.curve[-1]


def run(config: RunConfig, on_round: Callable[[int], None] | None = None) -> RunResult:
    """Train as `config` says."""
    check_name(config.dataset, DATASETS, "dataset")
    check_name(config.model, MODELS, "model")
    check_name(config.attack, ["none", *ATTACKS, *DATA_ATTACKS], "attack")
    trainer, curve = trainer_for(config), []
    grid: Grid = LocalGrid(client_app(config), config.clients)
    if config.attack in ATTACKS:
        grid = AttackGrid(grid, config.attack, byzantine=config.byzantine, seed=config.seed)

    def evaluate(server_round: int, arrays: ArrayRecord) -> None:
        curve.append(trainer.accuracy(arrays))
        if on_round:
            on_round(server_round)

    random.seed(config.seed)  # Flower samples nodes from the global generator
    with quiet_flower(), np.errstate(all="ignore"):
        make_strategy(config).start(grid, trainer.initial, config.rounds, evaluate_fn=evaluate)
    return RunResult(config, curve)
