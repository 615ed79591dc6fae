"""`peer_median`: the peers' methods, simulated in one process."""

import inspect
import warnings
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
_REFERENCE_EXCHANGES = 100_000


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
        As in `geometric_median`. A peer whose vector is not finite takes part with no vote.
    graph
        Connected and undirected. Point i sits on node i where the nodes are 0 to n - 1, else on
        `list(graph)[i]`.
    method
        "pds", or for comparison "pds-paper", "dsm", "p-extra", "admm" or "smoothing".
    start
        The point that all peers know, by default the origin. The methods for comparison also take
        "own", for each peer's own vector.
    tol
        The worst peer's error to reach, in spreads. With 0, exactly `max_exchanges` are run.
    max_exchanges
        By default a generous limit for the graph and the method.
    callback
        Called with the result so far after each exchange.
    mixing
        "metropolis", "max-degree", or the matrix W.
    **options
        The method's own: `edge_cap` and `liars` for "pds"; `step` and `average` for the rivals;
        `radius` and `printed_step` for "pds-paper" and "smoothing"; `accuracy` for "pds-paper".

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
    if unknown := options.keys() - list(inspect.signature(run).parameters)[1:]:
        raise TypeError(f"method {method!r} takes no option {min(unknown)!r}")
    topology = Topology(graph, mixing)
    if max_exchanges is None and method != "pds":
        max_exchanges = _REFERENCE_EXCHANGES
    elif max_exchanges is None:
        max_exchanges = exchange_limit(topology, distrustful=options.get("edge_cap") is not None)
    tol, read = read_number(tol, "tol"), read_points(points)
    schema = schema_of(read, (), exclude_statistics).with_masks(read.find_masks())
    result = simulate(
        read.with_roles(schema),
        read_weights(weights, read.n),
        topology,
        partial(run, **options),
        start=start,
        tol=tol,
        max_exchanges=max_exchanges,
        callback=callback,
        in_full=bool(options.get("liars")),  # a lie may leave the span of the points
    )
    warn_of_excluded(result.excluded, "had no vote")
    if tol and not result.converged:
        warnings.warn(
            f"the peers are not within tol={tol:g} after {result.exchanges} exchanges; "
            "raise max_exchanges or tol, or pass a start nearer the data",
            RuntimeWarning,
            stacklevel=2,
        )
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
    """`peer_median` on checked arguments, without its warnings."""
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
        rows, excluded = rows[:-1], left_out(points.n + 1, rows)
        counters = unmeasured_medians(points, rows, weights)
        builder = PointBuilder(points, space, counters)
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
