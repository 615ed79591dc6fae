"""The `fl-geomedian peer` commands that set up and check a network."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.cli.console import notes, plain_errors, plain_warnings
from fl_geomedian.cli.peer_history import report, status, verify
from fl_geomedian.cli.peer_rounds import Key, config_file, run, train
from fl_geomedian.files import checkpoints
from fl_geomedian.files.graph_files import read_graph
from fl_geomedian.files.text import read_toml
from fl_geomedian.peers.graphs import TOPOLOGIES, make_graph

app = typer.Typer(no_args_is_help=True, help="Aggregate among peers, with no server.")
BasePort = Annotated[
    int, typer.Option(help="The first loopback port for the peers that have no --address.")
]
Addresses = Annotated[
    list[str] | None,
    typer.Option(help="The address of a peer, as NAME=HOST:PORT. Repeat it for each peer."),
]
Certificates = Annotated[
    Path | None,
    typer.Option(help="A folder of the NAME.crt files that the peers made with `peer keygen`."),
]
Tolerate = Annotated[
    int | None,
    typer.Option(
        help="The number of peers that may be Byzantine. Keep it below a third of the peers, so "
        "that rounds can finish without them."
    ),
]
Weights = Annotated[
    list[str] | None,
    typer.Option(
        help="A peer's vote in the median, as NAME=NUMBER. Repeat it for each peer. The default "
        "is 1. Uneven weights cost fault tolerance, so give the sizes of data sets with --size."
    ),
]
Sizes = Annotated[
    list[str] | None,
    typer.Option(
        help="The size of a peer's data set, as NAME=NUMBER. Repeat it for every peer. "
        "--defence filter weights its mean by size, while the votes stay as they are."
    ),
]
Fallback = Annotated[
    str | None,
    typer.Option(
        help="With 'relay', a round that pds cannot finish continues by relay, which shows every "
        "update to every peer."
    ),
]
NoInbound = Annotated[
    list[str] | None,
    typer.Option(
        help="The name of a peer that can open no port, and only makes outbound connections. "
        "Repeat it for each such peer."
    ),
]
OutputFolder = Annotated[
    Path, typer.Argument(help="The folder in which to create one subfolder for each peer.")
]


@app.command()
def init(
    folder: OutputFolder,
    peers: Annotated[
        int | None, typer.Option(help="The number of peers. A named topology requires it.")
    ] = None,
    topology: Annotated[
        str,
        typer.Option(
            help=f"The graph of links: one of {', '.join(TOPOLOGIES)}, or the path of an edge list "
            "or GraphML file."
        ),
    ] = "ring",
    degree: Annotated[
        int, typer.Option(help="The mean number of neighbours in a random topology.")
    ] = 4,
    seed: Annotated[int, typer.Option(help="The seed that generates a random topology.")] = 0,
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
    key: Key = None,
    size: Sizes = None,
) -> None:
    """Write a config, and by default a key, for each peer of a new network."""
    with plain_errors():
        from fl_geomedian.network import init_peers

        if topology not in TOPOLOGIES and (Path(topology).suffix or Path(topology).exists()):
            graph = read_graph(Path(topology), notes())
            if peers not in (None, len(graph)):
                raise ValueError(f"--peers is {peers}, but {topology} has {len(graph)} nodes")
        elif peers is None:
            raise ValueError("a named topology needs the number of peers: pass --peers")
        else:
            graph = make_graph(topology, peers, degree=degree, seed=seed)
        shared = _shared(base_port, address, certificates, tolerate, weight, size, fallback)
        shared["no_inbound"] = no_inbound or ()
        if key is not None and not first_model:
            raise ValueError("--key names a part of the checkpoint that --first-model gives")
        if first_model:
            arrays = checkpoints.open_checkpoint(first_model, key, warn=notes("Warning")).arrays
            with checkpoints.blaming(first_model):
                model = {name: stored.raw() for name, stored in arrays.items()}
            shared["first_model"] = model
        with plain_warnings():
            print(*init_peers(folder, graph, **shared), sep="\n")


@app.command()
def change(
    config: Annotated[
        Path, typer.Argument(help="The peer.toml of a peer that has decided the last round.")
    ],
    folder: OutputFolder,
    topology: Annotated[
        Path | None,
        typer.Option(help="An edge list or GraphML file that gives the new members and links."),
    ] = None,
    base_port: BasePort = 9300,
    address: Addresses = None,
    certificates: Certificates = None,
    tolerate: Tolerate = None,
    weight: Weights = None,
    fallback: Fallback = None,
    no_inbound: NoInbound = None,
    size: Sizes = None,
) -> None:
    """Write new configs that keep the keys, the model and the round count. Stop all peers first."""
    with plain_errors():
        from fl_geomedian.network.config import PEER_FORMAT, read_config
        from fl_geomedian.network.setup import change_peers

        graph = read_graph(topology, notes()) if topology else None
        shared = _shared(base_port, address, certificates, tolerate, weight, size, fallback)
        shared["no_inbound"] = no_inbound or ()
        with plain_warnings():
            paths = change_peers(config_file(config), folder, graph, **shared)
            print(*paths, sep="\n")
        old = read_config(config_file(config))
        new = read_toml(paths[0], PEER_FORMAT)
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
    config: Annotated[Path, typer.Argument(help="The path of this peer's peer.toml.")],
    timeout: Annotated[
        float, typer.Option(help="The number of seconds to wait for the other peers.")
    ] = 30,
) -> None:
    """Test the connections to the other peers, which must be running or checking too.

    The exit status is 1 if anything is wrong.
    """
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    with plain_errors():
        from fl_geomedian.network.config import read_config
        from fl_geomedian.network.driver import Driver
        from fl_geomedian.network.resilience import fault_tolerance
        from fl_geomedian.network.survey import FINE, survey

        peer_config = read_config(config_file(config))
        # Creating a driver reads the ledger, and so reports a corrupt one.
        Driver(peer_config, 1, "", config_file(config).parent)
        states = survey(peer_config, read_positive(timeout, "--timeout"))
        validators = peer_config.validators
    for name, state in states.items():
        print(f"{name}: {state}")
    stated = ""
    if validators.lenient:
        stated = " by default, so a bare majority can decide uncertified rounds"
    print(f"tolerate is {validators.tolerate}{stated}.")
    print(f"A result needs {validators.quorum()} of {validators.n} peers.")
    most, flaws = fault_tolerance(
        peer_config.graph, validators, [member.name for member in peer_config.members]
    )
    print(f"Rounds finish with up to {most} faulty, whichever they are.")
    for flaw in flaws:
        print(f"{flaw[0].upper()}{flaw[1:]}.")
    if not peer_config.nonce:
        print(
            "peer.toml has no network id, so a malicious peer could replay an earlier run: "
            "run `peer change`."
        )
    if set(states.values()) - {FINE}:
        raise typer.Exit(1)


def _shared(
    base_port: int,
    addresses: list[str] | None,
    certificates: Path | None,
    tolerate: int | None,
    weights: list[str] | None,
    sizes: list[str] | None,
    fallback: str | None,
) -> dict[str, Any]:
    """Convert the options that `init` and `change` share to keyword arguments."""
    address_of = dict(entry.partition("=")[::2] for entry in addresses or [])
    given = {"base_port": base_port, "addresses": address_of, "certificates": certificates}
    numbers = {"weights": _by_name(weights, "--weight"), "sizes": _by_name(sizes, "--size")}
    return given | numbers | {"tolerate": tolerate, "fallback": fallback}


def _by_name(entries: list[str] | None, option: str) -> dict[str, float]:
    pairs = (entry.partition("=") for entry in entries or [])
    try:
        return {name: float(number) for name, _, number in pairs}
    except ValueError:
        raise ValueError(f"{option} takes NAME=NUMBER") from None


@app.command()
def keygen(
    folder: Annotated[
        Path, typer.Argument(help="The folder to write to. Its name is the peer's name.")
    ],
) -> None:
    """Create one peer's private key, and a certificate to send to the other peers."""
    with plain_errors():
        from fl_geomedian.network.setup import create_peer_identity

        print(create_peer_identity(folder))


app.command()(run)
app.command()(train)
app.command()(status)
app.command()(report)
app.command()(verify)
