"""`fl-geomedian median`."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Column, Table

from fl_geomedian import MedianResult
from fl_geomedian.aggregate.api import find_median
from fl_geomedian.checks.names import check_name, matching
from fl_geomedian.cli.console import console, notes, plain_errors, printable
from fl_geomedian.defences.settings import Settings
from fl_geomedian.files import checkpoints
from fl_geomedian.files.jobs import Run, in_turn
from fl_geomedian.files.overwriting import check_apart
from fl_geomedian.files.stored import Arrays, Checkpoint, Stored
from fl_geomedian.files.table import read_table, write_table
from fl_geomedian.merge.majority import open_alike
from fl_geomedian.merge.workers import on_ray, on_threads
from fl_geomedian.model.points import read_points
from fl_geomedian.model.weights import read_weights

_TABLES = (".csv", ".tsv", ".txt")


def median(
    files: Annotated[list[Path], typer.Argument(help="A checkpoint for each client, or one CSV.")],
    output: Annotated[
        Path | None, typer.Option(help="A folder, or a file whose ending gives the format.")
    ] = None,
    num_malicious_nodes: Annotated[int, typer.Option(help="Turns on clipping and mixing.")] = 0,
    spectral_filter: Annotated[
        bool,
        typer.Option("--spectral-filter", help="The mean of the clients that pass some tests."),
    ] = False,
    origin: Annotated[
        Path | None,
        typer.Option(
            help="The model that the clients started from. Clipping and the filter measure "
            "steps from it."
        ),
    ] = None,
    per_layer: Annotated[bool, typer.Option("--per-layer", help="A median for each key.")] = False,
    exclude: Annotated[
        list[str] | None,
        typer.Option(help="A key or pattern to keep out of the distance. Repeatable."),
    ] = None,
    lora: Annotated[
        bool, typer.Option("--lora", help="Merge the products of LoRA adapters, of any ranks.")
    ] = False,
    lora_rank: Annotated[
        int | None, typer.Option(help="The merged adapter's rank. By default the commonest.")
    ] = None,
    ray_address: Annotated[
        str | None,
        typer.Option(help="HOST:PORT of a Ray cluster whose nodes all see the files, to merge on."),
    ] = None,
    key: Annotated[str | None, typer.Option(help="Of the state dict within a torch file.")] = None,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Leave out a minority of unreadable or odd files.")
    ] = False,
    decimal: Annotated[str | None, typer.Option(help="A CSV file's mark: '.' or ','.")] = None,
    header: Annotated[
        bool | None, typer.Option(help="Whether a CSV's first row of numbers is a header.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="A CSV file's code page.")] = None,
    tol: Annotated[float, typer.Option(help="The residual to reach.")] = 1e-6,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Aggregate checkpoints (NumPy, safetensors, torch, folders of shards) or a CSV file's rows."""
    note, warn = notes(), notes("Warning")
    with plain_errors(), ExitStack() as stack:
        settings = Settings(
            num_malicious_nodes=num_malicious_nodes,
            spectral_filter=spectral_filter,
            per_layer=per_layer,
            exclude=exclude or (),
            lora=lora,
            tol=tol,
        )
        if lora_rank is not None and not lora:
            raise ValueError("--lora-rank needs --lora")
        if output:
            check_apart(output, [*files, origin] if origin else files)
        start = None
        if origin:
            start = checkpoints.open_checkpoint(origin, key, warn=warn, may_be_bare=True)
            with checkpoints.blaming(origin):
                start.unpack()
            if not settings.uses_origin:
                note("--origin has no effect without --num-malicious-nodes or --spectral-filter")
        tables = [file for file in files if file.suffix.lower() in _TABLES]
        if tables and len(files) > 1 and (not skip_bad or tables == files):
            raise ValueError("give one CSV file, with a row for each client, and no other")
        heading: list[list[str]] = []
        run: Run = in_turn
        if tables == files:
            if lora or ray_address:
                raise ValueError("--lora and --ray-address are for checkpoints, not for a table")
            mark = decimal and check_name(decimal, (".", ","), "decimal mark")
            table = read_table(files[0], decimal=mark, header=header, encoding=encoding, note=note)
            names, heading = table.names, [table.columns] if table.columns else []
            result = _of_rows(table.points, settings, start)
            model = Checkpoint(result.median)
        else:
            # SciPy is slow to load
            from fl_geomedian.merge.adapter_files import shapes_without_ranks
            from fl_geomedian.merge.checkpoints import Merge, with_progress

            refuse = _leave_out if skip_bad else _stop
            shapes = shapes_without_ranks if lora else None
            clients, usual = open_alike(files, key, refuse, warn, shapes)
            names, models, run = [str(path) for path in clients], [*clients.values()], on_threads
            if ray_address:
                _check_streamed([*models, start] if start else models, output)
                run = stack.enter_context(on_ray(ray_address))
            target = None if output and _is_table(output, usual) else output
            run = with_progress(run, usual)
            merge = Merge(models, usual, target, run, note)
            result, model = merge.median(settings, start, lora_rank)
        if len(names) <= 2 * (hostile := max(num_malicious_nodes, 1)):
            note(
                f"{len(names)} client(s) cannot outvote {hostile} hostile. "
                "A client is one checkpoint, or one row of a CSV file."
            )
        if output and _is_table(output, model.arrays):
            write_table(output, [*heading, model.load().reshape(-1).tolist()], note)
        elif output:
            checkpoints.check_output(output, model)
            checkpoints.write_checkpoint(output, model, run)
        single = model.arrays.get(None)
        short = single and not single.is_complex and (tables == files or single.size <= 20)
        values = model.load().tolist() if short else None
    (_print_json if as_json else _print)(result, names, values, lora)


def _stop(problem: ValueError) -> None:
    raise problem


def _leave_out(problem: ValueError) -> None:
    notes("Left out")(str(problem))


def _check_streamed(models: list[Checkpoint], output: Path | None) -> None:
    """Arrays in any other format would travel with the jobs."""
    files = [file for model in models for file in model.files]
    files += [output] if output and checkpoints.suffix_of(output) else []
    if others := [file for file in files if checkpoints.suffix_of(file) != ".safetensors"]:
        raise ValueError(f"--ray-address reads and writes safetensors alone, not {others[0]}")


def _is_table(output: Path, arrays: Arrays) -> bool:
    return output.suffix.lower() == ".csv" and None in arrays


def _of_rows(rows: Any, settings: Settings, origin: Checkpoint | None) -> MedianResult:
    points = read_points(rows)
    points = points.leaving_out(matching([None], settings.exclude, "exclude"))
    start = origin and origin.load()
    result = find_median(points, read_weights(None, points.n), settings, start)
    return replace(result, median={None: Stored.of(result.median, "the median")})


def _print(result: MedianResult, names: list[str], values: Any, lora: bool) -> None:
    table = Table(Column("client", overflow="fold"), "distance", "share")
    for k, name in enumerate(names):
        distance = "left out: not finite" if k in result.excluded else f"{result.distances[k]:.6g}"
        table.add_row(printable(name), distance, f"{result.coefficients[k]:.2%}")
    console().print(table)
    for k, reason in result.reasons.items():
        console().print(
            printable(f"{names[k]} keeps {result.kept[k]:.0%} of its weight: it {reason}")
        )
    if values is not None:
        print("Median:", values)
    if lora:
        print(f"Cut: the merged adapter lies {result.cut:.6g} from the median, for its lower rank")
    print(f"Residual: {result.residual:.1e}" + ("" if result.converged else ", above --tol"))


def _print_json(result: MedianResult, names: list[str], values: Any, lora: bool) -> None:
    clients = [
        {"name": name, "distance": distance if math.isfinite(distance) else None, "share": share}
        for name, distance, share in zip(
            names, result.distances.tolist(), result.coefficients.tolist(), strict=True
        )
    ]
    for k, reason in result.reasons.items():
        clients[k] |= {"kept": float(result.kept[k]), "reason": reason}
    facts = {"residual": result.residual, "converged": result.converged}
    facts |= {"cut": result.cut} if lora else {}
    # JSON has no infinity, so a mask's is spelt as text.
    values = json.loads(json.dumps(values), parse_constant=str)
    print(json.dumps({"median": values, **facts, "excluded": result.excluded, "clients": clients}))
