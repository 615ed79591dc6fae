"""The options that name nodes: their weights, bans and trust."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from fl_geomedian.aggregate.screening import as_finite, node_name
from fl_geomedian.checks.quoting import quoted

NodeWeights = Mapping[Any, float] | Callable[[Any], float]


def checked_weights(weights: Any) -> NodeWeights | None:
    """A mapping is kept as it is, so that the user may go on changing it."""
    if isinstance(weights, Mapping):
        weights_of(weights, [])
    elif weights is not None and not callable(weights):
        raise TypeError("node_weights must be a mapping from node id to weight, or a function")
    return weights  # type: ignore[no-any-return]


def weights_of(weights: NodeWeights | None, nodes: Iterable[Any]) -> dict[Any, float]:
    """Each node's weight, as it stands now. An id may be a number or its text, in either API."""
    if weights is None:
        return {}
    if not isinstance(weights, Mapping):
        return {node: _weight(node, weights(node)) for node in nodes}
    given = {_id(node, "node_weights"): _weight(node, value) for node, value in weights.items()}
    return {node: given.get(str(node), 1.0) for node in nodes}


def checked_nodes(nodes: Any) -> set[Any]:
    """The user's own set, or a set of the ids in any other collection."""
    if isinstance(nodes, str | bytes) or not isinstance(nodes, Iterable):
        raise TypeError("trusted_nodes must be a collection of node ids, such as {17}")
    trusted = nodes if isinstance(nodes, set) else set(nodes)
    names_of(trusted)
    return trusted


def names_of(nodes: Iterable[Any]) -> set[str]:
    """The trusted nodes' ids as text."""
    return {_id(node, "trusted_nodes") for node in nodes}


def named_in(weights: NodeWeights | None, trusted: Iterable[Any]) -> set[str]:
    """All the ids that the operator has given, as text."""
    return {*map(str, weights if isinstance(weights, Mapping) else ()), *map(str, trusted)}


def _id(node: Any, option: str) -> str:
    if isinstance(node, bool) or not (isinstance(node, str) or hasattr(node, "__index__")):
        raise TypeError(f"{option} takes node ids, not {quoted(repr(node))}")
    return str(node)


def _weight(node: Any, value: Any) -> float:
    if (number := as_finite(value)) is None or number < 0:
        raise ValueError(
            f"node_weights gives node {node_name(node)} the weight {quoted(repr(value))}. A weight "
            "is a finite number, at least 0"
        )
    return number
