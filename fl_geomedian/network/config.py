"""`peer.toml`: who this peer is, who the others are, and who talks to whom."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx

from fl_geomedian.checks.names import check_name
from fl_geomedian.files.text import read_toml
from fl_geomedian.network.identity import Certificate, PrivateKey
from fl_geomedian.peers.graphs import Graph, numbered

PEER_FORMAT = 1


@dataclass(frozen=True)
class Member:
    """A peer as the others know it."""

    name: str
    address: str
    certificate: Certificate


@dataclass(frozen=True)
class PeerConfig:
    """Peers are numbered by their place in `members`, and so are the graph's nodes."""

    me: int
    key: PrivateKey
    listen: str
    members: list[Member]
    graph: Graph

    @property
    def neighbours(self) -> list[int]:
        """In ascending order."""
        return sorted(self.graph[self.me])

    @cached_property
    def network_id(self) -> str:
        """The same at every peer that has the same members and graph."""
        edges = sorted(sorted(edge) for edge in self.graph.edges())
        facts = [[member.certificate.fingerprint for member in self.members], edges]
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()

    def names_without(self, present: set[int]) -> tuple[str, ...]:
        """Name the peers that are not in `present`."""
        return tuple(member.name for k, member in enumerate(self.members) if k not in present)


def check_peer_name(name: str) -> str:
    """Names end up in paths and logs."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError(f"{name!r} cannot name a peer: use letters, digits, '_', '.' and '-'")
    return name


def check_address(address: Any, owner: str) -> str:
    """HOST:PORT, with an IPv6 host in brackets."""
    found = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:.]+\]):(\d{1,5})", str(address), re.ASCII)
    if not found or not 0 < int(found[2]) < 65536:
        raise ValueError(f"the address of {owner} must be HOST:PORT, not {address!r}")
    return str(address)


def in_name_order(names: Any) -> list[str]:
    """Sort so that peer-10 follows peer-9."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda m: m[0].zfill(20), name), name))


def read_config(path: Path) -> PeerConfig:
    """Read and check a peer's config and key."""
    table = read_toml(path, PEER_FORMAT)
    try:
        _check_keys(table, {"name": str, "key": str, "edges": list, "peers": dict}, ["listen"], "")
        members = [_member(name, table["peers"][name]) for name in in_name_order(table["peers"])]
        names = [member.name for member in members]
        if len({member.certificate.fingerprint for member in members}) < len(members):
            raise ValueError("two peers have the same certificate")
        me = names.index(check_name(table["name"], names, "peer"))
        graph: Graph = nx.empty_graph(names)
        for edge in table["edges"]:
            if not isinstance(edge, list) or len(edge) != 2:
                raise ValueError(f"an edge is a pair of names, not {edge!r}")
            graph.add_edge(check_name(edge[0], names, "peer"), check_name(edge[1], names, "peer"))
        listen = check_address(table.get("listen", members[me].address), "listen")
        key = PrivateKey(path.parent / table["key"], members[me].certificate)
        return PeerConfig(me, key, listen, members, numbered(graph)[0])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _member(name: str, table: Any) -> Member:
    if not isinstance(table, dict):
        raise ValueError(f"peers.{check_peer_name(name)} must be a table")
    _check_keys(table, {"address": str, "certificate": str}, [], f"peers.{check_peer_name(name)}.")
    certificate = Certificate(table["certificate"].encode(), name)
    return Member(name, check_address(table["address"], name), certificate)


def _check_keys(table: Any, needed: dict[str, type], optional: list[str], prefix: str) -> None:
    for key in table:
        check_name(key, [*needed, *optional], "key")
    for key, kind in needed.items():
        if not isinstance(table.get(key), kind):
            raise ValueError(f"{prefix}{key} is missing, or is not a {kind.__name__}")
