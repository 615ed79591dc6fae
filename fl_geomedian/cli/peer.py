"""`fl-geomedian peer`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.cli.console import notes, plain_errors, plain_warnings
from fl_geomedian.cli.peer_rounds import config_file, run, train
from fl_geomedian.files import checkpoints
from fl_geomedian.files.graph_files import read_graph
from fl_geomedian.files.text import read_toml
from fl_geomedian.peers.graphs import TOPOLOGIES, make_graph

app = typer.Typer(no_args_is_help=True, help="Aggregate among peers, with no server.")
BasePort = Annotated[int, typer.Option(help="The first peer's port on loopback.")]
Addresses = Annotated[list[str] | None, typer.Option(help="NAME=HOST:PORT, repeated.")]
Certificates = Annotated[
    Path | None, typer.Option(help="A folder of NAME.crt files from `peer keygen`.")
]
Tolerate = Annotated[int | None, typer.Option(help="How many peers may be faulty. Under a third.")]
Weights = Annotated[list[str] | None, typer.Option(help="NAME=SIZE of its data, repeated.")]
Fallback = Annotated[
    str | None, typer.Option(help="relay: finish what pds cannot, and show all updates to all.")
]
NoInbound = Annotated[
    list[str] | None, typer.Option(help="A peer that can open no port, and only dials. Repeatable.")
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
    no_inbound: NoInbound = None,
    first_model: Annotated[
        Path | None,
        typer.Option(help="Pin this checkpoint as the model that training starts from."),
    ] = None,
) -> None:
    """Write a config and an identity for each peer."""
    with plain_errors():
        from fl_geomedian.network import init_peers
        from fl_geomedian.network.masks import Masked

        if topology not in TOPOLOGIES and (Path(topology).suffix or Path(topology).exists()):
            graph = read_graph(Path(topology), notes())
            if peers not in (None, len(graph)):
                raise ValueError(f"--peers is {peers}, but {topology} has {len(graph)} nodes")
        elif peers is None:
            raise ValueError("say how many peers there are with --peers")
        else:
            graph = make_graph(topology, peers, degree=degree, seed=seed)
        shared = _shared(base_port, address, certificates, tolerate, weight, fallback)
        shared["no_inbound"] = no_inbound or ()
        if first_model:
            arrays = checkpoints.open_checkpoint(first_model, warn=notes("Warning")).arrays
            with checkpoints.blaming(first_model):
                model = {name: stored.raw() for name, stored in arrays.items()}
            shared["first_model"] = Masked.like(model).point(model)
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
    no_inbound: NoInbound = None,
) -> None:
    """Write new configs that keep the keys, the model and the round count. Stop all peers first."""
    with plain_errors():
        from fl_geomedian.network.config import PEER_FORMAT, read_config
        from fl_geomedian.network.setup import change_peers

        graph = read_graph(topology, notes()) if topology else None
        shared = _shared(base_port, address, certificates, tolerate, weight, fallback)
        shared["no_inbound"] = no_inbound or ()
        with plain_warnings():
            print(*(paths := change_peers(config_file(config), folder, graph, **shared)), sep="\n")
        old, new = read_config(config_file(config)), read_toml(paths[0], PEER_FORMAT)
        for member in (member for member in old.members if member.name in new["peers"]):
            if new["peers"][member.name]["certificate"].encode() != member.certificate.pem:
                notes()(
                    f"{member.name} has a new certificate, and must put its new key.pem beside its "
                    "peer.toml. The old key is refused by each peer that has its new peer.toml."
                )
        start = new["start"]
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
        from fl_geomedian.network.driver import Driver
        from fl_geomedian.network.resilience import bearable
        from fl_geomedian.network.survey import FINE, survey

        own = read_config(config_file(config))
        Driver(own, 1, "", config_file(config).parent)  # it reads the ledger, which may be damaged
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


app.command()(run)
app.command()(train)
