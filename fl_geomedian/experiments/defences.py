"""The strategies that an experiment can name, each told the true number of attackers."""

import inspect
from collections.abc import Callable
from typing import Any

from flwr.serverapp import strategy as flower

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.plugins import find
from fl_geomedian.flower import GeoMedian, PeerGeoMedian
from fl_geomedian.median.pre import STEPS
from fl_geomedian.updates.names import check_name

DEFENCES: dict[str, Callable[..., flower.Strategy]] = {
    "geomedian": GeoMedian,
    "peer-geomedian": PeerGeoMedian,
    "fedavg": flower.FedAvg,
    "fedmedian": flower.FedMedian,
    "fedtrimmedavg": flower.FedTrimmedAvg,
    "krum": flower.Krum,
    "multikrum": flower.MultiKrum,
    "bulyan": flower.Bulyan,
}


def make_strategy(config: RunConfig) -> flower.Strategy:
    """Build the config's aggregator, passing it those of the settings below that it names."""
    *steps, name = config.aggregator.split("+")
    build = find(name, DEFENCES, "aggregator")
    for step in steps:
        check_name(step, STEPS, "pre-aggregator")
        if build is not GeoMedian:
            raise ValueError(f"{step} goes in front of geomedian, not of {name}")
    asked = config.participants
    hostile = min(config.byzantine, asked - 1)
    sampling: dict[str, Any] = {
        "min_train_nodes": 1,
        "min_available_nodes": 1,
        "fraction_evaluate": 0.0,
    }
    if build is GeoMedian:
        # With no attackers, clipping does nothing, and mixing gives the mean.
        if "nnm" in steps and not hostile:
            return flower.FedAvg(**sampling)
        steps = [step for step in steps if hostile or step == "bucketing"]
        return build(
            num_malicious_nodes=hostile, pre_aggregators=steps, seed=config.seed, **sampling
        )
    if build is PeerGeoMedian:
        return build(topology=config.topology, **sampling)
    offered: dict[str, Any] = sampling | {
        "num_malicious_nodes": hostile,
        "num_nodes_to_select": asked - hostile,
        "beta": (hostile + 1e-9) / asked,  # FedTrimmedAvg rounds its count down
    }
    if not callable(build):
        raise TypeError(f"{name} must be a strategy class, or a function that returns a strategy")
    named = inspect.signature(build).parameters
    strategy = build(**{key: value for key, value in offered.items() if key in named})
    if not isinstance(strategy, flower.Strategy):
        raise TypeError(f"{name} gave {type(strategy).__name__}, not a flwr.serverapp strategy")
    return strategy
