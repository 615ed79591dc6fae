"""The options that name nodes: their weights, bans and trust."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from fl_geomedian.aggregate.screening import as_finite, node_name
from fl_geomedian.checks.quoting import quoted

NodeWeights = Mapping[Any, float] | Callable[[Any], float]


def checked_weights(weights: Any) -> NodeWeights | None:
    """Check `node_weights`. A mapping is not copied, so that the user may go on changing it."""
    if isinstance(weights, Mapping):
        weights_of(weights, [])
    elif weights is not None and not callable(weights):
        raise TypeError("node_weights must be a mapping from node id to weight, or a function")
    return weights  # type: ignore[no-any-return]


def weights_of(weights: NodeWeights | None, nodes: Iterable[Any]) -> dict[Any, float]:
    """Look up each node's present weight. The id 17 and the id "17" name the same node."""
    if weights is None:
        return {}
    if not isinstance(weights, Mapping):
        return {node: _checked_weight(node, weights(node)) for node in nodes}
    given = {
        _checked_id(node, "node_weights"): _checked_weight(node, value)
        for node, value in weights.items()
    }
    return {node: given.get(str(node), 1.0) for node in nodes}


def checked_nodes(nodes: Any) -> set[Any]:
    """Check `trusted_nodes`. A set is not copied, so that the user may go on changing it."""
    if isinstance(nodes, str | bytes) or not isinstance(nodes, Iterable):
        raise TypeError("trusted_nodes must be a collection of node ids, such as {17}")
    trusted = nodes if isinstance(nodes, set) else set(nodes)
    names_of(trusted)
    return trusted


def names_of(nodes: Iterable[Any]) -> set[str]:
    """Return the trusted nodes' ids as text."""
    return {_checked_id(node, "trusted_nodes") for node in nodes}


def named_in(weights: NodeWeights | None, trusted: Iterable[Any]) -> set[str]:
    """Return every id that either option names, as text."""
    weighted = weights if isinstance(weights, Mapping) else ()
    return {str(node) for node in (*weighted, *trusted)}


def _checked_id(node: Any, option: str) -> str:
    if isinstance(node, bool) or not (isinstance(node, str) or hasattr(node, "__index__")):
        raise TypeError(f"{option} takes node ids, not {quoted(repr(node))}")
    return str(node)


def _checked_weight(node: Any, value: Any) -> float:
    number = as_finite(value)
    if number is None or number < 0:
        raise ValueError(
            f"node_weights gives node {node_name(node)} the weight {quoted(repr(value))}. A weight "
            "is a finite number, at least 0"
        )
    return number


def sizes_of(sizes: Any, nodes: Iterable[Any]) -> dict[Any, float]:
    """The sizes that `node_sizes` gives for any of these nodes, as it stands now."""
    if sizes is None:
        return {}
    if not isinstance(sizes, Mapping):
        raise TypeError("node_sizes must be a mapping from node id to its number of examples")
    by_name = {}
    for node, value in sizes.items():
        size = as_finite(value)
        if size is None or size <= 0:
            raise ValueError(
                f"node_sizes gives node {node_name(node)} the size {quoted(repr(value))}. A size "
                "is a finite number above 0. To ban a node, use node_weights"
            )
        by_name[_checked_id(node, "node_sizes")] = size
    return {node: by_name[str(node)] for node in nodes if str(node) in by_name}
