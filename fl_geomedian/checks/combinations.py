"""Every combination of options that is refused. docs/options.md has the same table.

An entry point describes what was asked of it as a set of features, and checks that set here.
"""

from collections.abc import Mapping
from typing import NamedTuple

MEDIAN = 'defence="median"'
MONITOR = 'defence="monitor"'
OTHER_DEFENCE = 'a defence other than "median"'
FILTER = 'defence="filter"'
THIRD_DEFENCE = 'a defence other than "median" or "filter"'
CLIPPING_OR_MIXING = "arc or nnm"
SERVER_OPTIMISER = "a server optimiser"
ON_NODES, IN_PROCESS = 'mode="nodes"', 'mode="in-process"'
PDS, RELAY = 'method="pds"', 'method="relay"'
SAMPLING = "fraction_train below 1"
UNEQUAL_WEIGHTS = 'a weighting other than "equal"'
TABLE = "a CSV file"


class Refusal(NamedTuple):
    """A feature, the features that it is refused with or without, and why."""

    feature: str
    others: tuple[str, ...]
    reason: str


CONFLICTS = [
    Refusal(
        "validation_loss",
        (MEDIAN,),
        'Only the filter uses it, so pass defence="filter" as well.',
    ),
    Refusal(
        "trusted_nodes",
        (MEDIAN,),
        'It exempts nodes from the tests of the filter, so pass defence="filter" as well.',
    ),
    Refusal(
        "node_sizes",
        (MEDIAN, "num_malicious_nodes"),
        'Only the plain defence="filter" tells sizes from votes. For weights, use node_weights.',
    ),
    Refusal(
        OTHER_DEFENCE,
        ("per_layer", "bucketing"),
        "Such a defence judges each client's whole update.",
    ),
    Refusal(
        "lora",
        ("deltas", "max_staleness"),
        "A change to the factors means nothing in another round's basis.",
    ),
    Refusal(
        "lora",
        (SERVER_OPTIMISER,),
        "The factors rotate between rounds, which corrupts its momentum. Use GeoMedian, or wrap "
        "FedAvg or FedProx.",
    ),
    Refusal(
        "PeerGeoMedian",
        (THIRD_DEFENCE, "num_malicious_nodes", "bucketing", "per_layer", "max_staleness", "lora"),
        "Its peers apply the plain median or filter to the whole model. Use GeoMedian.",
    ),
    Refusal(
        "PeerGeoMedian",
        ("validation_loss", "trusted_nodes"),
        "Peers have no common data, and trust no one. Use GeoMedian.",
    ),
    Refusal(
        ON_NODES,
        (FILTER,),
        "The nodes keep no common memory between rounds, which the filter needs. Use Peer.",
    ),
    Refusal(
        ON_NODES,
        (SAMPLING, UNEQUAL_WEIGHTS, "node_weights"),
        "Every peer takes part in every round, with its weight from peer.toml.",
    ),
    Refusal(IN_PROCESS, (RELAY,), 'That is just GeoMedian. For real peers, use mode="nodes".'),
    Refusal(RELAY, ("edge_cap", "max_exchanges"), 'That option belongs to the method "pds".'),
    Refusal(
        PDS,
        (THIRD_DEFENCE, "num_malicious_nodes", "lora"),
        'It needs every update in one place, so use the method "relay".',
    ),
    Refusal(
        FILTER,
        ("edge_cap", "max_exchanges"),
        "Under the filter, peers form one weighted sum, and have no iteration to limit.",
    ),
    Refusal(RELAY, (MONITOR,), "Peers promise each other a robust result."),
    Refusal(TABLE, ("lora", "--ray-address"), "That option is for checkpoints."),
]
REQUIREMENTS = [
    Refusal(CLIPPING_OR_MIXING, ("num_malicious_nodes",), "Without it they give no protection."),
    Refusal("lora_scale", ("lora",), "Pass lora=True as well."),
    Refusal("lora_rank", ("lora",), "Pass lora=True as well, or --lora in the command."),
]


def check_combination(features: Mapping[str, object]) -> None:
    """Raise `ValueError` if the features whose values are true do not go together."""
    for feature, others, reason in CONFLICTS:
        for other in others:
            if features.get(feature) and features.get(other):
                raise ValueError(f"{feature} cannot be combined with {other}. {reason}")
    for feature, others, reason in REQUIREMENTS:
        for other in others:
            if features.get(feature) and not features.get(other):
                raise ValueError(f"{feature} needs {other}. {reason}")
