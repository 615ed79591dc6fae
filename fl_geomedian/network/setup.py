"""Write the configs and identities of a new network."""

from collections.abc import Mapping
from pathlib import Path

import networkx as nx
import tomli_w

from fl_geomedian.checks.names import check_name
from fl_geomedian.files.atomic import write_text
from fl_geomedian.files.text import read_text
from fl_geomedian.network.config import PEER_FORMAT, check_address, check_peer_name, in_name_order
from fl_geomedian.network.identity import Certificate, create_identity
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
) -> list[Path]:
    """Write `folder/NAME/peer.toml` for each node of `graph`, and return those paths.

    Node k is called peer-k, and any other node by its label. Peers missing from `addresses` get
    loopback ports from `base_port` up. Each peer gets a new key, unless `certificates` is a folder
    that holds a NAME.crt from every peer.
    """
    labels = {n: f"peer-{n}" if str(n).isdecimal() else str(n) for n in numbered(graph)[1]}
    names = in_name_order({check_peer_name(label) for label in labels.values()})
    if len({name.casefold() for name in names}) < len(labels):
        raise ValueError("two peers have the same name, or names that differ only in case")
    given = {check_name(name, names, "peer"): at for name, at in (addresses or {}).items()}
    places = {
        name: check_address(given.get(name, f"127.0.0.1:{base_port + k}"), name)
        for k, name in enumerate(names)
    }
    paths = [Path(folder, name, "peer.toml") for name in names]
    for path in paths + [path.with_name(KEY_FILE) for path in paths if certificates is None]:
        if path.exists():
            raise FileExistsError(f"{path} exists: choose another folder, or remove it first")
    peers = {}
    for name, path in zip(names, paths, strict=True):
        source = Path(certificates, f"{name}.crt") if certificates else None
        pem = read_text(source or create_peer_identity(path.parent)).encode()
        peers[name] = {"address": places[name], "certificate": Certificate(pem, name).pem.decode()}
    edges = [in_name_order(edge) for edge in nx.Graph(nx.relabel_nodes(graph, labels)).edges()]
    for name, path in zip(names, paths, strict=True):
        table = {"format": PEER_FORMAT, "name": name, "key": KEY_FILE, "edges": edges}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, tomli_w.dumps({**table, "peers": peers}, multiline_strings=True))
    return paths
