"""What `peer check` finds: who answers, and if not, the cause and the site that can mend it."""

import socket
import threading
from contextlib import suppress

from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.protocol.messages import LINKS
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.transport.links import Links
from fl_geomedian.peers.stepwise import Waiting

FINE = "fine"
_TO_BE_SEEN = 2.0  # seconds that this peer stays, so that the others' checks see all links too


def survey(config: PeerConfig, seconds: float) -> dict[str, str]:
    """By name, `FINE` or what is wrong. It listens as this peer, but never votes or writes."""
    driver = Driver(config, seconds, "", None, warn=lambda _: None)
    hears: dict[int, set[int]] = {}  # by peer, all that it has told of hearing
    answered: set[int] = set()

    def watch(replica: Replica) -> Waiting[None]:
        until = replica.now + seconds
        while replica.now < until:
            if all(replica.gossip.is_live(*edge) for edge in config.graph.edges()):
                until = min(until, replica.now + _TO_BE_SEEN)
            for peer, said in replica.gossip.on(LINKS).items():
                hears.setdefault(peer, set()).update(said.body.up)
            yield

    def knock_early() -> None:
        """Another site's check may end just before this one, and its port is then closed."""
        for peer in set(config.neighbours) - hears.get(config.me, set()):
            with suppress(OSError, ValueError):  # a peer that only dials has no port
                _knock(config.members[peer].address)
                answered.add(peer)

    driver.start()
    (halfway := threading.Timer(seconds / 2, knock_early)).start()
    try:
        driver.call(None, watch)
        assert driver.links
        others = (k for k in config.graph if k != config.me)
        return {
            config.members[k].name: _state(config, k, hears, driver.links, k in answered)
            for k in others
        }
    finally:
        halfway.cancel()
        driver.stop(at_once=True)


def _state(
    config: PeerConfig, peer: int, hears: dict[int, set[int]], links: Links, answered: bool
) -> str:
    if peer in config.neighbours and peer not in hears.get(config.me, ()):
        running = peer in hears or peer in links.callers
        return links.faults.get(peer) or _why_unheard(config, peer, running, answered)
    if peer not in hears:
        return "no neighbour has word of it"
    deaf = [k for k in config.graph[peer] if k in hears and k not in hears[peer]]
    if config.me in deaf and config.listen and not links.callers:
        return (
            f"it cannot reach this peer, nor can any other: check that {config.listen} is open to "
            "them, and is where their peer.toml sends them"
        )
    names = ", ".join(config.members[k].name for k in deaf)
    return f"it does not hear {names}: run `peer check` at that site" if deaf else FINE


def _why_unheard(config: PeerConfig, peer: int, running: bool, answered: bool) -> str:
    member = config.members[peer]
    for one in (config.members[config.me], member):
        if fault := one.certificate.fault_of_date(one.name):
            return fault
    if not member.address:
        return f"it only dials out, and has not reached this peer at {config.listen}"
    try:
        if not answered:
            _knock(member.address)
    except socket.gaierror:
        host = member.address.rpartition(":")[0]
        return f"the name {host} does not resolve here: mend its address in this peer.toml"
    except OSError:
        if running:
            return (
                f"it is running, but nothing answers at {member.address}: mend its address in this "
                "peer.toml or, if that is right, a firewall"
            )
        return f"nothing answers at {member.address}: it is not running, or its port is closed"
    if running:
        return f"it is running, but something else answers at {member.address}: mend that address"
    return (
        "it answers, but TLS fails: one of the two has an older peer.toml, with a key that was "
        f"replaced, or {member.address} is another's address"
    )


def _knock(address: str) -> None:
    host, _, port = address.rpartition(":")
    socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
