"""Write the configs and identities of a new network, or of one whose members change."""

import itertools
import secrets
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import tomli_w

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.names import check_name
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import read_text
from fl_geomedian.network.config import (
    PEER_FORMAT,
    Member,
    check_address,
    check_peer_name,
    in_name_order,
    make_validators,
    read_config,
)
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.messages import MEDIAN, digest_of
from fl_geomedian.network.resilience import bearable
from fl_geomedian.network.transport.identity import Certificate, create_identity
from fl_geomedian.network.update import Update
from fl_geomedian.peers.graphs import Graph, numbered

KEY_FILE = "key.pem"


@dataclass(frozen=True)
class _Members:
    """What is given for the members, and what is known of those that stay."""

    base_port: int
    addresses: Mapping[str, str]
    certificates: Path | str | None
    weights: Mapping[str, float]
    no_inbound: Collection[str]
    known: Mapping[str, Member] = field(default_factory=dict)


def create_peer_identity(folder: Path) -> Path:
    """Write a key into `folder`, and beside it NAME.crt, named after the folder, to hand out."""
    public = folder / f"{check_peer_name(folder.resolve().name)}.crt"
    folder.mkdir(parents=True, exist_ok=True)
    write_text(public, create_identity(folder / KEY_FILE).pem.decode())
    return public


def init_peers(
    folder: Path | str,
    graph: Graph,
    *,
    base_port: int = 9300,
    addresses: Mapping[str, str] | None = None,
    certificates: Path | str | None = None,
    tolerate: int | None = None,
    weights: Mapping[str, float] | None = None,
    fallback: str | None = None,
    no_inbound: Collection[str] = (),
    first_model: Any = None,
) -> list[Path]:
    """Write `folder/NAME/peer.toml` for each node of `graph`, and return those paths.

    Node k is called peer-k, and any other node by its label. Peers missing from `addresses` get
    loopback ports from `base_port` up. Each peer gets a new key, unless `certificates` is a folder
    that holds a NAME.crt from every peer. `tolerate` is how many peers may be faulty, `weights` are
    by name and 1 by default, and `fallback="relay"` lets the relay finish what "pds" cannot.
    The peers in `no_inbound` listen on nothing, and only dial out. `first_model` is pinned by its
    digest: `join` then returns it, as long as one peer passes that very model.
    """
    shared: dict[str, Any] = {"tolerate": tolerate, "fallback": fallback}
    if first_model is not None:
        blob = (update := Update(first_model)).pack()
        if not all(map(all_finite, update.arrays(blob))):
            raise ValueError("the first model holds NaN or infinity")
        shared["start"] = {
            "round": 1,
            "model": digest_of_blob(blob),
            "layout": digest_of(update.layout),
        }
    members = _Members(base_port, addresses or {}, certificates, weights or {}, no_inbound)
    return _write(Path(folder), graph, members, shared)


def change_peers(
    config: Path,
    folder: Path,
    graph: "Graph | None",
    *,
    base_port: int = 9300,
    addresses: Mapping[str, str] | None = None,
    certificates: Path | None = None,
    tolerate: int | None = None,
    weights: Mapping[str, float] | None = None,
    fallback: str | None = None,
    no_inbound: Collection[str] = (),
) -> list[Path]:
    """Write the configs of a network that goes on from the last round of the peer with `config`.

    `graph` names the new members. Those that stay keep what is not given, and their certificates
    unless `certificates` holds new ones.
    """
    old = read_config(config)
    ledger = Driver(old, 1, "", config.parent).ledger
    start: dict[str, Any] = {"round": ledger.round}
    if (last := ledger.last) and last.kind != MEDIAN:
        start |= {"model": last.result, "layout": last.layout}
    if graph is None:
        graph = nx.relabel_nodes(old.graph, {k: m.name for k, m in enumerate(old.members)})
    shared = {
        "tolerate": old.tolerate if tolerate is None else tolerate,
        "fallback": fallback or ("relay" if old.fallback else None),
        "revision": old.revision + 1,
        "start": start,
    }
    known = {member.name: member for member in old.members}
    members = _Members(base_port, addresses or {}, certificates, weights or {}, no_inbound, known)
    return _write(folder, graph, members, shared)


def _write(folder: Path, graph: Graph, members: _Members, shared: dict[str, Any]) -> list[Path]:
    """Nothing is written until all has been checked."""
    labels = {n: f"peer-{n}" if str(n).isdecimal() else str(n) for n in numbered(graph)[1]}
    names = in_name_order({check_peer_name(label) for label in labels.values()})
    if len({name.casefold() for name in names}) < len(labels):
        raise ValueError("two peers have the same name, or names that differ only in case")
    places, sizes = _addresses(names, members), _weights(names, members)
    named = _usable(nx.Graph(nx.relabel_nodes(graph, labels)), places)
    validators = make_validators(list(sizes.values()), shared["tolerate"])
    if shared["fallback"] is not None:
        check_name(shared["fallback"], ["relay"], "fallback")
    certificates = _certificates(names, members)
    paths = {k: folder / k / "peer.toml" for k in names}
    keys = [paths[name].with_name(KEY_FILE) for name in names if name not in certificates]
    for path in [*paths.values(), *keys]:
        if path.exists():
            raise FileExistsError(f"{path} exists: choose another folder, or remove it first")
    by_number = nx.relabel_nodes(named, {name: k for k, name in enumerate(names)})
    for flaw in [] if validators.lenient else bearable(by_number, validators, names)[1]:
        warnings.warn(f"tolerate is {validators.tolerate}, but {flaw}", stacklevel=3)
    peers: dict[str, dict[str, Any]] = {}
    for name, path in paths.items():
        if name not in certificates:
            certificates[name] = Certificate(create_peer_identity(path.parent).read_bytes(), name)
        peers[name] = {"address": places[name]} if places[name] else {"inbound": False}
        peers[name] |= {"certificate": certificates[name].pem.decode()}
        peers[name] |= {"weight": sizes[name]} if set(sizes.values()) != {1.0} else {}
    stated = {"network": secrets.token_hex(16)} | {k: v for k, v in shared.items() if v is not None}
    stated |= {"edges": [in_name_order(edge) for edge in named.edges()], "peers": peers}
    for name, path in paths.items():
        table = {"format": PEER_FORMAT, "name": name, "key": KEY_FILE, **stated}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, tomli_w.dumps(table, multiline_strings=True))
    return list(paths.values())


def _addresses(names: list[str], members: _Members) -> dict[str, str]:
    """By name. A peer that takes no inbound connections has none."""
    places = {name: members.known[name].address for name in names if name in members.known}
    for name, at in members.addresses.items():
        places[check_name(name, names, "peer")] = check_address(at, name)
        if at.startswith(("0.0.0.0:", "[::]:")):
            raise ValueError(f"no one can dial {name} at {at}: give the address that others reach")
    closed = [members.no_inbound] if isinstance(members.no_inbound, str) else members.no_inbound
    places |= {check_name(name, names, "peer"): "" for name in closed}
    for k, name in enumerate(names):
        free = (f"127.0.0.1:{port}" for port in itertools.count(members.base_port + k))
        if name not in places:
            places[name] = check_address(next(at for at in free if at not in places.values()), name)
    owners: dict[str, str] = {}
    for name, at in places.items():
        if at and (other := owners.setdefault(at.lower(), name)) != name:
            raise ValueError(f"{other} and {name} have the same address, {at}: give each its own")
    local = [name for at, name in owners.items() if at.startswith(("127.", "localhost:", "[::1]"))]
    if 0 < len(local) < len(owners):
        text = f"other machines cannot reach {', '.join(local)} on loopback: give each an address"
        warnings.warn(text, stacklevel=4)
    return places


def _weights(names: list[str], members: _Members) -> dict[str, float]:
    sizes = {name: members.known[name].weight if name in members.known else 1.0 for name in names}
    for name, weight in members.weights.items():
        sizes[check_name(name, names, "peer")] = read_positive(weight, f"the weight of {name}")
    return sizes


def _usable(graph: Graph, places: Mapping[str, str]) -> Graph:
    """Without the edges of which neither end can be dialled."""
    closed = [in_name_order(edge) for edge in graph.edges() if not any(map(places.get, edge))]
    graph.remove_edges_from((one, other) for one, other in closed)
    if closed:
        edges = "; ".join(f"{one} and {other}" for one, other in closed)
        text = f"peers that take no inbound connections cannot be linked to each other: {edges}"
        if not nx.is_connected(graph):
            raise ValueError(f"{text}. Link each of them to a peer that can be dialled")
        warnings.warn(f"{text}. Those edges are left out", stacklevel=4)
    return graph


def _certificates(names: list[str], members: _Members) -> dict[str, Certificate]:
    """Of all peers but those that are to get a new key here."""
    found = {name: members.known[name].certificate for name in names if name in members.known}
    if members.certificates:
        files = {name: Path(members.certificates, f"{name}.crt") for name in names}
        if not any(map(Path.exists, files.values())):
            raise ValueError(f"{members.certificates} holds no certificate such as {names[0]}.crt")
        for name, path in files.items():
            if path.exists() or name not in found:
                found[name] = Certificate(read_text(path, errors="replace").encode(), name)
    owners: dict[str, str] = {}
    for name, certificate in found.items():
        if fault := certificate.fault_of_date(name):
            raise ValueError(fault)
        if (other := owners.setdefault(certificate.fingerprint, name)) != name:
            raise ValueError(
                f"{other} and {name} have the same certificate: each needs its own key"
            )
    return found
