"""`fl-geomedian run`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from fl_geomedian.cli.console import fail, notes, plain_errors, progress
from fl_geomedian.files.text import read_toml
from fl_geomedian.peers.graphs import TOPOLOGIES


def _option(text: str) -> Any:
    return typer.Option(help=text, show_default=False)


def run(
    context: typer.Context,
    config: Annotated[Path | None, typer.Argument(help="TOML with the same keys.")] = None,
    dataset: Annotated[
        str | None,
        _option("Default digits. `fl-geomedian list` shows the choices."),
    ] = None,
    data_dir: Annotated[str | None, _option("The folder of its files.")] = None,
    model: Annotated[str | None, _option("Default mlp.")] = None,
    clients: Annotated[int | None, _option("Default 20.")] = None,
    byzantine: Annotated[int | None, _option("How many are hostile. Default: a fifth.")] = None,
    hostile_share: Annotated[float | None, _option("The same, as a share.")] = None,
    split: Annotated[str | None, _option("dirichlet (default), iid, by-label.")] = None,
    alpha: Annotated[float | None, _option("Of the Dirichlet split. Default 0.5.")] = None,
    attack: Annotated[str | None, _option("Default none.")] = None,
    strength: Annotated[float | None, _option("In place of the attack's own.")] = None,
    aggregator: Annotated[
        str | None, _option("Default geomedian. Recommended: validated+geomedian.")
    ] = None,
    topology: Annotated[str | None, _option(f"Default ring. {', '.join(TOPOLOGIES)}.")] = None,
    rounds: Annotated[int | None, _option("Default 60.")] = None,
    local_steps: Annotated[int | None, _option("SGD steps a round. Default 5.")] = None,
    batch_size: Annotated[int | None, _option("Default 32.")] = None,
    learning_rate: Annotated[float | None, _option("Default 0.1.")] = None,
    momentum: Annotated[float | None, _option("On the clients. Default 0.")] = None,
    participation: Annotated[float | None, _option("The share in a round. Default 1.")] = None,
    seed: Annotated[int | None, _option("Default 0.")] = None,
    device: Annotated[str | None, _option("For training. Default cpu.")] = None,
    engine: Annotated[str | None, _option("local (default), or flower for its runtime.")] = None,
    local_epochs: Annotated[int | None, _option("In place of --local-steps.")] = None,
    weight_decay: Annotated[float | None, _option("Default 0.")] = None,
    schedule: Annotated[
        str | None, _option("Of the rate: constant (default), cosine, step.")
    ] = None,
    augment: Annotated[str | None, _option("none (default), flip, crop, flip+crop.")] = None,
    weighting: Annotated[str | None, _option("equal (default), or size of the data.")] = None,
    train_step: Annotated[str | None, _option("MODULE:NAME of your own loss.")] = None,
    validation: Annotated[float | None, _option("The share of training data held out.")] = None,
    unusual: Annotated[
        str | None, _option("How some honest clients differ: none (default), class, scanner.")
    ] = None,
    unusual_clients: Annotated[int | None, _option("How many do. Default 1.")] = None,
    most_steps: Annotated[
        int | None, _option("Clients take from --local-steps up to this many.")
    ] = None,
    attack_from: Annotated[int | None, _option("The attack's first round. Default 1.")] = None,
    tensorboard: Annotated[Path | None, _option("A folder for its logs.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Train one model under one attack. Flags override the config file."""
    with plain_errors():
        from fl_geomedian.experiments.config import CONFIG_FORMAT, make_config, overlaid

        own = "config", "as_json", "tensorboard"
        flags = {k: v for k, v in context.params.items() if k not in own}
        table = read_toml(config, CONFIG_FORMAT) if config else {}
        chosen = make_config(overlaid(table, {k: v for k, v in flags.items() if v is not None}))
        from fl_geomedian.experiments.engines.run import run as train
        from fl_geomedian.experiments.report.fairness import NO_ATTACKERS, lacks_attackers

        with progress() as bars:
            bar = bars.add_task(f"{chosen.aggregator}, {chosen.attack}", total=chosen.rounds)
            result = train(chosen, lambda done: bars.update(bar, completed=done), tensorboard)
    if as_json:
        print(json.dumps({"accuracy": result.accuracy, **result.to_json()}))
    else:
        if chosen.attack not in ("none", "absent"):
            print(f"{chosen.byzantine} of {chosen.clients} clients attacked with {chosen.attack}.")
        print(f"Test accuracy after {len(result.curve) - 1} rounds: {result.accuracy:.1%}")
        if result.unusual_accuracy is not None:
            print(f"On the unusual clients' data: {result.unusual_accuracy:.1%}")
        print(f"For the worst-served client: {result.worst_client or 0:.1%}")
        if result.trigger_success is not None:
            print(f"The backdoor's trigger works on {result.trigger_success:.1%} of the test set.")
    if lacks_attackers(result):
        notes("Warning")(NO_ATTACKERS)
    if result.status == "ok" and result.note:
        notes("Warning")(result.note)
    if result.status != "ok":
        fail(f"{chosen.aggregator} {result.status}: {result.note}", status=1)
