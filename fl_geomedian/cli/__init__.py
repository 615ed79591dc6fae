"""The `fl-geomedian` command. Each file parses, calls and prints for one subcommand."""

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


def main() -> None:
    """Run the command."""
    app(prog_name="fl-geomedian")
