"""The strategies that an experiment can name, told the true number of attackers if need be."""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from flwr.app import ArrayRecord
from flwr.serverapp import strategy as flower

from fl_geomedian.checks.names import check_name
from fl_geomedian.defences.steps import STEPS
from fl_geomedian.defences.threat import Threat
from fl_geomedian.experiments.attacks.liars import DISSENSUS, LyingPeers
from fl_geomedian.experiments.baselines.rules import Caf, CentredClipping, Flame
from fl_geomedian.experiments.baselines.strategies import (
    Optimised,
    PreAggregated,
    RuleStrategy,
    call_with,
)
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.plugins import find
from fl_geomedian.flower import GeoMedian, PeerGeoMedian, Robust
from fl_geomedian.flower.round.options import Keywords

Loss = Callable[[ArrayRecord], float]
DEFENCES: dict[str, Callable[..., Any]] = {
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
    "caf": Caf,
    "centred-clipping": CentredClipping,
    "flame": Flame,
}
OPTIMISERS = ("fedavgm", "fedadam")
FILTERS = FILTER, MILD, VALIDATED = "filter", "mild", "validated"
CAPPED, TRUSTED = "capped", "trusted"
_BUCKET = 2
_WEIGHTING: dict[str, Any] = {"equal": "equal", "size": "reported"}  # as strategies name them
_SAMPLING: dict[str, Any] = {
    "min_train_nodes": 1,
    "min_available_nodes": 1,
    "fraction_evaluate": 0.0,
}


def make_strategy(config: RunConfig, loss: Loss | None = None) -> flower.Strategy:
    """Build the config's aggregator: any steps, one strategy, and perhaps a server optimiser.

    `loss` is on the server's own data. Without it, the config is only being checked.
    """
    parts = config.aggregator.split("+")
    first = next(
        (k for k, part in enumerate(parts) if part not in (*STEPS, *FILTERS, CAPPED, TRUSTED)), None
    )
    if first is None:
        raise ValueError(f"{config.aggregator!r} must end in an aggregator, such as +geomedian")
    steps, name, after = parts[:first], parts[first], parts[first + 1 :]
    if after and ":" not in name:
        check_name(name, [*DEFENCES, *STEPS, *FILTERS], "pre-aggregator or aggregator")
    if len(after) > 1:
        raise ValueError(f"in {config.aggregator!r}, only a server optimiser can follow {name}")
    for step, owner in (
        dict.fromkeys([*FILTERS, TRUSTED], "geomedian") | {CAPPED: "peer-geomedian"}
    ).items():
        if step in steps and name != owner:
            raise ValueError(f"in {config.aggregator!r}, {step} can only stand before {owner}")
    hostile = min(config.byzantine, config.participants - 1)
    if name == "geomedian":
        inner = _plain(after[0], config, hostile) if after else None
        return _median(steps, inner, config, hostile, loss)
    strategy = _peers(config, CAPPED in steps) if name == "peer-geomedian" else None
    strategy = strategy or _plain(name, config, hostile)
    if steps := [step for step in steps if step != CAPPED]:
        strategy = PreAggregated(strategy, steps, Threat(hostile, _BUCKET, config.seed))
    if after:
        optimiser = check_name(after[0], OPTIMISERS, "server optimiser")
        strategy = Optimised(strategy, _plain(optimiser, config, hostile))
    return strategy


def _median(
    steps: Sequence[str], inner: Any, config: RunConfig, hostile: int, loss: Loss | None
) -> flower.Strategy:
    options: Keywords = {"seed": config.seed, "weighting": _WEIGHTING[config.weighting]}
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
    filtered, steps = FILTER in steps, [step for step in steps if step != FILTER]
    if not hostile and not filtered:  # then mixing gives the mean, and clipping does nothing
        if "nnm" in steps:
            return inner or _plain("fedavg", config, hostile)  # type: ignore[no-any-return]
        steps = [step for step in steps if step != "arc"]
    options |= {
        "num_malicious_nodes": max(hostile, int(filtered)),
        "pre_aggregators": steps,
        "spectral_filter": filtered,
    }
    return Robust(inner, **options) if inner else GeoMedian(**_SAMPLING, **options)


def _peers(config: RunConfig, capped: bool) -> flower.Strategy:
    peers = {"topology": config.topology, "edge_cap": "auto" if capped else None, **_SAMPLING}
    peers["weighting"] = _WEIGHTING[config.weighting]
    return LyingPeers(config, **peers) if config.attack == DISSENSUS else PeerGeoMedian(**peers)


def _plain(name: str, config: RunConfig, hostile: int) -> Any:
    """A strategy, a function of the updates, or what builds either, given the settings it names."""
    asked, found = config.participants, find(name, DEFENCES, "aggregator")
    counts = {"num_malicious_nodes": hostile, "f": hostile, "seed": config.seed}
    offered = _SAMPLING | counts
    offered |= {"num_nodes_to_select": asked - hostile}
    offered |= {"beta": (hostile + 1e-9) / asked}  # FedTrimmedAvg rounds its count down
    if callable(found) and not _takes_updates(found, offered):
        found = call_with(found, offered)
    if isinstance(found, flower.Strategy):
        return found
    if not callable(found):
        raise TypeError(
            f"{name} gave {type(found).__name__}, not a flwr.serverapp strategy or a function of "
            "the updates"
        )
    return RuleStrategy(copy.deepcopy(found), hostile, **_SAMPLING)


def _takes_updates(function: Callable[..., Any], offered: dict[str, Any]) -> bool:
    """Whether its first argument is the updates: one that has no default, and is no setting."""
    if inspect.isclass(function):
        return False
    first = next(iter(inspect.signature(function).parameters.values()), None)
    variadic = first is None or first.kind in (first.VAR_KEYWORD, first.KEYWORD_ONLY)
    return (
        not variadic
        and first is not None
        and first.default is first.empty
        and first.name not in offered
    )
