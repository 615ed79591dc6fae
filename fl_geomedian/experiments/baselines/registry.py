"""The strategies that an experiment can name, each told the true number of attackers."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from flwr.serverapp import strategy as flower

from fl_geomedian.checks.names import check_name
from fl_geomedian.defences.steps import STEPS
from fl_geomedian.experiments.attacks.liars import DISSENSUS, LyingPeers
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.plugins import find
from fl_geomedian.flower import GeoMedian, PeerGeoMedian, Robust
from fl_geomedian.flower.round.options import Keywords

DEFENCES: dict[str, Callable[..., flower.Strategy]] = {
    "geomedian": GeoMedian,
    "peer-geomedian": PeerGeoMedian,
    "fedavg": flower.FedAvg,
    "fedavgm": partial(flower.FedAvgM, server_momentum=0.75),
    "fedadam": partial(flower.FedAdam, eta=0.01),
    "fedmedian": flower.FedMedian,
    "fedtrimmedavg": flower.FedTrimmedAvg,
    "krum": flower.Krum,
    "multikrum": flower.MultiKrum,
    "bulyan": flower.Bulyan,
}


_SAMPLING: dict[str, Any] = {
    "min_train_nodes": 1,
    "min_available_nodes": 1,
    "fraction_evaluate": 0.0,
}


def make_strategy(config: RunConfig) -> flower.Strategy:
    """Build the config's aggregator.

    Its name is one strategy's; "capped+peer-geomedian"; or "geomedian" with any pre-aggregators
    before it and perhaps a server optimiser after it, joined by "+".
    """
    *steps, name = config.aggregator.split("+")
    hostile = min(config.byzantine, config.participants - 1)
    if name == "peer-geomedian":
        capped = [check_name(step, ["capped"], "option of peers") for step in steps]
        peers = {"topology": config.topology, "edge_cap": "auto" if capped else None, **_SAMPLING}
        return LyingPeers(config, **peers) if config.attack == DISSENSUS else PeerGeoMedian(**peers)
    inner: Any = _plain("fedavg" if name == "geomedian" else name, config.participants, hostile)
    if name != "geomedian":
        if not steps:
            return cast(flower.Strategy, inner)
        if steps.pop() != "geomedian":
            raise ValueError(f"in {config.aggregator!r}, only geomedian can stand before {name}")
    for step in steps:
        check_name(step, STEPS, "pre-aggregator")
    if not hostile:  # then mixing gives the mean, and clipping does nothing
        if "nnm" in steps:
            return cast(flower.Strategy, inner)
        steps = [step for step in steps if step != "arc"]
    options: Keywords = {
        "num_malicious_nodes": hostile,
        "pre_aggregators": steps,
        "seed": config.seed,
    }
    return GeoMedian(**_SAMPLING, **options) if name == "geomedian" else Robust(inner, **options)


def _plain(name: str, asked: int, hostile: int) -> flower.Strategy:
    """Flower's or the user's strategy, given those of these settings that it names."""
    offered = _SAMPLING | {
        "num_malicious_nodes": hostile,
        "num_nodes_to_select": asked - hostile,
        "beta": (hostile + 1e-9) / asked,  # FedTrimmedAvg rounds its count down
    }
    build = find(name, DEFENCES, "aggregator")
    if not callable(build):
        raise TypeError(f"{name} must be a strategy class, or a function that returns a strategy")
    named = inspect.signature(build).parameters
    strategy = build(**{key: value for key, value in offered.items() if key in named})
    if not isinstance(strategy, flower.Strategy):
        raise TypeError(f"{name} gave {type(strategy).__name__}, not a flwr.serverapp strategy")
    return strategy
