"""`fl-geomedian peer run` and `peer train`."""

import json
import logging
import os
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fl_geomedian.cli.console import (
    fail,
    notes,
    plain_errors,
    plain_warnings,
    printable,
)
from fl_geomedian.files import checkpoints
from fl_geomedian.files.overwriting import check_apart
from fl_geomedian.files.stored import Checkpoint
from fl_geomedian.merge.majority import common_extras

if TYPE_CHECKING:
    from fl_geomedian.network.peer import Site
    from fl_geomedian.network.result import RoundResult

Config = Annotated[Path, typer.Argument(help="This peer's peer.toml.")]
Output = Annotated[Path, typer.Option(help="A folder, or a file whose ending gives the format.")]
Key = Annotated[str | None, typer.Option(help="The state dict's entry in a torch file.")]
Method = Annotated[str, typer.Option(help="pds, or relay to finish despite liars.")]
Timeout = Annotated[float, typer.Option(help="Seconds to wait for a silent neighbour.")]
Deadline = Annotated[
    float | None,
    typer.Option(help="Seconds for a round: ten timeouts. Late sites get half of it."),
]
Hostile = Annotated[int, typer.Option(help="For relay: clip and mix against so many.")]
Filter = Annotated[bool, typer.Option("--spectral-filter", help="For relay: use the filter.")]
Tol = Annotated[float, typer.Option(help="The error to reach, in spreads.")]
Exchanges = Annotated[int | None, typer.Option(help="For pds: stop after so many.")]
EdgeCap = Annotated[str | None, typer.Option(help="For pds: auto, or votes.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print a JSON object for each round.")]


def config_file(config: Path) -> Path:
    """A peer's folder stands for its `peer.toml`."""
    return config / "peer.toml" if config.is_dir() else config


def run(
    config: Config,
    source: Annotated[Path, typer.Option("--input", help="A checkpoint: a file or a folder.")],
    output: Output,
    key: Key = None,
    method: Method = "pds",
    timeout: Timeout = 60,
    deadline: Deadline = None,
    num_malicious_nodes: Hostile = 0,
    spectral_filter: Filter = False,
    tol: Tol = 1e-6,
    max_exchanges: Exchanges = None,
    edge_cap: EdgeCap = None,
    as_json: AsJson = False,
) -> None:
    """Aggregate a file with the other peers. A failed round writes nothing and exits with 1."""
    with plain_errors():
        from fl_geomedian.merge.checkpoints import masks_note
        from fl_geomedian.network import RoundFailed
        from fl_geomedian.network.masks import aggregate_with_masks

        options = method, timeout, deadline, num_malicious_nodes, spectral_filter, tol
        site = _site(config, *options, max_exchanges, edge_cap)
        own, like = _open(config, source, output, key)
        with checkpoints.blaming(source):
            model = {name: stored.raw() for name, stored in own.arrays.items()}
        try:
            with site, plain_warnings():
                result, masks = aggregate_with_masks(site, model)
                arrays = {
                    name: one.holding(result.median[name]) for name, one in own.arrays.items()
                }
                checkpoints.write_checkpoint(output, Checkpoint(arrays, like.extras))
        except RoundFailed as error:
            fail(str(error), status=1)
        if masks:
            notes()(masks_note(masks))
    _print(result, f"Round {result.round}", output, as_json)


def train(
    config: Config,
    command: Annotated[
        list[str],
        typer.Argument(
            help="After --: the trainer. It reads {model}, writes {trained}, and may use {round}."
        ),
    ],
    source: Annotated[Path, typer.Option("--input", help="The first model: a file or a folder.")],
    output: Output,
    rounds: Annotated[int, typer.Option(min=1, help="The network's last round.")],
    trainer_timeout: Annotated[
        float | None, typer.Option(help="Seconds after which the trainer is stopped.")
    ] = None,
    key: Key = None,
    method: Method = "pds",
    timeout: Timeout = 60,
    deadline: Deadline = None,
    num_malicious_nodes: Hostile = 0,
    spectral_filter: Filter = False,
    tol: Tol = 1e-6,
    max_exchanges: Exchanges = None,
    edge_cap: EdgeCap = None,
    as_json: AsJson = False,
) -> None:
    """Train with the other peers, by any program. Run it again to resume."""
    with plain_errors():
        from fl_geomedian.network import RoundFailed
        from fl_geomedian.network.trainer import TrainerCommand
        from fl_geomedian.network.training import Training

        trainer = TrainerCommand(command, trainer_timeout, to_stderr=as_json)
        options = method, timeout, deadline, num_malicious_nodes, spectral_filter, tol
        site = _site(config, *options, max_exchanges, edge_cap)
        own, like = _open(config, source, output, key)
        training = Training(site, trainer, source, key, own, output, like.extras, _say)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # to end the trainer too
        try:
            with site:
                for result in training.run(rounds):
                    _print(result, f"Round {result.round} of {rounds}", output, as_json)
        except RoundFailed as error:
            fail(
                f"{error}. To go on from round {site.open_round}, run this command again", status=1
            )


def _site(
    config: Path,
    method: str,
    timeout: float,
    deadline: float | None,
    hostile: int,
    spectral_filter: bool,
    tol: float,
    max_exchanges: int | None,
    edge_cap: str | None,
) -> "Site":
    logging.basicConfig(format="%(message)s")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # or it logs every refused handshake
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # a trainer is started, never forked
    from fl_geomedian.network.peer import Site

    cap = float(edge_cap) if edge_cap and edge_cap.replace(".", "", 1).isdecimal() else edge_cap
    terms = {"method": method, "tol": tol, "max_exchanges": max_exchanges, "edge_cap": cap}
    defence = {"num_malicious_nodes": hostile, "spectral_filter": spectral_filter}
    return Site(config, timeout=timeout, deadline=deadline, **terms, **defence)


def _open(
    config: Path, source: Path, output: Path, key: str | None
) -> tuple[Checkpoint, Checkpoint]:
    """The input, and the same with the extras that the output has room for."""
    note = notes()
    check_apart(output, [source, config_file(config)])
    own = checkpoints.open_checkpoint(source, key, warn=notes("Warning"))
    for text in own.notes:
        note(text)
    like = Checkpoint(own.arrays, common_extras([own], output, note))
    checkpoints.check_output(output, like)
    return own, like


def _say(text: str) -> None:
    typer.echo(printable(text), err=True)


def _print(result: "RoundResult", title: str, output: Path, as_json: bool) -> None:
    if as_json:
        facts: dict[str, Any] = {
            k: v for k, v in vars(result).items() if k not in ("median", "model")
        }
        print(json.dumps(facts), flush=True)
        return
    lines = [f"{title}: wrote {output} after sending {result.bytes_sent:,} bytes."]
    if result.missing:
        lines.append(f"Missing: {', '.join(result.missing)}")
    if not result.converged:
        lines.append("The peers did not come within --tol: this estimate may differ from theirs.")
    print(*lines, sep="\n", flush=True)
