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
    """Return a console that never interprets a user's text as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def progress() -> Progress:
    """Return progress bars that are drawn on stderr."""
    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console(stderr=True), redirect_stdout=False)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn errors from bad input into a one-line message and exit status 2, with no traceback."""
    try:
        yield
    except ModuleNotFoundError as error:
        extra = _EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        fail(
            f"this needs {error.name}. In a clone, run pip install '.[{extra}]'. If you installed "
            f"from a git URL, run pip install 'fl-geomedian[{extra}] @ git+URL'"
        )
    except (ValueError, TypeError, OSError) as error:
        fail(str(error))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print Python's warnings as plain lines, without their source location."""
    with warnings.catch_warnings(record=True, action="always") as warned:
        yield
    show = notes("Warning")
    for warning in warned:
        show(str(warning.message))


def notes(label: str = "Note") -> Callable[[str], None]:
    """Return a function that prints each distinct message once, on stderr."""
    printed = set()

    def show(message: str) -> None:
        if message not in printed:
            printed.add(message)
            typer.echo(f"{label}: {printable(message)}", err=True)

    return show


def fail(message: str, status: int = 2) -> NoReturn:
    """Print an error and exit."""
    typer.echo(f"Error: {printable(message)}", err=True)
    raise typer.Exit(status)


def printable(text: str) -> str:
    """Escape control characters, which a terminal would otherwise interpret."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
