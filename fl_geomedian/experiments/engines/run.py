"""One training run: real ClientApps, a real strategy, and an attack between them."""

from collections.abc import Callable
from pathlib import Path

from fl_geomedian.checks.names import check_name
from fl_geomedian.experiments.attacks.liars import DISSENSUS
from fl_geomedian.experiments.attacks.malformed import MALFORMED
from fl_geomedian.experiments.attacks.registry import ATTACKS, find_attack
from fl_geomedian.experiments.baselines.registry import make_strategy
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.local import BatchingGrid
from fl_geomedian.experiments.engines.logs import scalars
from fl_geomedian.experiments.engines.serving import NOT_ON_THE_GRID, serve
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.experiments.result import RunResult
from fl_geomedian.experiments.tasks.training import check_fits_task, trainer_for
from fl_geomedian.peers.graphs import TOPOLOGIES

ATTACK_NAMES = [*NOT_ON_THE_GRID, *ATTACKS, MALFORMED]


def applies(config: RunConfig) -> bool:
    """Return whether the attack applies to the aggregator. Dissensus applies only to peers."""
    return config.attack != DISSENSUS or config.aggregator.endswith("peer-geomedian")


def check_config(config: RunConfig) -> None:
    """Raise an error before training if the attack, topology or aggregator is invalid."""
    if ":" in config.attack:
        find_attack(config.attack)
    else:
        check_name(config.attack, ATTACK_NAMES, "attack")
    check_name(config.topology, TOPOLOGIES, "topology")
    check_fits_task(config)
    with quiet_flower():
        make_strategy(config)


def run(
    config: RunConfig, on_round: Callable[[int], object] = lambda _: None, logs: Path | None = None
) -> RunResult:
    """Train one model as `config` describes, and return the result.

    `on_round` is called with the number of each tested round. `logs` is a folder for TensorBoard.
    """
    check_config(config)
    if not applies(config):
        raise ValueError(f"{DISSENSUS} is an attack on peer-geomedian, not on {config.aggregator}")
    trainer_for(config)  # This checks the data set and the model before any log is opened.
    with scalars(logs, config) as log:

        def after_round(server_round: int, accuracy: float, loss: float) -> None:
            log(server_round, accuracy, loss)
            on_round(server_round)

        if config.engine == "local":
            return serve(config, BatchingGrid(config), after_round)
        from fl_geomedian.experiments.engines.flower import run_on_flower

        result = run_on_flower(config)
        for scores in zip(result.evaluated_rounds, result.curve, result.losses, strict=True):
            log(*scores)
        return result
