"""What the commands share: consoles, progress bars and the way errors are shown."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_EXTRAS = {
    "torch": "experiments",
    "sklearn": "experiments",
    "matplotlib": "experiments",
    "ray": "experiments",
    "tensorboard": "tensorboard",
    "flwr_datasets": "datasets",
}


def console(*, stderr: bool = False) -> Console:
    """A console on which users' text is never read as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def progress() -> Progress:
    """Progress bars on stderr."""
    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console(stderr=True), redirect_stdout=False)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with one line and status 2 on bad input, where Python would print a traceback."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (extra := _EXTRAS.get((error.name or "").partition(".")[0])) is None:
            raise
        fail(
            f"this needs {error.name}. In a clone, run pip install '.[{extra}]'. If you installed "
            f"from a git URL, run pip install 'fl-geomedian[{extra}] @ git+URL'"
        )
    except (ValueError, TypeError, OSError) as error:
        fail(str(error))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print Python's warnings as lines, without their place in the code."""
    with warnings.catch_warnings(record=True, action="always") as warned:
        yield
    say = notes("Warning")
    for warning in warned:
        say(str(warning.message))


def notes(label: str = "Note") -> Callable[[str], None]:
    """A function that prints each of its messages once, on stderr."""
    said = set()

    def say(message: str) -> None:
        if message not in said:
            said.add(message)
            typer.echo(f"{label}: {printable(message)}", err=True)

    return say


def fail(message: str, status: int = 2) -> NoReturn:
    """Print an error and end."""
    typer.echo(f"Error: {printable(message)}", err=True)
    raise typer.Exit(status)


def printable(text: str) -> str:
    """Escape the characters that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
