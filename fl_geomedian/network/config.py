"""`peer.toml`: who this peer is, who the others are, and who talks to whom."""

import hashlib
import json
import re
from dataclasses import astuple, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx

from fl_geomedian.checks.arguments import read_count, read_positive
from fl_geomedian.checks.names import check_name
from fl_geomedian.files.text import read_toml
from fl_geomedian.network.protocol.council import Council
from fl_geomedian.network.protocol.messages import MEDIAN, MODEL, Value, digest_of
from fl_geomedian.network.transport.identity import Certificate, PrivateKey
from fl_geomedian.peers.graphs import Graph, numbered

PEER_FORMAT = 2  # 1 lacks tolerate, weights, fallback and start
_OPTIONAL = ["listen", "tolerate", "fallback", "start"]


@dataclass(frozen=True)
class Member:
    """A peer as the others know it."""

    name: str
    address: str
    certificate: Certificate
    weight: float = 1.0


@dataclass(frozen=True)
class PeerConfig:
    """Peers are numbered by their place in `members`, and so are the graph's nodes."""

    me: int
    key: PrivateKey
    listen: str
    members: list[Member]
    graph: Graph
    tolerate: int | None = None  # as stated
    fallback: bool = False
    start: tuple[int, Value | None] = (0, None)  # the round and result that it takes over

    @cached_property
    def council(self) -> Council:
        """How many peers it takes."""
        return make_council([member.weight for member in self.members], self.tolerate)

    @cached_property
    def settings(self) -> str:
        """A digest of all that must be the same in every peer's config."""
        return digest_of([self.network_id, astuple(self.council), self.fallback, self.start])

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
        _check_keys(table, {"name": str, "key": str, "edges": list, "peers": dict}, _OPTIONAL, "")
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
        fallback = "fallback" in table and bool(
            check_name(table["fallback"], ["relay"], "fallback")
        )
        shared = table.get("tolerate"), fallback, _start(table.get("start", {"round": 0}))
        make_council([member.weight for member in members], table.get("tolerate"))
        return PeerConfig(me, key, listen, members, numbered(graph)[0], *shared)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def make_council(weights: list[float], tolerate: int | None) -> Council:
    """By default it tolerates the most that still lets the others finish without them."""
    everyone = range(n := len(weights))
    most = max(f for f in range((n + 1) // 2) if Council(tuple(weights), f).outvote(everyone))
    if tolerate is None:
        return Council(tuple(weights), min((n - 1) // 3, most), lenient=True)
    if read_count(tolerate, "tolerate") > most:
        raise ValueError(
            f"tolerate is {tolerate}, but these {n} peers can outvote at most {most}: the heaviest "
            "that many must hold under half of the weight"
        )
    return Council(tuple(weights), int(tolerate))


def _start(table: Any) -> tuple[int, Value | None]:
    if not isinstance(table, dict):
        raise ValueError("start must be a table")
    _check_keys(table, {"round": int}, ["model", "layout"], "start.")
    digests = [table[key] for key in ("layout", "model") if key in table]
    if len(digests) == 1 or not all(re.fullmatch("[0-9a-f]{64}", str(text)) for text in digests):
        raise ValueError("start.model and start.layout must both be digests, from `peer change`")
    layout, model = digests or ("", "")
    value = Value("", layout, MODEL if model else MEDIAN, model, "", (), (), True)
    return read_count(table["round"], "start.round"), value if model else None


def _member(name: str, table: Any) -> Member:
    if not isinstance(table, dict):
        raise ValueError(f"peers.{check_peer_name(name)} must be a table")
    _check_keys(
        table, {"address": str, "certificate": str}, ["weight"], f"peers.{check_peer_name(name)}."
    )
    certificate = Certificate(table["certificate"].encode(), name)
    return Member(
        name,
        check_address(table["address"], name),
        certificate,
        read_positive(table.get("weight", 1), f"the weight of {name}"),
    )


def _check_keys(table: Any, needed: dict[str, type], optional: list[str], prefix: str) -> None:
    for key in table:
        check_name(key, [*needed, *optional], "key")
    for key, kind in needed.items():
        if not isinstance(table.get(key), kind):
            raise ValueError(f"{prefix}{key} is missing, or is not a {kind.__name__}")
