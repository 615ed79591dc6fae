"""Write the configs and keys of a new network, or of one whose members change."""

import itertools
import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import tomli_w

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.names import check_name
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import read_text
from fl_geomedian.network import notices
from fl_geomedian.network.config import (
    FORMAT_WITHOUT_SIZES,
    PEER_FORMAT,
    Member,
    check_address,
    check_peer_name,
    check_sizes,
    in_name_order,
    make_validators,
    read_config,
)
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.messages import MEDIAN, digest_of
from fl_geomedian.network.resilience import fault_tolerance
from fl_geomedian.network.transport.identity import Certificate, create_identity
from fl_geomedian.network.update import Update
from fl_geomedian.peers.graphs import Graph, numbered

KEY_FILE = "key.pem"


@dataclass(frozen=True)
class _Members:
    """The caller's options for the members, and in `known` the members of the old network."""

    base_port: int
    addresses: Mapping[str, str]
    certificates: Path | str | None
    weights: Mapping[str, float]
    sizes: Mapping[str, float]
    no_inbound: Collection[str]
    known: Mapping[str, Member] = field(default_factory=dict)


def create_peer_identity(folder: Path) -> Path:
    """Write a new private key and its certificate into `folder`, and return the latter's path.

    The certificate is called NAME.crt, where NAME is the name of the folder.
    """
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
    sizes: Mapping[str, float] | None = None,
) -> list[Path]:
    """Write `folder/NAME/peer.toml` for each peer of a new network.

    Parameters
    ----------
    folder : Path or str
        The folder in which to create one subfolder for each peer.
    graph : networkx.Graph
        The links among the peers. Node k is called peer-k, and any other node is named by its
        label.
    base_port : int
        The first loopback port for the peers that are not in `addresses`.
    addresses : mapping, optional
        The HOST:PORT at which each peer can be reached, by name.
    certificates : Path or str, optional
        A folder that holds a NAME.crt from every peer. By default, each peer gets a new key.
    tolerate : int, optional
        The number of peers that may be Byzantine. By default it is below a third of the peers, and
        a bare majority may then decide uncertified rounds of `aggregate`.
    weights : mapping, optional
        Each peer's weight in the median, by name. The default is 1.
    fallback : str, optional
        With "relay", the relay finishes any round that "pds" cannot.
    no_inbound : collection of str
        The peers that open no port, and only make outbound connections.
    first_model : optional
        The model that training starts from, which is pinned by its digest. `join` returns it,
        provided that at least one peer passes exactly this model.
    sizes : mapping, optional
        The size of every peer's data set, by name. `defence="filter"` weights its mean by them.
        Unlike `weights` they are not votes, so a large peer costs no fault tolerance.

    Returns
    -------
    list of Path
        The path of each peer's `peer.toml`, in the order of the names.

    Examples
    --------
    Write the configs of four peers on this machine, of which one may be Byzantine::

        from fl_geomedian.peers import make_graph

        configs = init_peers("net", make_graph("ring", 4), tolerate=1)
    """
    shared: dict[str, Any] = {"tolerate": tolerate, "fallback": fallback}
    if first_model is not None:
        update = Update(first_model)
        blob = update.pack()
        if not update.with_schema(update.schema_from(blob)).is_valid(blob):
            raise ValueError("the first model holds NaN or infinity")
        shared["start"] = {
            "round": 1,
            "model": digest_of_blob(blob),
            "layout": digest_of(update.layout),
        }
    members = _Members(
        base_port, addresses or {}, certificates, weights or {}, sizes or {}, no_inbound
    )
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
    sizes: Mapping[str, float] | None = None,
) -> list[Path]:
    """Write the configs of a network that resumes from the last round of the peer at `config`.

    `graph` gives the new members and links, or None keeps the old ones. Remaining members keep
    every setting that is not given, and keep their certificates unless `certificates` holds new
    ones. If they have sizes, a new member needs one too. The other arguments and the result are
    those of `init_peers`.
    """
    old = read_config(config)
    ledger = Driver(old, 1, "", config.parent).ledger
    start: dict[str, Any] = {"round": ledger.round}
    last = ledger.last
    if last and last.kind != MEDIAN:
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
    members = _Members(
        base_port, addresses or {}, certificates, weights or {}, sizes or {}, no_inbound, known
    )
    return _write(folder, graph, members, shared)


def _write(folder: Path, graph: Graph, members: _Members, shared: dict[str, Any]) -> list[Path]:
    """Validate the whole network, and only then write its files."""
    labels = {n: f"peer-{n}" if str(n).isdecimal() else str(n) for n in numbered(graph)[1]}
    names = in_name_order({check_peer_name(label) for label in labels.values()})
    if len({name.casefold() for name in names}) < len(labels):
        raise ValueError("two peers have the same name, or names that differ only in case")
    addresses = _addresses(names, members)
    weights = _weights(names, members)
    sizes = _sizes(names, members)
    named = _usable(nx.Graph(nx.relabel_nodes(graph, labels)), addresses)
    validators = make_validators(list(weights.values()), shared["tolerate"])
    if shared["fallback"] is not None:
        check_name(shared["fallback"], ["relay"], "fallback")
    certificates = _certificates(names, members)
    paths = {k: folder / k / "peer.toml" for k in names}
    keys = [paths[name].with_name(KEY_FILE) for name in names if name not in certificates]
    for path in [*paths.values(), *keys]:
        if path.exists():
            raise FileExistsError(f"{path} exists: choose another folder, or remove it first")
    by_number = nx.relabel_nodes(named, {name: k for k, name in enumerate(names)})
    if not validators.lenient:
        _, flaws = fault_tolerance(by_number, validators, names)
        for flaw in flaws:
            notices.FRAGILE_NETWORK.warn(UserWarning, 2, tolerate=validators.tolerate, flaw=flaw)
    peers: dict[str, dict[str, Any]] = {}
    for name, path in paths.items():
        if name not in certificates:
            certificates[name] = Certificate(create_peer_identity(path.parent).read_bytes(), name)
        peers[name] = {"address": addresses[name]} if addresses[name] else {"inbound": False}
        peers[name]["certificate"] = certificates[name].pem.decode()
        if set(weights.values()) != {1.0}:
            peers[name]["weight"] = weights[name]
        if sizes:
            peers[name]["size"] = sizes[name]
    version = PEER_FORMAT if sizes else FORMAT_WITHOUT_SIZES
    stated: dict[str, Any] = {"network": secrets.token_hex(16)}
    stated |= {key: value for key, value in shared.items() if value is not None}
    stated |= {"edges": [in_name_order(edge) for edge in named.edges()], "peers": peers}
    for name, path in paths.items():
        table = {"format": version, "name": name, "key": KEY_FILE, **stated}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, tomli_w.dumps(table, multiline_strings=True))
    return list(paths.values())


def _addresses(names: list[str], members: _Members) -> dict[str, str]:
    """Return each peer's address by name. It is empty for one that accepts no connections."""
    addresses = {name: members.known[name].address for name in names if name in members.known}
    for name, address in members.addresses.items():
        addresses[check_name(name, names, "peer")] = check_address(address, name)
        if address.startswith(("0.0.0.0:", "[::]:")):
            raise ValueError(
                f"no one can dial {name} at {address}: give the address that other peers reach"
            )
    outbound_only = (
        [members.no_inbound] if isinstance(members.no_inbound, str) else members.no_inbound
    )
    addresses |= {check_name(name, names, "peer"): "" for name in outbound_only}
    for k, name in enumerate(names):
        if name not in addresses:
            # A new member moves past the ports that are taken, which it cannot be expected to know.
            taken = set(map(_endpoint, addresses.values())) if members.known else set()
            ports = (f"127.0.0.1:{port}" for port in itertools.count(members.base_port + k))
            addresses[name] = check_address(next(one for one in ports if one not in taken), name)
    owners: dict[str, str] = {}
    for name, address in addresses.items():
        if not address:
            continue
        other = owners.setdefault(_endpoint(address), name)
        if other != name:
            raise ValueError(
                f"{other} and {name} have the same address, {address}: give each its own"
            )
    local = [name for address, name in owners.items() if address.startswith(("127.", "[::1]"))]
    if 0 < len(local) < len(owners):
        notices.LOOPBACK_ADDRESS.warn(UserWarning, 3, peers=", ".join(local))
    return addresses


def _endpoint(address: str) -> str:
    """Return one spelling for all the spellings of an address."""
    host, _, port = address.lower().rpartition(":")
    host = host.rstrip(".")
    return f"{'127.0.0.1' if host == 'localhost' else host}:{port.lstrip('0')}"


def _weights(names: list[str], members: _Members) -> dict[str, float]:
    weights = {name: members.known[name].weight if name in members.known else 1.0 for name in names}
    for name, weight in members.weights.items():
        weights[check_name(name, names, "peer")] = read_positive(weight, f"the weight of {name}")
    newcomers = [k for k in names if k not in members.known and k not in members.weights]
    if members.known and newcomers and set(weights.values()) != {1.0}:
        notices.DEFAULT_WEIGHT.warn(
            UserWarning, 3, peers=", ".join(newcomers), largest=max(weights.values())
        )
    return weights


def _sizes(names: list[str], members: _Members) -> dict[str, float]:
    """Return every peer's size, or nothing if the network has no sizes."""
    sizes = {name: members.known[name].size if name in members.known else None for name in names}
    for name, size in members.sizes.items():
        sizes[check_name(name, names, "peer")] = read_positive(size, f"the size of {name}")
    check_sizes(sizes)
    return {name: size for name, size in sizes.items() if size}


def _usable(graph: Graph, addresses: Mapping[str, str]) -> Graph:
    """Remove the edges on which neither end accepts connections, and return the graph."""
    unusable = [in_name_order(edge) for edge in graph.edges() if not any(map(addresses.get, edge))]
    graph.remove_edges_from((one, other) for one, other in unusable)
    if unusable:
        edges = "; ".join(f"{one} and {other}" for one, other in unusable)
        text = f"peers that take no inbound connections cannot be linked to each other: {edges}"
        if not nx.is_connected(graph):
            raise ValueError(f"{text}. Link each of them to a peer that can be dialled")
        notices.UNUSABLE_EDGES.warn(UserWarning, 3, problem=text)
    return graph


def _certificates(names: list[str], members: _Members) -> dict[str, Certificate]:
    """Return the certificates of all peers except those that will get a new key here."""
    certificates = {
        name: members.known[name].certificate for name in names if name in members.known
    }
    if members.certificates:
        files = {name: Path(members.certificates, f"{name}.crt") for name in names}
        if not any(map(Path.exists, files.values())):
            raise ValueError(f"{members.certificates} holds no certificate such as {names[0]}.crt")
        for name, path in files.items():
            if path.exists() or name not in certificates:
                certificates[name] = Certificate(read_text(path, errors="replace").encode(), name)
    owners: dict[str, str] = {}
    for name, certificate in certificates.items():
        fault = certificate.fault_of_date(name)
        if fault:
            raise ValueError(fault)
        other = owners.setdefault(certificate.fingerprint, name)
        if other != name:
            raise ValueError(
                f"{other} and {name} have the same certificate: each needs its own key"
            )
    return certificates
