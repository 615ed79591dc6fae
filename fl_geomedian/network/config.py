"""Read `peer.toml`, which identifies this peer, the other members, and the links among them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx

from fl_geomedian.checks.arguments import read_count, read_positive
from fl_geomedian.checks.names import check_name
from fl_geomedian.files.text import read_toml
from fl_geomedian.network.protocol.messages import MEDIAN, MODEL, Value, digest_of
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.network.transport.identity import Certificate, PrivateKey
from fl_geomedian.peers.graphs import Graph, numbered

# Format 3 lacks sizes, and is still written where there are none. Format 2 also lacks network,
# revision and inbound. Format 1 also lacks tolerate, weights, fallback and start.
PEER_FORMAT = 4
FORMAT_WITHOUT_SIZES = 3
_OPTIONAL = ["listen", "tolerate", "fallback", "start", "network", "revision"]


@dataclass(frozen=True)
class Member:
    """The public description of one peer."""

    name: str
    # The address is empty if the peer accepts no inbound connections.
    address: str
    certificate: Certificate
    weight: float = 1.0
    size: float | None = None


@dataclass(frozen=True)
class PeerConfig:
    """One peer's configuration. Peers and graph nodes are numbered by their index in `members`."""

    me: int
    key: PrivateKey
    listen: str
    members: list[Member]
    graph: Graph
    # This is None if the file does not state it.
    tolerate: int | None = None
    fallback: bool = False
    # The network starts with this round, and inherits this result.
    start: tuple[int, Value | None] = (0, None)
    # This is the random id that the file stores under `network`.
    nonce: str = ""
    # The revision counts changes of membership, and shows which of two files is older.
    revision: int = 0

    @cached_property
    def validators(self) -> ValidatorSet:
        """The peers' weights and sizes, and the number of Byzantine peers to tolerate."""
        validators = make_validators([member.weight for member in self.members], self.tolerate)
        sizes = tuple(member.size for member in self.members if member.size)
        return replace(validators, sizes=sizes)

    @cached_property
    def settings(self) -> str:
        """A digest of everything that must be the same in every peer's config."""
        validators = self.validators
        voting = validators.weights, validators.tolerate, validators.lenient
        return digest_of([self.network_id, voting, self.fallback, self.start, *validators.sizes])

    @property
    def neighbours(self) -> list[int]:
        """This peer's neighbours, in ascending order."""
        return sorted(self.graph[self.me])

    @cached_property
    def network_id(self) -> str:
        """A digest of the members, the graph and the random id, which is the same at every peer."""
        edges = sorted(sorted(edge) for edge in self.graph.edges())
        facts = [[member.certificate.fingerprint for member in self.members], edges]
        return digest_of([*facts, self.nonce] if self.nonce else facts)

    def names_without(self, present: set[int]) -> tuple[str, ...]:
        """Return the names of the peers that are not in `present`."""
        return tuple(member.name for k, member in enumerate(self.members) if k not in present)


def check_peer_name(name: str) -> str:
    """Return `name` if it is safe to use in paths and logs, and otherwise raise `ValueError`."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError(f"{name!r} cannot name a peer: use letters, digits, '_', '.' and '-'")
    return name


def check_address(address: Any, owner: str) -> str:
    """Return `address` if it has the form HOST:PORT. An IPv6 host must be in brackets."""
    match = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:.]+\]):(\d{1,5})", str(address), re.ASCII)
    if not match or not 0 < int(match[2]) < 65536:
        raise ValueError(f"the address of {owner} must be HOST:PORT, not {address!r}")
    return str(address)


def check_sizes(sizes: Mapping[str, float | None]) -> None:
    """Raise `ValueError` if only some peers have a size. No default could suit the others' unit."""
    lacking = [name for name, size in sizes.items() if size is None]
    if 0 < len(lacking) < len(sizes):
        raise ValueError(
            f"there is no size for {', '.join(lacking)}, but the other peers have one: state each "
            f"peer's, as --size {lacking[0]}=NUMBER does"
        )


def in_name_order(names: Any) -> list[str]:
    """Sort names with their numbers compared by value, so that peer-10 follows peer-9."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda m: m[0].zfill(20), name), name))


def read_config(path: Path) -> PeerConfig:
    """Read and validate a peer's config and private key."""
    table = read_toml(path, PEER_FORMAT)
    try:
        _check_keys(table, {"name": str, "key": str, "edges": list, "peers": dict}, _OPTIONAL, "")
        members = [_member(name, table["peers"][name]) for name in in_name_order(table["peers"])]
        names = [member.name for member in members]
        if len({member.certificate.fingerprint for member in members}) < len(members):
            raise ValueError("two peers have the same certificate")
        check_sizes({member.name: member.size for member in members})
        me = names.index(check_name(table["name"], names, "peer"))
        graph: Graph = nx.empty_graph(names)
        for edge in table["edges"]:
            if not isinstance(edge, list) or len(edge) != 2:
                raise ValueError(f"an edge is a pair of names, not {edge!r}")
            graph.add_edge(check_name(edge[0], names, "peer"), check_name(edge[1], names, "peer"))
            if not any(members[names.index(end)].address for end in edge):
                raise ValueError(f"{' and '.join(edge)} share an edge, but neither can be dialled")
        listen = ""
        if members[me].address:
            listen = check_address(table.get("listen", members[me].address), "listen")
        key = PrivateKey(path.parent / table["key"], members[me].certificate)
        if "fallback" in table:
            check_name(table["fallback"], ["relay"], "fallback")
        start = _start(table.get("start", {"round": 0}))
        nonce = str(table.get("network", ""))
        if not re.fullmatch("([0-9a-f]{32})?", nonce):
            raise ValueError("network is damaged: it must be the 32 digits from `peer init`")
        revision = read_count(table.get("revision", 0), "revision")
        # This raises an error if `tolerate` is too high for the weights.
        make_validators([member.weight for member in members], table.get("tolerate"))
        return PeerConfig(
            me=me,
            key=key,
            listen=listen,
            members=members,
            graph=numbered(graph)[0],
            tolerate=table.get("tolerate"),
            fallback="fallback" in table,
            start=start,
            nonce=nonce,
            revision=revision,
        )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


def make_validators(weights: list[float], tolerate: int | None) -> ValidatorSet:
    """Return the validator set, and check that the weights can support `tolerate`.

    The default is the most Byzantine peers without which the others can still finish a round.
    """
    n = len(weights)
    everyone = range(n)
    most = max(f for f in range((n + 1) // 2) if ValidatorSet(tuple(weights), f).outvote(everyone))
    if tolerate is None:
        return ValidatorSet(tuple(weights), min((n - 1) // 3, most), lenient=True)
    if read_count(tolerate, "tolerate") > most:
        raise ValueError(
            f"tolerate is {tolerate}, but these {n} peers can outvote at most {most}: the "
            f"{tolerate} heaviest peers must hold less than half of the total weight"
        )
    return ValidatorSet(tuple(weights), int(tolerate))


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
    inbound = table.get("inbound", True)
    prefix = f"peers.{check_peer_name(name)}."
    if not isinstance(inbound, bool):
        raise ValueError(f"{prefix}inbound must be true or false")
    needed = dict.fromkeys(["certificate", "address"] if inbound else ["certificate"], str)
    _check_keys(table, needed, ["weight", "size", "inbound", "address"], prefix)
    return Member(
        name,
        check_address(table["address"], name) if inbound else "",
        Certificate(table["certificate"].encode(), name),
        read_positive(table.get("weight", 1), f"the weight of {name}"),
        read_positive(table["size"], f"the size of {name}") if "size" in table else None,
    )


def _check_keys(table: Any, needed: Mapping[str, type], optional: list[str], prefix: str) -> None:
    for key in table:
        check_name(key, [*needed, *optional], "key")
    for key, kind in needed.items():
        if not isinstance(table.get(key), kind):
            raise ValueError(f"{prefix}{key} is missing, or is not a {kind.__name__}")
