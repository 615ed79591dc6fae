"""`fl-geomedian median`."""

import json
import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Column, Table

from fl_geomedian import MedianResult, geometric_median
from fl_geomedian.cli.console import console, plain_errors, printable
from fl_geomedian.updates import checkpoints
from fl_geomedian.updates.checkpoints import Checkpoint, Layout
from fl_geomedian.updates.names import check_name, statistics
from fl_geomedian.updates.npy import quoted
from fl_geomedian.updates.table import read_table, write_table

_TABLES = (".csv", ".tsv", ".txt")


def median(
    files: Annotated[list[Path], typer.Argument(help="A checkpoint for each client, or one CSV.")],
    output: Annotated[Path | None, typer.Option(help="Its ending gives the format.")] = None,
    num_malicious_nodes: Annotated[int, typer.Option(help="Turns on clipping and mixing.")] = 0,
    origin: Annotated[Path | None, typer.Option(help="The global model, for clipping.")] = None,
    per_layer: Annotated[bool, typer.Option("--per-layer", help="A median for each key.")] = False,
    exclude: Annotated[
        list[str] | None,
        typer.Option(help="A key or pattern to keep out of the distance. Repeatable."),
    ] = None,
    key: Annotated[str | None, typer.Option(help="Of the state dict within a .pt file.")] = None,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Leave out a minority of unreadable or odd files.")
    ] = False,
    decimal: Annotated[str | None, typer.Option(help="A CSV file's mark: '.' or ','.")] = None,
    header: Annotated[
        bool | None, typer.Option(help="Whether a CSV's first row of numbers is a header.")
    ] = None,
    tol: Annotated[float, typer.Option(help="The residual to reach.")] = 1e-6,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Aggregate checkpoints (.npy, .npz, .safetensors, .pt) or the rows of a CSV file."""
    with plain_errors():
        if twice := [
            file for file, count in Counter(map(Path.resolve, files)).items() if count > 1
        ]:
            raise ValueError(f"{twice[0]} is given twice, and would have two votes")
        table = None
        if any(file.suffix.lower() in _TABLES for file in files):
            if len(files) > 1:
                raise ValueError("give one CSV file, with a row for each client, and no other")
            mark = decimal and check_name(decimal, (".", ","), "decimal mark")
            table = read_table(files[0], decimal=mark, header=header)
            points: Any = table.points
            names, layout = table.names, {None: table.points.shape[1:]}
        else:
            names, points, layout = _load_alike(files, key, skip_bad)
        if len(names) <= 2 * (hostile := max(num_malicious_nodes, 1)):
            typer.echo(
                f"Note: {len(names)} client(s) cannot outvote {hostile} hostile. "
                "A client is one checkpoint, or one row of a CSV file.",
                err=True,
            )
        as_table = output is not None and output.suffix.lower() == ".csv" and None in layout
        if output:
            checkpoints.check_output(output, None if as_table else layout, files)
        with warnings.catch_warnings(action="ignore"):  # the report says as much
            result = geometric_median(
                points,
                tol=tol,
                num_malicious_nodes=num_malicious_nodes,
                origin=origin and checkpoints.open_checkpoint(origin, key).load(),
                per_layer=per_layer,
                exclude=[*(exclude or []), *statistics(layout)],
            )
        if output and as_table:
            heading = [table.columns] if table and table.columns else []
            write_table(output, [*heading, result.median.reshape(-1).tolist()])
        elif output:
            checkpoints.save_checkpoint(output, result.median)
    short = None in layout and (table is not None or math.prod(layout[None]) <= 20)
    (_print_json if as_json else _print)(result, names, result.median.tolist() if short else None)


def _load_alike(
    files: list[Path], key: str | None, skip_bad: bool
) -> tuple[list[str], list[Any], Layout]:
    """Load the files that have the commonest keys and shapes."""

    def refuse(problem: Exception) -> None:
        if not skip_bad:
            raise problem
        typer.echo(f"Left out: {problem}", err=True)

    opened: list[Checkpoint] = []
    for file in files:
        try:
            opened.append(checkpoints.open_checkpoint(file, key))
        except (ValueError, TypeError) as error:
            refuse(error)
    counts = Counter(frozenset(one.layout.items()) for one in opened)
    layout = max((o.layout for o in opened), key=lambda x: counts[frozenset(x.items())], default={})
    names, points = [], []
    for one in opened:
        try:
            for name in {**layout, **one.layout}:
                own, usual = (x.get(name, "missing") for x in (one.layout, layout))
                if own != usual:
                    what = "its array" if name is None else f"its entry {quoted(name)}"
                    raise ValueError(f"{one.path}: {what} is {own}, but in most files {usual}")
            points.append(one.load())
            names.append(str(one.path))
        except ValueError as error:
            refuse(error)
    if 2 * len(points) <= len(files):
        raise ValueError(f"only {len(points)} of {len(files)} files are usable: not a majority")
    return names, points, layout


def _print(result: MedianResult, names: list[str], values: Any) -> None:
    table = Table(Column("client", overflow="fold"), "distance", "share")
    for k, name in enumerate(names):
        distance = "left out: not finite" if k in result.excluded else f"{result.distances[k]:.6g}"
        table.add_row(printable(name), distance, f"{result.coefficients[k]:.2%}")
    console().print(table)
    if values is not None:
        print("Median:", values)
    print(f"Residual: {result.residual:.1e}" + ("" if result.converged else ", above --tol"))


def _print_json(result: MedianResult, names: list[str], values: Any) -> None:
    clients = [
        {"name": name, "distance": distance if math.isfinite(distance) else None, "share": share}
        for name, distance, share in zip(
            names, result.distances.tolist(), result.coefficients.tolist(), strict=True
        )
    ]
    facts = {"residual": result.residual, "converged": result.converged}
    print(json.dumps({"median": values, **facts, "excluded": result.excluded, "clients": clients}))
