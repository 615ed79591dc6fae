"""`fl-geomedian peer`."""

import json
import logging
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.arrays import widen
from fl_geomedian.cli.console import fail, notes, plain_errors, plain_warnings
from fl_geomedian.cli.median import masks_note
from fl_geomedian.files import checkpoints
from fl_geomedian.files.graph_files import read_graph
from fl_geomedian.files.majority import common_extras
from fl_geomedian.files.overwriting import check_apart
from fl_geomedian.files.stored import Checkpoint
from fl_geomedian.files.text import read_toml
from fl_geomedian.peers.graphs import TOPOLOGIES, make_graph

app = typer.Typer(no_args_is_help=True, help="Aggregate among peers, with no server.")
BasePort = Annotated[int, typer.Option(help="The first peer's port on loopback.")]
Addresses = Annotated[list[str] | None, typer.Option(help="NAME=HOST:PORT, repeated.")]
Certificates = Annotated[
    Path | None, typer.Option(help="A folder of NAME.crt from `peer keygen`: make no keys.")
]
Tolerate = Annotated[int | None, typer.Option(help="How many peers may be faulty. Under a third.")]
Weights = Annotated[list[str] | None, typer.Option(help="NAME=SIZE of its data, repeated.")]
Fallback = Annotated[
    str | None, typer.Option(help="relay: finish what pds cannot, and show all updates to all.")
]


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Gets a folder for each peer.")],
    peers: Annotated[int | None, typer.Option(help="How many, for a named topology.")] = None,
    topology: Annotated[
        str, typer.Option(help=f"{', '.join(TOPOLOGIES)}; or an edge list or GraphML file.")
    ] = "ring",
    degree: Annotated[int, typer.Option(help="Of the random topologies.")] = 4,
    seed: Annotated[int, typer.Option(help="Of the random topologies.")] = 0,
    base_port: BasePort = 9300,
    address: Addresses = None,
    certificates: Certificates = None,
    tolerate: Tolerate = None,
    weight: Weights = None,
    fallback: Fallback = None,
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
        shared = _shared(base_port, address, certificates, tolerate, weight, fallback)
        with plain_warnings():
            print(*init_peers(folder, graph, **shared), sep="\n")


@app.command()
def change(
    config: Annotated[
        Path, typer.Argument(help="The peer.toml of a peer that has the last round.")
    ],
    folder: Annotated[Path, typer.Argument(help="Gets a folder for each peer.")],
    topology: Annotated[
        Path | None, typer.Option(help="An edge list or GraphML file of the new members.")
    ] = None,
    base_port: BasePort = 9300,
    address: Addresses = None,
    certificates: Certificates = None,
    tolerate: Tolerate = None,
    weight: Weights = None,
    fallback: Fallback = None,
) -> None:
    """Write new configs that keep the keys, the model and the round count. Stop all peers first."""
    with plain_errors():
        from fl_geomedian.network.config import PEER_FORMAT
        from fl_geomedian.network.setup import change_peers

        graph = read_graph(topology, notes()) if topology else None
        shared = _shared(base_port, address, certificates, tolerate, weight, fallback)
        with plain_warnings():
            print(*(paths := change_peers(_file(config), folder, graph, **shared)), sep="\n")
        start = read_toml(paths[0], PEER_FORMAT)["start"]
        model = f"the model {start['model']}" if "model" in start else "no model"
        notes()(f"The new network begins with round {start['round']}, and {model}.")


@app.command()
def check(
    config: Annotated[Path, typer.Argument(help="This peer's peer.toml.")],
    timeout: Annotated[float, typer.Option(help="Seconds to wait for the others.")] = 30,
) -> None:
    """Try the set-up while the others run or check too. Exits with 1 if anything is wrong."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    with plain_errors():
        from fl_geomedian.network.config import read_config
        from fl_geomedian.network.resilience import bearable
        from fl_geomedian.network.survey import FINE, survey

        own = read_config(_file(config))
        found, validators = survey(own, read_positive(timeout, "--timeout")), own.validators
    for name, state in found.items():
        print(f"{name}: {state}")
    stated = " by default, so a bare majority can decide uncertified rounds" * validators.lenient
    print(f"tolerate is {validators.tolerate}{stated}.")
    print(f"A result needs {validators.quorum()} of {validators.n} peers.")
    most, flaws = bearable(own.graph, validators, [member.name for member in own.members])
    print(f"Rounds finish with up to {most} faulty, whichever they are.")
    for flaw in flaws:
        print(f"{flaw[0].upper()}{flaw[1:]}.")
    if not own.nonce:
        print(
            "peer.toml has no network id, so a liar could replay an earlier run: run `peer change`."
        )
    if set(found.values()) - {FINE}:
        raise typer.Exit(1)


def _file(config: Path) -> Path:
    return config / "peer.toml" if config.is_dir() else config


def _shared(
    base_port: int,
    addresses: list[str] | None,
    certificates: Path | None,
    tolerate: int | None,
    weights: list[str] | None,
    fallback: str | None,
) -> dict[str, Any]:
    try:
        sizes = {name: float(size) for name, _, size in (w.partition("=") for w in weights or [])}
    except ValueError:
        raise ValueError("--weight takes NAME=NUMBER") from None
    places = dict(entry.partition("=")[::2] for entry in addresses or [])
    given = {"base_port": base_port, "addresses": places, "certificates": certificates}
    return given | {"tolerate": tolerate, "weights": sizes, "fallback": fallback}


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
    method: Annotated[str, typer.Option(help="pds, or relay to finish despite liars.")] = "pds",
    timeout: Annotated[float, typer.Option(help="Seconds to wait for a silent neighbour.")] = 60,
    deadline: Annotated[float | None, typer.Option(help="Seconds in all. Ten timeouts.")] = None,
    num_malicious_nodes: Annotated[int, typer.Option(help="For relay: clip and mix.")] = 0,
    spectral_filter: Annotated[bool, typer.Option("--spectral-filter", help="Or filter.")] = False,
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
        from fl_geomedian.network.masks import aggregate_with_masks

        cap = float(edge_cap) if edge_cap and edge_cap.replace(".", "", 1).isdecimal() else edge_cap
        peer = Peer(
            config,
            method=method,
            timeout=timeout,
            tol=tol,
            max_exchanges=max_exchanges,
            edge_cap=cap,
            deadline=deadline,
            num_malicious_nodes=num_malicious_nodes,
            spectral_filter=spectral_filter,
        )
        config, note = _file(config), notes()
        check_apart(output, [source, config])
        own = checkpoints.open_checkpoint(source, key, warn=notes("Warning"))
        for text in own.notes:
            note(text)
        extras = common_extras([own], output, note)
        checkpoints.check_output(output, Checkpoint(own.arrays, extras))
        with checkpoints.blaming(source):
            model = {name: widen(stored.raw()) for name, stored in own.arrays.items()}
        try:
            with peer, plain_warnings():
                result, masks = aggregate_with_masks(peer, model)
        except RoundFailed as error:
            fail(str(error), status=1)
        if masks:
            note(masks_note(masks))
        arrays = {name: like.holding(result.median[name]) for name, like in own.arrays.items()}
        checkpoints.write_checkpoint(output, Checkpoint(arrays, extras))
    if as_json:
        print(
            json.dumps(
                {
                    name: value
                    for name, value in vars(result).items()
                    if name not in ("median", "model")
                }
            )
        )
        return
    print(f"Round {result.round}: wrote {output} after sending {result.bytes_sent:,} bytes.")
    if result.missing:
        print(f"Missing: {', '.join(result.missing)}")
    if not result.converged:
        print("The peers did not come within --tol: this estimate may differ from theirs.")
