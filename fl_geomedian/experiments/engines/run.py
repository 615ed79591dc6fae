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
from fl_geomedian.experiments.tasks.training import trainer_for
from fl_geomedian.peers.graphs import TOPOLOGIES

ATTACK_NAMES = [*NOT_ON_THE_GRID, *ATTACKS, MALFORMED]


def applies(config: RunConfig) -> bool:
    """Whether the attack can be made on the aggregator: only peers can be told false iterates."""
    return config.attack != DISSENSUS or config.aggregator.endswith("peer-geomedian")


def check_contest(config: RunConfig) -> None:
    """Raise now if the attack or the defence is misnamed."""
    if ":" in config.attack:
        find_attack(config.attack)
    else:
        check_name(config.attack, ATTACK_NAMES, "attack")
    check_name(config.topology, TOPOLOGIES, "topology")
    with quiet_flower():
        make_strategy(config)


def run(
    config: RunConfig, on_round: Callable[[int], object] = lambda _: None, logs: Path | None = None
) -> RunResult:
    """Train as `config` says. `logs` is a folder for TensorBoard."""
    check_contest(config)
    if not applies(config):
        raise ValueError(f"{DISSENSUS} is an attack on peer-geomedian, not on {config.aggregator}")
    trainer_for(config)
    with scalars(logs, config) as log:
        if config.engine == "local":
            return serve(config, BatchingGrid(config), lambda *r: (log(*r), on_round(r[0])))
        from fl_geomedian.experiments.engines.flower import run_on_flower

        result = run_on_flower(config)
        for number, scores in enumerate(zip(result.curve, result.losses, strict=True)):
            log(number, *scores)
        return result
