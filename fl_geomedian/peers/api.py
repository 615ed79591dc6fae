"""The function `peer_median`, which simulates decentralised methods in one process."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.aggregate.given_points import schema_of, warn_of_excluded
from fl_geomedian.backends.choice import open_passes
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.arguments import read_count, read_number
from fl_geomedian.checks.names import check_name
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.finite import on_finite_rows
from fl_geomedian.model.points import Points, read_points
from fl_geomedian.model.vectors import left_out
from fl_geomedian.model.weights import read_weights
from fl_geomedian.peers.control import exchange_limit
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.reference.admm import admm
from fl_geomedian.peers.reference.dsm import dsm
from fl_geomedian.peers.reference.p_extra import p_extra
from fl_geomedian.peers.reference.pds_paper import pds_paper
from fl_geomedian.peers.reference.smoothing import smoothing
from fl_geomedian.peers.result import PeerResult as PeerResult
from fl_geomedian.peers.result import PointBuilder
from fl_geomedian.peers.simulation import pds
from fl_geomedian.peers.space import Space
from fl_geomedian.peers.topology import Topology

METHODS: dict[str, Callable[..., Iterator[State]]] = {
    "pds": pds,
    "pds-paper": pds_paper,
    "dsm": dsm,
    "p-extra": p_extra,
    "admm": admm,
    "smoothing": smoothing,
}
_REFERENCE_EXCHANGES = 100_000  # This is the default limit of the baseline methods.
NOT_CONVERGED = Notice(
    "peer-median-not-converged",
    "the peers are not within tol={tol:g} after {exchanges} exchanges; "
    "raise max_exchanges or tol, or pass a start nearer the data",
)


def peer_median(
    points: Any,
    graph: Graph,
    method: str = "pds",
    weights: Any = None,
    *,
    start: Any = None,
    tol: float = 1e-6,
    max_exchanges: int | None = None,
    callback: Callable[[PeerResult], object] | None = None,
    mixing: Any = "metropolis",
    exclude_statistics: bool | None = None,
    **options: Any,
) -> PeerResult:
    """Find the geometric median among peers who talk only to their neighbours, in this process.

    Parameters
    ----------
    points, weights, exclude_statistics
        These are as in `geometric_median`. A peer whose point is not finite still forwards
        messages, but its point is excluded.
    graph
        A connected, undirected graph. Point i belongs to node i if the nodes are 0 to n - 1, and
        otherwise to `list(graph)[i]`.
    method
        "pds", or one of the baselines "pds-paper", "dsm", "p-extra", "admm" and "smoothing".
    start
        A starting point that all peers know, by default zero. The baselines also accept "own",
        with which each peer starts from its own point.
    tol
        The error that every peer must reach, relative to the radius around the median that holds
        most points. With 0, exactly `max_exchanges` exchanges are run.
    max_exchanges
        The most exchanges to run. The default is a generous limit for the graph and the method.
    callback
        A function that is called with the current result after each exchange.
    mixing
        The gossip weights: "metropolis", "max-degree", or a mixing matrix.
    **options
        The options of the method. "pds" takes `edge_cap` and `liars`, which simulates Byzantine
        peers. "dsm", "p-extra" and "admm" take `step` and `average`. "pds-paper" and "smoothing"
        take `radius` and `printed_step`, and "pds-paper" also takes `accuracy`.

    Returns
    -------
    PeerResult
        Each peer's estimate, their median, and what the run has cost.

    Examples
    --------
    >>> import networkx as nx
    >>> peer_median([[0.0], [1.0], [1e9]], nx.path_graph(3)).median.round(3)
    array([1.])
    """
    run = METHODS[check_name(method, METHODS, "method")]
    accepted = list(inspect.signature(run).parameters)[1:]
    unknown = options.keys() - accepted
    if unknown:
        raise TypeError(f"method {method!r} takes no option {min(unknown)!r}")
    topology = Topology(graph, mixing)
    if max_exchanges is None and method != "pds":
        max_exchanges = _REFERENCE_EXCHANGES
    elif max_exchanges is None:
        max_exchanges = exchange_limit(topology, distrustful=options.get("edge_cap") is not None)
    tol = read_number(tol, "tol")
    checked = read_points(points)
    schema = schema_of(checked, (), exclude_statistics).with_masks(checked.find_masks())
    result = simulate(
        checked.with_roles(schema),
        read_weights(weights, checked.n),
        topology,
        partial(run, **options),
        start=start,
        tol=tol,
        max_exchanges=max_exchanges,
        callback=callback,
        # A Byzantine peer's messages may leave the span of the points.
        in_full=bool(options.get("liars")),
    )
    warn_of_excluded(result.excluded, "had no vote")
    if tol and not result.converged:
        NOT_CONVERGED.warn(tol=tol, exchanges=result.exchanges)
    return result


def simulate(
    points: Points,
    weights: Floats,
    topology: Topology,
    method: Callable[[Setup], Iterator[State]],
    *,
    start: Any,
    tol: float,
    max_exchanges: int | None,
    callback: Callable[[PeerResult], object] | None = None,
    in_full: bool = False,
) -> PeerResult:
    """Run `peer_median` on arguments that have been checked, and issue no warnings."""
    if topology.n != points.n:
        raise ValueError(f"there are {points.n} points, but the graph has {topology.n} nodes")
    if max_exchanges is None:
        max_exchanges = exchange_limit(topology)
    read_count(max_exchanges, "max_exchanges")
    own_start = isinstance(start, str) and start == "own"
    vectors = points.vectors_and(points.measured, [None if own_start else start], "start")
    with numerics():
        vectors = vectors.take(np.append(points.candidates(), points.n))
        in_space = partial(Space, vectors=vectors, weights=weights, in_full=in_full)
        space, rows = on_finite_rows(in_space, open_passes(vectors))
        excluded = left_out(points.n + 1, rows)
        rows = rows[:-1]  # The last row is the starting point.
        counters = unmeasured_medians(points, rows, weights)
        builder = PointBuilder(points, space, counters)
        # Every peer receives every other peer's coordinate-wise entries once.
        flooded = sum(values.size for values in counters.values()) * points.n * (points.n - 1)
        for exchanges, state in enumerate(method(Setup(topology, space, tol, own_start))):
            numbers = exchanges * len(topology.senders) * vectors.d + state.scalars + flooded
            result = PeerResult(
                state.converged, exchanges, 8 * numbers, excluded, builder, state.estimates
            )
            if callback and exchanges:
                callback(result)
            if state.finished or exchanges >= max_exchanges:
                break
    return result
