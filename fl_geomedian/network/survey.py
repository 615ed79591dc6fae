"""The diagnosis behind `peer check`: which peers answer, and why and where the others fail."""

import socket
import threading
from contextlib import suppress

from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.protocol.messages import LINKS
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.transport.links import Connections
from fl_geomedian.peers.stepwise import Waiting

FINE = "fine"
# This peer stays for this many more seconds, so that the others' checks also see every link.
_LINGER_SECONDS = 2.0


def survey(config: PeerConfig, seconds: float) -> dict[str, str]:
    """Return `FINE` or a description of the problem for each other peer, by name.

    This listens at the peer's own address for up to `seconds`, but never votes or writes a file.
    """
    driver = Driver(config, seconds, "", None, warn=lambda notice, **fields: None)
    # Each peer maps to all the neighbours that it has reported receiving from.
    receives_from: dict[int, set[int]] = {}
    answered: set[int] = set()

    def watch(replica: Replica) -> Waiting[None]:
        until = replica.now + seconds
        while replica.now < until:
            if all(replica.gossip.is_live(*edge) for edge in config.graph.edges()):
                until = min(until, replica.now + _LINGER_SECONDS)
            for peer, link_state in replica.gossip.on(LINKS).items():
                receives_from.setdefault(peer, set()).update(link_state.body.up)
            yield

    def probe_early() -> None:
        """Probe the silent neighbours now, in case their checks end and close their ports first."""
        for peer in set(config.neighbours) - receives_from.get(config.me, set()):
            # A peer that accepts no inbound connections has no port, which raises ValueError.
            with suppress(OSError, ValueError):
                _probe(config.members[peer].address)
                answered.add(peer)

    driver.start()
    halfway = threading.Timer(seconds / 2, probe_early)
    halfway.start()
    try:
        driver.call(None, watch)
        assert driver.links
        others = (k for k in config.graph if k != config.me)
        return {
            config.members[k].name: _state(config, k, receives_from, driver.links, k in answered)
            for k in others
        }
    finally:
        halfway.cancel()
        driver.stop(at_once=True)


def _state(
    config: PeerConfig,
    peer: int,
    receives_from: dict[int, set[int]],
    links: Connections,
    answered: bool,
) -> str:
    if peer in config.neighbours and peer not in receives_from.get(config.me, ()):
        running = peer in receives_from or peer in links.callers
        return links.faults.get(peer) or _why_unreachable(config, peer, running, answered)
    if peer not in receives_from:
        return "no neighbour has received anything from it"
    silent = [k for k in config.graph[peer] if k in receives_from and k not in receives_from[peer]]
    if config.me in silent and config.listen and not links.callers:
        return (
            f"it cannot reach this peer, nor can any other: check that {config.listen} is open to "
            "them, and is where their peer.toml sends them"
        )
    if not silent:
        return FINE
    names = ", ".join(config.members[k].name for k in silent)
    return f"it receives nothing from {names}: run `peer check` at that site"


def _why_unreachable(config: PeerConfig, peer: int, running: bool, answered: bool) -> str:
    member = config.members[peer]
    for one in (config.members[config.me], member):
        fault = one.certificate.fault_of_date(one.name)
        if fault:
            return fault
    if not member.address:
        return f"it only dials out, and has not reached this peer at {config.listen}"
    try:
        if not answered:
            _probe(member.address)
    except socket.gaierror:
        host = member.address.rpartition(":")[0]
        return f"the name {host} does not resolve here: fix its address in this peer.toml"
    except OSError:
        if running:
            return (
                f"it is running, but nothing answers at {member.address}: fix its address in this "
                "peer.toml or, if that is right, a firewall"
            )
        return f"nothing answers at {member.address}: it is not running, or its port is closed"
    if running:
        return f"it is running, but something else answers at {member.address}: fix that address"
    return (
        "it answers, but TLS fails: one of the two has an older peer.toml, with a key that was "
        f"replaced, or {member.address} is another peer's address"
    )


def _probe(address: str) -> None:
    """Open and close a TCP connection. Raise `OSError` if nothing accepts it."""
    host, _, port = address.rpartition(":")
    socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
