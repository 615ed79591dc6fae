"""Build the strategy that an experiment names, with the true number of Byzantine clients."""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from flwr.app import ArrayRecord
from flwr.serverapp import strategy as flower

from fl_geomedian.checks.names import check_name
from fl_geomedian.defences.bucketing import bucketing
from fl_geomedian.defences.pre_aggregation import STEPS
from fl_geomedian.defences.threat import Threat
from fl_geomedian.experiments.attacks.liars import DISSENSUS, DissensusPeers
from fl_geomedian.experiments.baselines.rules import (
    Caf,
    CentredClipping,
    Flame,
    FlTrust,
    NormClipping,
    equal_mean,
)
from fl_geomedian.experiments.baselines.strategies import (
    Optimised,
    PreAggregated,
    RuleStrategy,
    ServerTraining,
    call_with,
)
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.plugins import find
from fl_geomedian.flower import GeoMedian, PeerGeoMedian, Robust

Loss = Callable[[ArrayRecord], float]


class Server(NamedTuple):
    """What the server knows beyond the replies. It is empty when a config is only checked."""

    loss: Loss | None = None
    train: ServerTraining | None = None
    sizes: Sequence[int] = ()  # The true number of examples of each client.


# For each name of the filter: whether the operator vouches for the sizes, and has a loss.
SIZED_FILTERS = {
    "filter-reported": (False, False),
    "filter-reported-loss": (False, True),
    "filter-vouched": (True, False),
    "filter-vouched-loss": (True, True),
}
DEFENCES: dict[str, Callable[..., Any]] = {
    "geomedian": GeoMedian,
    "peer-geomedian": PeerGeoMedian,
    "fedavg": flower.FedAvg,
    "fedavg-equal": equal_mean,
    "fedavgm": partial(flower.FedAvgM, server_momentum=0.75),
    "fedadam": partial(flower.FedAdam, eta=0.01),
    "fedmedian": flower.FedMedian,
    "fedtrimmedavg": flower.FedTrimmedAvg,
    "krum": flower.Krum,
    "multikrum": flower.MultiKrum,
    "bulyan": flower.Bulyan,
    "caf": Caf,
    "centred-clipping": CentredClipping,
    "flame": Flame,
    "norm-clipping": NormClipping,
    "fltrust": FlTrust,
}
OPTIMISERS = ("fedavgm", "fedadam")
FILTERS = FILTER, MILD, VALIDATED = "filter", "mild", "validated"
CAPPED, TRUSTED = "capped", "trusted"
_BUCKET = 2
# This maps a config's names for the weighting to those that the strategies use.
_WEIGHTING: dict[str, Any] = {"equal": "equal", "size": "reported"}
_SAMPLING: dict[str, Any] = {
    "min_train_nodes": 1,
    "min_available_nodes": 1,
    "fraction_evaluate": 0.0,
}


def make_strategy(config: RunConfig, server: Server | None = None) -> flower.Strategy:
    """Build the config's aggregator from pre-aggregators, a strategy and a server optimiser."""
    server = server or Server()
    parts = config.aggregator.split("+")
    prefixes = (*STEPS, *FILTERS, CAPPED, TRUSTED)
    position = next((k for k, part in enumerate(parts) if part not in prefixes), None)
    if position is None:
        raise ValueError(f"{config.aggregator!r} must end in an aggregator, such as +geomedian")
    steps = parts[:position]
    name, *after = parts[position:]
    if after and ":" not in name:
        check_name(
            name, [*DEFENCES, *SIZED_FILTERS, *STEPS, *FILTERS], "pre-aggregator or aggregator"
        )
    if len(after) > 1:
        raise ValueError(f"in {config.aggregator!r}, only a server optimiser can follow {name}")
    owners = dict.fromkeys([*FILTERS, TRUSTED], "geomedian") | {CAPPED: "peer-geomedian"}
    for step, owner in owners.items():
        if step in steps and name != owner:
            raise ValueError(f"in {config.aggregator!r}, {step} can only stand before {owner}")
    byzantine = min(config.byzantine, config.participants - 1)
    if name in SIZED_FILTERS:
        if steps:
            raise ValueError(f"in {config.aggregator!r}, no step can stand before {name}")
        inner = _plain(after[0], config, byzantine) if after else None
        return _sized_filter(name, inner, config, server)
    if name == "geomedian":
        inner = _plain(after[0], config, byzantine) if after else None
        return _median(steps, inner, config, byzantine, server.loss)
    if name == "peer-geomedian":
        strategy = _peers(config, CAPPED in steps)
    else:
        strategy = _plain(name, config, byzantine, server.train)
    steps = [step for step in steps if step != CAPPED]
    if steps:
        strategy = PreAggregated(strategy, steps, Threat(byzantine, _BUCKET, config.seed))
    if after:
        optimiser = check_name(after[0], OPTIMISERS, "server optimiser")
        strategy = Optimised(strategy, _plain(optimiser, config, byzantine))
    return strategy


def bucketing_note(config: RunConfig, replies: int) -> str:
    """Return a note if the config asks for bucketing, and so few replies make buckets of one."""
    if "bucketing" not in config.aggregator.split("+"):
        return ""
    threat = Threat(config.byzantine, _BUCKET, config.seed)
    if len(bucketing(np.zeros((replies + 1, 1)), np.ones(replies), threat)[1]) < replies:
        return ""
    return (
        f"bucketing had no effect: with {replies} valid replies and byzantine = "
        f"{config.byzantine}, half of the buckets of {_BUCKET} could be corrupt, "
        "so they shrank to one"
    )


def _sized_filter(name: str, inner: Any, config: RunConfig, server: Server) -> flower.Strategy:
    vouched, validated = SIZED_FILTERS[name]
    options: dict[str, Any] = {"defence": "filter", "seed": config.seed}
    if vouched:
        options["node_sizes"] = dict(enumerate(server.sizes or [1] * config.clients, 1))
    if validated:
        options["validation_loss"] = server.loss
    return Robust(inner, **options) if inner else GeoMedian(**_SAMPLING, **options)


def _median(
    steps: Sequence[str], inner: Any, config: RunConfig, byzantine: int, loss: Loss | None
) -> flower.Strategy:
    options: dict[str, Any] = {"seed": config.seed, "weighting": _WEIGHTING[config.weighting]}
    if TRUSTED in steps:  # the unusual clients. Node ids count from one
        steps = [step for step in steps if step != TRUSTED]
        options["trusted_nodes"] = range(
            config.clients, config.clients - config.unusual_clients, -1
        )
    if MILD in steps or VALIDATED in steps:
        if len(steps) > 1:
            raise ValueError(f"in {config.aggregator!r}, {MILD} and {VALIDATED} take no other step")
        options["spectral_filter"] = True
        options["validation_loss"] = loss if VALIDATED in steps else None
        return Robust(inner, **options) if inner else GeoMedian(**_SAMPLING, **options)
    filtered = FILTER in steps
    steps = [step for step in steps if step != FILTER]
    # Without attackers, nearest-neighbour mixing gives the mean and clipping does nothing.
    if not byzantine and not filtered:
        if "nnm" in steps:
            return inner or _plain("fedavg", config, byzantine)  # type: ignore[no-any-return]
        steps = [step for step in steps if step != "arc"]
    options |= {
        "num_malicious_nodes": max(byzantine, int(filtered)),
        "pre_aggregators": steps,
        "spectral_filter": filtered,
    }
    return Robust(inner, **options) if inner else GeoMedian(**_SAMPLING, **options)


def _peers(config: RunConfig, capped: bool) -> flower.Strategy:
    peers = {"topology": config.topology, "edge_cap": "auto" if capped else None, **_SAMPLING}
    peers["weighting"] = _WEIGHTING[config.weighting]
    return DissensusPeers(config, **peers) if config.attack == DISSENSUS else PeerGeoMedian(**peers)


def _plain(
    name: str, config: RunConfig, byzantine: int, train: ServerTraining | None = None
) -> Any:
    """Build a strategy from a class, a factory or a function of the updates.

    Each receives those settings that its signature names.
    """
    participants = config.participants
    candidate = find(name, DEFENCES | dict.fromkeys(SIZED_FILTERS), "aggregator")
    counts = {"num_malicious_nodes": byzantine, "f": byzantine, "seed": config.seed}
    offered = _SAMPLING | counts
    offered |= {"num_nodes_to_select": participants - byzantine}
    offered |= {"beta": (byzantine + 1e-9) / participants}  # FedTrimmedAvg rounds its count down
    if callable(candidate) and not _takes_updates(candidate, offered):
        candidate = call_with(candidate, offered)
    if isinstance(candidate, flower.Strategy):
        return candidate
    if not callable(candidate):
        raise TypeError(
            f"{name} gave {type(candidate).__name__}, not a flwr.serverapp strategy or a function "
            "of the updates"
        )
    return RuleStrategy(copy.deepcopy(candidate), byzantine, train, **_SAMPLING)


def _takes_updates(function: Callable[..., Any], offered: dict[str, Any]) -> bool:
    """Return whether a function aggregates updates, as opposed to building a strategy.

    It does if its first parameter is positional, has no default and is not one of the `offered`
    settings.
    """
    if inspect.isclass(function):
        return False
    first = next(iter(inspect.signature(function).parameters.values()), None)
    if first is None or first.kind in (first.VAR_KEYWORD, first.KEYWORD_ONLY):
        return False
    return first.default is first.empty and first.name not in offered
