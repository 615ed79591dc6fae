"""`fl-geomedian run`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from fl_geomedian.cli.console import plain_errors, progress
from fl_geomedian.updates.files import read_toml


def _option(text: str) -> Any:
    return typer.Option(help=text, show_default=False)


def run(
    context: typer.Context,
    config: Annotated[Path | None, typer.Argument(help="TOML with the same keys.")] = None,
    dataset: Annotated[str | None, _option("digits (default).")] = None,
    model: Annotated[str | None, _option("mlp (default).")] = None,
    clients: Annotated[int | None, _option("Default 20.")] = None,
    byzantine: Annotated[int | None, _option("How many are hostile. Default 4.")] = None,
    alpha: Annotated[float | None, _option("Of the Dirichlet split. Default 0.5.")] = None,
    attack: Annotated[str | None, _option("none (default), sign-flip, label-flip, ...")] = None,
    aggregator: Annotated[str | None, _option("geomedian (default), fedavg, ...")] = None,
    topology: Annotated[str | None, _option("Of peer-geomedian: ring (default), ...")] = None,
    rounds: Annotated[int | None, _option("Default 60.")] = None,
    local_steps: Annotated[int | None, _option("SGD steps a round. Default 5.")] = None,
    batch_size: Annotated[int | None, _option("Default 32.")] = None,
    learning_rate: Annotated[float | None, _option("Default 0.1.")] = None,
    seed: Annotated[int | None, _option("Default 0.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Train one model under one attack. Flags override the config file."""
    with plain_errors():
        from fl_geomedian.experiments.config import CONFIG_FORMAT, make_config

        flags = {k: v for k, v in context.params.items() if k not in ("config", "as_json")}
        table = read_toml(config, CONFIG_FORMAT) if config else {}
        chosen = make_config(table | {k: v for k, v in flags.items() if v is not None})
        from fl_geomedian.experiments.run import run as train

        with progress() as bars:
            bar = bars.add_task(f"{chosen.aggregator}, {chosen.attack}", total=chosen.rounds)
            result = train(chosen, lambda done: bars.update(bar, completed=done))
    if as_json:
        print(json.dumps({"accuracy": result.accuracy, **asdict(result)}))
    else:
        print(f"Test accuracy after {chosen.rounds} rounds: {result.accuracy:.1%}")
