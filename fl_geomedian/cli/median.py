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
from fl_geomedian.aggregate.engine import Engine
from fl_geomedian.checks.combinations import TABLE, check_combination
from fl_geomedian.checks.names import check_name
from fl_geomedian.cli.console import console, notes, plain_errors, printable
from fl_geomedian.defences.rule import NOT_ROBUST, Rule, make_rule
from fl_geomedian.defences.settings import Settings, unless_false
from fl_geomedian.files import checkpoints
from fl_geomedian.files.jobs import Run, in_turn
from fl_geomedian.files.overwriting import check_apart
from fl_geomedian.files.stored import Arrays, Checkpoint, Stored
from fl_geomedian.files.table import read_table, write_table
from fl_geomedian.merge.majority import open_alike
from fl_geomedian.merge.workers import on_ray, on_threads
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.weights import read_weights

_TABLES = (".csv", ".tsv", ".txt")


def median(
    files: Annotated[
        list[Path],
        typer.Argument(help="One checkpoint for each client, or one CSV file with a row for each."),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            help="Where to write the result: a folder, or a file such as out.safetensors."
        ),
    ] = None,
    defence: Annotated[
        str | None,
        typer.Option(
            help="median, the default, is the exact geometric median. filter is the mean of the "
            "clients that pass some tests, kept near that median."
        ),
    ] = None,
    num_malicious_nodes: Annotated[
        int,
        typer.Option(
            help="How many clients may be Byzantine. It turns on clipping and mixing in front of "
            "the median, or the filter's stricter tests."
        ),
    ] = 0,
    spectral_filter: Annotated[
        bool, typer.Option("--spectral-filter", help="The same as --defence filter.")
    ] = False,
    origin: Annotated[
        Path | None,
        typer.Option(
            help="The model that the clients started from. Clipping and the filter measure "
            "steps from it."
        ),
    ] = None,
    per_layer: Annotated[
        bool, typer.Option("--per-layer", help="Take a separate median for each array.")
    ] = False,
    exclude: Annotated[
        list[str] | None,
        typer.Option(
            help="A key or pattern whose arrays are not part of the distance, and get the median "
            "of each value. It can be given several times."
        ),
    ] = None,
    lora: Annotated[
        bool, typer.Option("--lora", help="Merge the products of LoRA adapters, of any ranks.")
    ] = False,
    lora_rank: Annotated[
        int | None, typer.Option(help="The merged adapter's rank. The default is the commonest.")
    ] = None,
    ray_address: Annotated[
        str | None,
        typer.Option(
            help="Merge on the Ray cluster at HOST:PORT. All its nodes must see the files."
        ),
    ] = None,
    key: Annotated[
        str | None,
        typer.Option(
            help="The key under which a torch checkpoint holds its weights, such as model."
        ),
    ] = None,
    skip_bad: Annotated[
        bool,
        typer.Option(
            "--skip-bad", help="Leave out a minority of files that are unreadable or do not fit."
        ),
    ] = False,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark of a CSV file: '.' or ','.")
    ] = None,
    header: Annotated[
        bool | None,
        typer.Option(help="Whether the first row of a CSV file is a header, if it holds numbers."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The text encoding of a CSV file, such as cp1252.")
    ] = None,
    tol: Annotated[
        float, typer.Option(help="The residual to reach, which is zero at the exact median.")
    ] = 1e-6,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Aggregate checkpoints (NumPy, safetensors, torch, folders of shards) or a CSV file's rows."""
    note, warn = notes(), notes("Warning")
    with plain_errors(), ExitStack() as stack:
        settings = Settings(
            num_malicious_nodes=num_malicious_nodes,
            defence=defence,
            spectral_filter=unless_false(spectral_filter),
            per_layer=per_layer,
            exclude=exclude or (),
            lora=lora,
            tol=tol,
        )
        check_combination({"lora": lora, "lora_rank": lora_rank is not None})
        rule = make_rule(settings)
        if not rule.is_robust:
            warn(NOT_ROBUST.message(name=rule.name))
        if output:
            check_apart(output, [*files, origin] if origin else files)
        start = None
        if origin:
            start = checkpoints.open_checkpoint(origin, key, warn=warn, may_be_bare=True)
            with checkpoints.blaming(origin):
                start.unpack()
            if not rule.uses_origin:
                note("--origin has no effect without --num-malicious-nodes or --defence filter")
                start = None
        tables = [file for file in files if file.suffix.lower() in _TABLES]
        if tables and len(files) > 1 and (not skip_bad or tables == files):
            raise ValueError("give one CSV file, with a row for each client, and no other")
        heading: list[list[str]] = []
        run: Run = in_turn
        if tables == files:
            check_combination({TABLE: True, "lora": lora, "--ray-address": ray_address})
            mark = check_name(decimal, (".", ","), "decimal mark") if decimal else None
            table = read_table(files[0], decimal=mark, header=header, encoding=encoding, note=note)
            names, heading = table.names, [table.columns] if table.columns else []
            result = _of_rows(table.points, rule, start)
            model = Checkpoint(result.median)
        else:
            # These are imported here, because SciPy is slow to load.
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
        assumed = max(num_malicious_nodes, 1)
        if len(names) <= 2 * assumed:
            note(
                f"{len(names)} client(s) cannot outvote {assumed} malicious. "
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


def _of_rows(rows: Any, rule: Rule, origin: Checkpoint | None) -> MedianResult:
    engine = Engine(Batch(rows, origin.load() if origin else None))
    schema = engine.points.infer_schema(rule.settings.exclude)
    result = engine.run(schema, rule, read_weights(None, engine.points.n)).result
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
