"""`fl-geomedian peer`."""

import json
import logging
import os
import warnings
from pathlib import Path
from typing import Annotated

import typer

from fl_geomedian.checks.arrays import widen
from fl_geomedian.cli.console import fail, notes, plain_errors
from fl_geomedian.cli.median import masks_note
from fl_geomedian.files import checkpoints
from fl_geomedian.files.graph_files import read_graph
from fl_geomedian.files.majority import common_extras
from fl_geomedian.files.overwriting import check_apart
from fl_geomedian.files.stored import Checkpoint
from fl_geomedian.peers.graphs import TOPOLOGIES, make_graph

app = typer.Typer(no_args_is_help=True, help="Aggregate among peers, with no server.")


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Gets a folder for each peer.")],
    peers: Annotated[int | None, typer.Option(help="How many, for a named topology.")] = None,
    topology: Annotated[
        str, typer.Option(help=f"{', '.join(TOPOLOGIES)}; or an edge list or GraphML file.")
    ] = "ring",
    degree: Annotated[int, typer.Option(help="Of the random topologies.")] = 4,
    seed: Annotated[int, typer.Option(help="Of the random topologies.")] = 0,
    base_port: Annotated[int, typer.Option(help="The first peer's port on loopback.")] = 9300,
    address: Annotated[list[str] | None, typer.Option(help="NAME=HOST:PORT, repeated.")] = None,
    certificates: Annotated[
        Path | None, typer.Option(help="A folder of NAME.crt from `peer keygen`: make no keys.")
    ] = None,
) -> None:
    """Write a config and an identity for each peer."""
    with plain_errors():
        from fl_geomedian.network import init_peers

        if topology not in TOPOLOGIES and (Path(topology).suffix or Path(topology).exists()):
            graph = read_graph(Path(topology), notes())
            if peers not in (None, len(graph)):
                raise ValueError(f"--peers is {peers}, but {topology} has {len(graph)} nodes")
        elif peers is None:
            raise ValueError("say how many peers there are with --peers")
        else:
            graph = make_graph(topology, peers, degree=degree, seed=seed)
        addresses = dict(entry.partition("=")[::2] for entry in address or [])
        for path in init_peers(
            folder, graph, base_port=base_port, addresses=addresses, certificates=certificates
        ):
            print(path)


@app.command()
def keygen(folder: Annotated[Path, typer.Argument(help="Named after the peer.")]) -> None:
    """Make one peer's own key, and a certificate to hand out. FOLDER's name is the peer's."""
    with plain_errors():
        from fl_geomedian.network.setup import create_peer_identity

        print(create_peer_identity(folder))


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="This peer's peer.toml.")],
    source: Annotated[Path, typer.Option("--input", help="A checkpoint: a file or a folder.")],
    output: Annotated[
        Path, typer.Option(help="A folder, or a file whose ending gives the format.")
    ],
    key: Annotated[str | None, typer.Option(help="Of the state dict within a torch file.")] = None,
    method: Annotated[str, typer.Option(help="pds, or relay if peers may lie.")] = "pds",
    timeout: Annotated[float, typer.Option(help="Seconds to wait for a silent neighbour.")] = 60,
    tol: Annotated[float, typer.Option(help="The error to reach, in spreads.")] = 1e-6,
    max_exchanges: Annotated[int | None, typer.Option(help="For pds.")] = None,
    edge_cap: Annotated[str | None, typer.Option(help="For pds: auto, or votes.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Aggregate a file with the other peers. A failed round writes nothing and exits with 1."""
    logging.basicConfig(format="%(message)s")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # or it logs every refused handshake
    with plain_errors():
        from fl_geomedian.network import Peer, RoundFailed
        from fl_geomedian.network.config import read_config
        from fl_geomedian.network.masks import aggregate_with_masks

        cap = float(edge_cap) if edge_cap and edge_cap.replace(".", "", 1).isdecimal() else edge_cap
        peer = Peer(
            config,
            method=method,
            timeout=timeout,
            tol=tol,
            max_exchanges=max_exchanges,
            edge_cap=cap,
        )
        config = config / "peer.toml" if config.is_dir() else config
        members, note = len(read_config(config).members), notes()
        check_apart(output, [source, config])
        own = checkpoints.open_checkpoint(source, key, warn=notes("Warning"))
        for text in own.notes:
            note(text)
        extras = common_extras([own], output, note)
        checkpoints.check_output(output, Checkpoint(own.arrays, extras))
        with checkpoints.blaming(source):
            model = {name: widen(stored.raw()) for name, stored in own.arrays.items()}
        try:
            with peer, warnings.catch_warnings(action="ignore"):  # the report says as much
                result, masks = aggregate_with_masks(peer, model, members=members, method=method)
        except RoundFailed as error:
            fail(str(error), status=1)
        if masks:
            note(masks_note(masks))
        arrays = {name: like.holding(result.median[name]) for name, like in own.arrays.items()}
        checkpoints.write_checkpoint(output, Checkpoint(arrays, extras))
    if as_json:
        print(json.dumps({name: value for name, value in vars(result).items() if name != "median"}))
        return
    print(f"Round {result.round}: wrote {output} after sending {result.bytes_sent:,} bytes.")
    if result.missing:
        print(f"Missing: {', '.join(result.missing)}")
    if not result.converged:
        print("The peers did not come within --tol: this estimate may differ from theirs.")
