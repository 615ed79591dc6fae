"""The commands `fl-geomedian peer run` and `fl-geomedian peer train`."""

import json
import logging
import os
import signal
import statistics
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.cli.console import (
    fail,
    notes,
    plain_errors,
    plain_warnings,
    printable,
)
from fl_geomedian.files import checkpoints
from fl_geomedian.files.overwriting import check_apart
from fl_geomedian.files.own_input import with_own_files
from fl_geomedian.files.stored import Checkpoint, Extras
from fl_geomedian.merge.majority import common_extras

if TYPE_CHECKING:
    from fl_geomedian.network.result import RoundResult
    from fl_geomedian.network.site import Site

_TIME = "%Y-%m-%d %H:%M:%S%z"

Config = Annotated[Path, typer.Argument(help="This peer's peer.toml, or the folder that holds it.")]
Output = Annotated[
    Path,
    typer.Option(
        help="Where to write the result: a folder, or a file whose suffix gives the format."
    ),
]
Key = Annotated[
    str | None,
    typer.Option(
        help="The key under which a torch checkpoint stores its state dict, such as 'model'."
    ),
]
Method = Annotated[
    str,
    typer.Option(
        help="pds exchanges vectors between neighbours. relay sends every update to every "
        "peer, and finishes even if Byzantine peers violate the protocol."
    ),
]
Timeout = Annotated[float, typer.Option(help="The seconds to wait for a silent neighbour.")]
Deadline = Annotated[
    float | None,
    typer.Option(
        help="The most seconds that a round may take. The default is ten timeouts. Late sites "
        "are waited for until half of it has passed."
    ),
]
Defence = Annotated[
    str | None,
    typer.Option(
        help="median, the default, is the geometric median. filter gives less weight to "
        "suspicious updates, and weights the others by the sizes from `peer init --size`."
    ),
]
Malicious = Annotated[
    int,
    typer.Option(
        help="The number of Byzantine peers that the defence should assume. This needs "
        "--method relay."
    ),
]
Filter = Annotated[
    bool, typer.Option("--spectral-filter", help="This is the same as --defence filter.")
]
Lora = Annotated[
    bool,
    typer.Option(
        "--lora", help="Aggregate LoRA adapters by their products. This needs --method relay."
    ),
]
Tol = Annotated[
    float,
    typer.Option(
        help="The error to reach, relative to the radius around the median that holds most updates."
    ),
]
Exchanges = Annotated[int | None, typer.Option(help="Stop pds after this many exchanges.")]
EdgeCap = Annotated[
    str | None,
    typer.Option(
        help="Limit one neighbour's influence in pds, in units of one peer's weight. auto "
        "chooses a limit that suits the graph."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print a JSON object for each round.")]


def config_file(config: Path) -> Path:
    """Return the path of `peer.toml`, given that path or the peer's folder."""
    return config / "peer.toml" if config.is_dir() else config


def run(
    config: Config,
    source: Annotated[
        Path, typer.Option("--input", help="The checkpoint file or folder to submit.")
    ],
    output: Output,
    key: Key = None,
    method: Method = "pds",
    timeout: Timeout = 60,
    deadline: Deadline = None,
    num_malicious_nodes: Malicious = 0,
    spectral_filter: Filter = False,
    tol: Tol = 1e-6,
    max_exchanges: Exchanges = None,
    edge_cap: EdgeCap = None,
    as_json: AsJson = False,
    defence: Defence = None,
    lora: Lora = False,
) -> None:
    """Aggregate a file with the other peers. A failed round writes nothing and exits with 1."""
    with plain_errors():
        from fl_geomedian.merge.checkpoints import masks_note
        from fl_geomedian.network import RoundFailed

        site = _site(
            config,
            method=method,
            timeout=timeout,
            deadline=deadline,
            defence=defence,
            num_malicious_nodes=num_malicious_nodes,
            spectral_filter=spectral_filter,
            tol=tol,
            max_exchanges=max_exchanges,
            edge_cap=edge_cap,
            lora=lora,
            lora_scale=_lora_scale(source, key) if lora else 1.0,
        )
        checkpoint, extras = _open(config, source, output, key)
        with checkpoints.blaming(source):
            model = {name: stored.raw() for name, stored in checkpoint.arrays.items()}
        try:
            with site, plain_warnings():
                result = site.aggregate(model)
                arrays = {
                    name: stored.holding(result.median[name])
                    for name, stored in checkpoint.arrays.items()
                }
                checkpoints.write_checkpoint(output, Checkpoint(arrays, extras))
        except RoundFailed as error:
            fail(str(error), status=1)
        masks = [name for name, values in result.median.items() if not all_finite(values)]
        if masks:
            notes()(masks_note(masks))
    _print(result, f"Round {result.round}", output, as_json)


def train(
    config: Config,
    command: Annotated[
        list[str],
        typer.Argument(
            help="The trainer's command, after --. It must read the file {model} and write the "
            "file {trained}. {round} is replaced by the round's number."
        ),
    ],
    source: Annotated[Path, typer.Option("--input", help="The file or folder of the first model.")],
    output: Output,
    rounds: Annotated[
        int, typer.Option(min=1, help="The number of the last round, counted over all restarts.")
    ],
    trainer_timeout: Annotated[
        float | None, typer.Option(help="Stop the trainer after this many seconds.")
    ] = None,
    key: Key = None,
    method: Method = "pds",
    timeout: Timeout = 60,
    deadline: Deadline = None,
    num_malicious_nodes: Malicious = 0,
    spectral_filter: Filter = False,
    tol: Tol = 1e-6,
    max_exchanges: Exchanges = None,
    edge_cap: EdgeCap = None,
    as_json: AsJson = False,
    defence: Defence = None,
    lora: Lora = False,
) -> None:
    """Train a model with the other peers, using any program. Run the command again to resume."""
    with plain_errors():
        from fl_geomedian.network import RoundFailed
        from fl_geomedian.network.activity import publishing_activity
        from fl_geomedian.network.trainer import TrainerCommand
        from fl_geomedian.network.training import Training

        trainer = TrainerCommand(command, trainer_timeout, to_stderr=as_json)
        site = _site(
            config,
            method=method,
            timeout=timeout,
            deadline=deadline,
            defence=defence,
            num_malicious_nodes=num_malicious_nodes,
            spectral_filter=spectral_filter,
            tol=tol,
            max_exchanges=max_exchanges,
            edge_cap=edge_cap,
            lora=lora,
            lora_scale=_lora_scale(source, key) if lora else 1.0,
        )
        checkpoint, extras = _open(config, source, output, key, own_files=True)
        training = Training(site, trainer, source, key, checkpoint, output, extras)
        if threading.current_thread() is threading.main_thread():
            # SIGTERM then acts like Ctrl-C, which ends the trainer too.
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with site, publishing_activity(config_file(config).parent) as publish:
                for result in training.run(rounds, partial(_report, publish)):
                    _print(result, _timed(f"Round {result.round} of {rounds}"), output, as_json)
        except RoundFailed as error:
            fail(
                f"{error}. To go on from round {site.open_round}, run this command again", status=1
            )


def _site(config: Path, *, edge_cap: str | None, **options: Any) -> "Site":
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt=_TIME)
    # gRPC reads these on import. By default it logs every refused handshake, and prepares for
    # forks, which a trainer in a new process does not need.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    from fl_geomedian.network.site import Site

    if edge_cap and edge_cap.replace(".", "", 1).isdecimal():
        return Site(config, edge_cap=float(edge_cap), **options)
    return Site(config, edge_cap=edge_cap, **options)


def _lora_scale(source: Path, key: str | None) -> float:
    """Return the middle one of the layers' scales in an adapter's config, or 1 if it has none."""
    from fl_geomedian.merge.adapter_files import layers_of

    checkpoint = checkpoints.open_checkpoint(source, key, warn=lambda _: None)
    with checkpoints.blaming(source):
        return statistics.median_low(scale for _, scale in layers_of(checkpoint).values())


def _open(
    config: Path, source: Path, output: Path, key: str | None, *, own_files: bool = False
) -> tuple[Checkpoint, Extras]:
    """Return the input, and the part of its metadata that the output's format can store."""
    note = notes()
    check_apart(output, [source, config_file(config)])
    checkpoint = checkpoints.open_checkpoint(source, key, warn=notes("Warning"))
    for text in checkpoint.notes:
        note(text)
    if own_files:
        checkpoint = with_own_files(checkpoint, source)
    extras = common_extras([checkpoint], output, note)
    checkpoints.check_output(output, Checkpoint(checkpoint.arrays, extras))
    return checkpoint, extras


def _timed(text: str) -> str:
    return f"{time.strftime(_TIME)} {printable(text)}"


def _report(publish: Callable[[str], None], text: str) -> None:
    line = _timed(text)
    typer.echo(line, err=True)
    publish(line)


def _print(result: "RoundResult", title: str, output: Path, as_json: bool) -> None:
    if as_json:
        facts = vars(result) | {"report": vars(result.report)}
        del facts["median"], facts["model"]
        print(json.dumps(facts), flush=True)
        return
    lines = [f"{title}: wrote {output} after sending {result.bytes_sent:,} bytes."]
    if result.missing:
        lines.append(f"Missing: {', '.join(result.missing)}")
    if not result.converged:
        lines.append("The peers did not come within --tol: this estimate may differ from theirs.")
    print(*lines, sep="\n", flush=True)
