"""What `peer check` finds: who answers, whose config differs, and what the graph can bear."""

import socket
from typing import Any

import networkx as nx

from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.protocol.council import Council
from fl_geomedian.network.protocol.messages import LINKS, Links
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Waiting

FINE = "fine"
_TO_BE_SEEN = 2.0  # seconds that this peer stays, so that the others' checks see all links too


def survey(config: PeerConfig, seconds: float) -> dict[str, str]:
    """By name, `FINE` or what is wrong. It listens as this peer, but never votes or writes."""
    driver, graph, names = (
        Driver(config, seconds, "", None),
        config.graph,
        [m.name for m in config.members],
    )
    seen: dict[int, Links] = {}  # from each peer, the most links that it has told of
    heard: set[int] = set()

    def watch(replica: Replica) -> Waiting[None]:
        until = replica.now + seconds
        while replica.now < until:
            if all(replica.board.is_live(*edge) for edge in graph.edges()):
                until = min(until, replica.now + _TO_BE_SEEN)
            for peer, said in replica.board.on(LINKS).items():
                seen[peer] = max(said.body, seen.get(peer, said.body), key=lambda own: len(own.up))
            heard.update(replica.board.up)
            yield

    driver.start()
    try:
        driver.call(None, watch)
        states = {names[k]: _state(config, k, seen, heard) for k in graph if k != config.me}
    finally:
        driver.stop(at_once=True)
    return states


def bearable(graph: Graph, council: Council) -> tuple[int, list[Any]]:
    """How many may be faulty while the others finish, and the nodes that limit that, if any do."""
    n, most = len(graph), min(council.tolerate, council.n - council.quorum())
    if graph.number_of_edges() == n * (n - 1) // 2:
        return most, []
    cut = sorted(nx.minimum_node_cut(graph))
    return (len(cut) - 1, cut) if len(cut) <= most else (most, [])


def _state(config: PeerConfig, peer: int, seen: dict[int, Links], heard: set[int]) -> str:
    if peer in seen:
        deaf = [
            config.members[k].name
            for k in config.graph[peer]
            if k in seen and k not in seen[peer].up
        ]
        if seen[peer].settings != config.settings:
            return "its tolerate, weights, fallback or start differ from this peer's"
        return f"it does not hear {', '.join(deaf)}" if deaf else FINE
    if peer in heard:
        return "it answers, but its members or edges differ from this peer's"
    if peer not in config.neighbours:
        return "no neighbour has word of it"
    host, _, port = config.members[peer].address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
    except OSError:
        return f"nothing answers at {config.members[peer].address}"
    return "it answers, but TLS fails: its certificate differs, or its copy of this peer's"
