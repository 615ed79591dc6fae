"""The weight of each node in a round."""

import statistics
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fl_geomedian.aggregate.node_options import sizes_of
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.screening import Screened
from fl_geomedian.checks.types import Floats
from fl_geomedian.model.weights import capped, shares


def reply_weights(options: Options, screened: Screened) -> Floats:
    """The weights of the good replies, in their order. They sum to one."""
    weights = weights_with(options, screened, screened.awaited)
    return shares(np.array([weights[node] for node in screened.good]))


def weights_with(options: Options, screened: Screened, missing: Iterable[Any]) -> dict[Any, float]:
    """By node, the shares of the good replies and of some missing nodes. They sum to one.

    A missing node counts with the size that it last reported, or else with the median size.
    """
    sizes: dict[Any, float | None] = {node: reply.examples for node, reply in screened.good.items()}
    sizes |= {node: screened.missing[node] for node in missing}
    weights = np.ones(len(sizes))
    if options.weighting != "equal" and not options.separates_sizes:
        known = sorted(size for size in sizes.values() if size)
        weights = np.array([size or known[(len(known) - 1) // 2] for size in sizes.values()])
        if options.weighting == "capped":
            weights = capped(weights, options.weight_cap)
    if screened.weights:
        given = np.array([screened.weights[node] for node in sizes])
        weights = (weights / weights.max() * (given / given.max())).clip(1e-300)
    return dict(zip(sizes, shares(weights).tolist(), strict=True))


def believed_sizes(options: Options, screened: Screened) -> dict[Any, float]:
    """By node, its size for the filter's mean: from `node_sizes`, or else by `weighting`."""
    vouched = sizes_of(options.node_sizes, screened.good)
    reported = {node: reply.examples for node, reply in screened.good.items()}
    known = vouched if options.weighting == "equal" else reported | vouched
    usual = statistics.median_low(known.values()) if known else 1.0
    if options.weighting == "equal":
        return dict.fromkeys(reported, usual) | vouched
    if options.weighting == "capped":
        usual = usual / 2 + statistics.median_high(known.values()) / 2
        low, high = usual / options.weight_cap, usual * options.weight_cap
        reported = {node: min(max(size, low), high) for node, size in reported.items()}
    return reported | vouched


def total(weights: dict[Any, float], nodes: Collection[Any]) -> float:
    """The sum of some nodes' weights."""
    return sum(weight for node, weight in weights.items() if node in nodes)
