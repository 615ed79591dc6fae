"""The `fl-geomedian run` command."""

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
    config: Annotated[
        Path | None, typer.Argument(help="A TOML file whose keys are the names of these options.")
    ] = None,
    dataset: Annotated[
        str | None, _option("The data set. The default is digits. `fl-geomedian list` shows all.")
    ] = None,
    data_dir: Annotated[str | None, _option("The folder that holds the data set's files.")] = None,
    model: Annotated[str | None, _option("The model to train. The default is mlp.")] = None,
    clients: Annotated[int | None, _option("The number of clients. The default is 20.")] = None,
    byzantine: Annotated[
        int | None, _option("The number of Byzantine clients. The default is a fifth of all.")
    ] = None,
    hostile_share: Annotated[
        float | None, _option("The fraction of Byzantine clients, in place of --byzantine.")
    ] = None,
    split: Annotated[
        str | None, _option("How the data is split: dirichlet (default), iid or by-label.")
    ] = None,
    alpha: Annotated[
        float | None, _option("The Dirichlet parameter. Lower is more non-IID. The default is 0.5.")
    ] = None,
    attack: Annotated[
        str | None, _option("The Byzantine clients' attack. The default is none.")
    ] = None,
    strength: Annotated[
        float | None, _option("The attack's strength. Each attack has its own default.")
    ] = None,
    aggregator: Annotated[
        str | None,
        _option("The defence. The default is geomedian. We recommend filter-reported."),
    ] = None,
    topology: Annotated[
        str | None, _option(f"The graph of peers: {', '.join(TOPOLOGIES)}. The default is ring.")
    ] = None,
    rounds: Annotated[int | None, _option("The number of rounds. The default is 60.")] = None,
    local_steps: Annotated[
        int | None, _option("Each client's SGD steps in a round. The default is 5.")
    ] = None,
    batch_size: Annotated[
        int | None, _option("The clients' batch size. The default is 32.")
    ] = None,
    learning_rate: Annotated[
        float | None, _option("The clients' learning rate. The default is 0.1.")
    ] = None,
    momentum: Annotated[float | None, _option("The clients' momentum. The default is 0.")] = None,
    participation: Annotated[
        float | None, _option("The fraction of clients sampled in a round. The default is 1.")
    ] = None,
    seed: Annotated[int | None, _option("The random seed. The default is 0.")] = None,
    device: Annotated[
        str | None, _option("The torch device for training. The default is cpu.")
    ] = None,
    engine: Annotated[
        str | None, _option("Where clients run: local (default), or flower for Flower's runtime.")
    ] = None,
    local_epochs: Annotated[
        int | None, _option("Each client's epochs in a round, in place of --local-steps.")
    ] = None,
    weight_decay: Annotated[float | None, _option("The weight decay. The default is 0.")] = None,
    schedule: Annotated[
        str | None, _option("The learning-rate schedule: constant (default), cosine or step.")
    ] = None,
    augment: Annotated[
        str | None, _option("The data augmentation: none (default), flip, crop or flip+crop.")
    ] = None,
    weighting: Annotated[
        str | None, _option("The clients' weights: equal (default), or size for their data's size.")
    ] = None,
    train_step: Annotated[str | None, _option("Your own loss function, as MODULE:NAME.")] = None,
    validation: Annotated[
        float | None, _option("The fraction of the training data to hold out. The default is 0.")
    ] = None,
    unusual: Annotated[
        str | None,
        _option("How some honest clients' data differs: none (default), class or scanner."),
    ] = None,
    unusual_clients: Annotated[
        int | None, _option("The number of clients with unusual data. The default is 1.")
    ] = None,
    most_steps: Annotated[
        int | None, _option("If set, the clients' steps range from --local-steps to this number.")
    ] = None,
    attack_from: Annotated[
        int | None, _option("The round in which the attack begins. The default is 1.")
    ] = None,
    sizes: Annotated[
        str | None, _option("Each client's number of examples, such as 3000:150:150.")
    ] = None,
    byzantine_sites: Annotated[
        str | None, _option("Which clients are Byzantine: first (default), largest or smallest.")
    ] = None,
    optimiser: Annotated[
        str | None, _option("The clients' optimiser: sgd (default) or adam.")
    ] = None,
    evaluate_every: Annotated[
        int | None, _option("The number of rounds between tests of the model. The default is 1.")
    ] = None,
    tensorboard: Annotated[Path | None, _option("A folder for TensorBoard logs.")] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the result as one JSON object.")
    ] = False,
) -> None:
    """Train one model under one attack. Flags override the config file."""
    with plain_errors():
        from fl_geomedian.experiments.config import CONFIG_FORMAT, make_config, overlaid

        not_config_keys = "config", "as_json", "tensorboard"
        flags = {k: v for k, v in context.params.items() if k not in not_config_keys}
        table = read_toml(config, CONFIG_FORMAT) if config else {}
        chosen = make_config(overlaid(table, {k: v for k, v in flags.items() if v is not None}))
        from fl_geomedian.experiments.engines.run import run as train
        from fl_geomedian.experiments.report.fairness import NO_ATTACKERS, lacks_attackers
        from fl_geomedian.experiments.tasks.data import load_task

        with progress() as bars:
            bar = bars.add_task(f"{chosen.aggregator}, {chosen.attack}", total=chosen.rounds)
            result = train(chosen, lambda done: bars.update(bar, completed=done), tensorboard)
    if as_json:
        print(json.dumps({"accuracy": result.accuracy, **result.to_json()}))
    else:
        if chosen.attack not in ("none", "absent"):
            print(f"{chosen.byzantine} of {chosen.clients} clients attacked with {chosen.attack}.")
        rounds = max(result.evaluated_rounds, default=0)
        if load_task(chosen.dataset, chosen.data_dir).regression and result.losses:
            print(f"Mean squared test error after {rounds} rounds: {result.losses[-1]:.4g}")
        else:
            print(f"Test accuracy after {rounds} rounds: {result.accuracy:.1%}")
        if result.unusual_accuracy is not None:
            print(f"On the unusual clients' data: {result.unusual_accuracy:.1%}")
        if result.worst_client is not None:
            print(f"For the worst-served client: {result.worst_client:.1%}")
        if result.trigger_success is not None:
            print(f"The backdoor's trigger works on {result.trigger_success:.1%} of the test set.")
    if lacks_attackers(result):
        notes("Warning")(NO_ATTACKERS)
    if result.status == "ok" and result.note:
        notes("Warning")(result.note)
    if result.status != "ok":
        fail(f"{chosen.aggregator} {result.status}: {result.note}", status=1)
