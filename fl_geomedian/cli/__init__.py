"""The `fl-geomedian` command. Each subcommand has a module that parses and prints for it."""

import re
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from fl_geomedian.cli import demo, median, names, peer, report, run, sweep

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(demo.demo)
app.command()(run.run)
app.command()(sweep.sweep)
app.command()(report.report)
app.command("list")(names.names)
app.command()(median.median)
app.add_typer(peer.app, name="peer")


def _show_version(asked: bool) -> None:
    if asked:
        print(version("fl-geomedian"))
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Byzantine-robust aggregation by the geometric median."""


def _release(package: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", version(package))[:2])


def main() -> None:
    """Run the command."""
    # Some releases of Flower allow these two versions together, and a requirement cannot exclude a
    # combination of versions.
    if _release("typer") < (0, 16) and _release("click") >= (8, 2):
        sys.exit(
            f"Error: typer {version('typer')} does not work with click {version('click')}. "
            "Run pip install 'typer>=0.18,<0.21', or with Flower before 1.26, "
            "pip install 'click<8.2'"
        )
    app(prog_name="fl-geomedian")
