"""Write the configs and identities of a new network, or of one whose members change."""

import itertools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import networkx as nx
import tomli_w

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.names import check_name
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import read_text
from fl_geomedian.network.config import (
    PEER_FORMAT,
    Member,
    check_address,
    check_peer_name,
    in_name_order,
    make_council,
    read_config,
)
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.protocol.council import Council
from fl_geomedian.network.protocol.messages import MEDIAN
from fl_geomedian.network.survey import bearable
from fl_geomedian.network.transport.identity import Certificate, create_identity
from fl_geomedian.peers.graphs import Graph, numbered

KEY_FILE = "key.pem"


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
) -> list[Path]:
    """Write `folder/NAME/peer.toml` for each node of `graph`, and return those paths.

    Node k is called peer-k, and any other node by its label. Peers missing from `addresses` get
    loopback ports from `base_port` up. Each peer gets a new key, unless `certificates` is a folder
    that holds a NAME.crt from every peer. `tolerate` is how many peers may be faulty, `weights` are
    by name and 1 by default, and `fallback="relay"` lets the relay finish what "pds" cannot.
    """
    shared = {"tolerate": tolerate, "fallback": fallback}
    return _write(Path(folder), graph, {}, base_port, addresses, certificates, weights, shared)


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
) -> list[Path]:
    """Write the configs of a network that goes on from the last round of the peer with `config`.

    Members keep their certificates, and what else is not given. `graph` names the new members.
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
        "start": start,
    }
    known = {member.name: member for member in old.members}
    return _write(folder, graph, known, base_port, addresses, certificates, weights, shared)


def _write(
    folder: Path,
    graph: Graph,
    known: Mapping[str, Member],
    base_port: int,
    addresses: Mapping[str, str] | None,
    certificates: Path | str | None,
    weights: Mapping[str, float] | None,
    shared: dict[str, Any],
) -> list[Path]:
    labels = {n: f"peer-{n}" if str(n).isdecimal() else str(n) for n in numbered(graph)[1]}
    names = in_name_order({check_peer_name(label) for label in labels.values()})
    if len({name.casefold() for name in names}) < len(labels):
        raise ValueError("two peers have the same name, or names that differ only in case")
    places = {name: known[name].address for name in names if name in known}
    places |= {check_name(name, names, "peer"): at for name, at in (addresses or {}).items()}
    for k, name in enumerate(names):
        free = (f"127.0.0.1:{port}" for port in itertools.count(base_port + k))
        places.setdefault(name, next(at for at in free if not known or at not in places.values()))
        check_address(places[name], name)
    sizes = {name: known[name].weight if name in known else 1.0 for name in names}
    for name, weight in (weights or {}).items():
        sizes[check_name(name, names, "peer")] = read_positive(weight, f"the weight of {name}")
    council = make_council(list(sizes.values()), shared["tolerate"])
    if shared["fallback"] is not None:
        check_name(shared["fallback"], ["relay"], "fallback")
    paths = {name: folder / name / "peer.toml" for name in names}
    keys = [
        paths[name].with_name(KEY_FILE) for name in names if not certificates and name not in known
    ]
    for path in [*paths.values(), *keys]:
        if path.exists():
            raise FileExistsError(f"{path} exists: choose another folder, or remove it first")
    peers: dict[str, dict[str, Any]] = {}
    for name, path in paths.items():
        if name in known:
            certificate = known[name].certificate
        else:
            source = (
                Path(certificates, f"{name}.crt")
                if certificates
                else create_peer_identity(path.parent)
            )
            certificate = Certificate(read_text(source).encode(), name)
        peers[name] = {"address": places[name], "certificate": certificate.pem.decode()}
        peers[name] |= {"weight": sizes[name]} if set(sizes.values()) != {1.0} else {}
    named: Graph = nx.Graph(nx.relabel_nodes(graph, labels))
    _warn_of_flaws(named, council, places)
    edges = [in_name_order(edge) for edge in named.edges()]
    stated = {key: value for key, value in shared.items() if value is not None}
    for name, path in paths.items():
        table = {"format": PEER_FORMAT, "name": name, "key": KEY_FILE, **stated, "edges": edges}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, tomli_w.dumps({**table, "peers": peers}, multiline_strings=True))
    return list(paths.values())


def _warn_of_flaws(graph: Graph, council: Council, places: Mapping[str, str]) -> None:
    local = [name for name, at in places.items() if at.startswith(("127.", "localhost:", "[::1]"))]
    if 0 < len(local) < len(places):
        text = f"other machines cannot reach {', '.join(local)} on loopback: give each an address"
        warnings.warn(text, stacklevel=4)
    if not council.lenient and (cut := bearable(graph, council)[1]):
        text = f"tolerate is {council.tolerate}, but the loss of {', '.join(cut)} parts the graph"
        warnings.warn(f"{text}, which can stop every round: add links", stacklevel=4)
