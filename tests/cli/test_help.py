"""What breaks first when typer and click do not fit together."""

import subprocess

import pytest
import typer

from fl_geomedian import cli
from tests.support.command import invoke
from tests.support.processes import BIN


def commands(command, words=()):
    yield words
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*words, word))


@pytest.mark.parametrize("words", list(commands(typer.main.get_command(cli.app))), ids=" ".join)
def test_every_command_prints_its_help(words):
    result = invoke(*words, "--help")
    assert result.exit_code == 0 and "Usage" in result.stdout


def test_a_missing_argument_is_named():
    result = invoke("peer", "init")
    assert result.exit_code == 2 and "Missing argument" in result.stderr


@pytest.mark.slow
def test_the_installed_command_starts():
    done = subprocess.run([BIN / "fl-geomedian", "--help"], capture_output=True, text=True)
    assert done.returncode == 0 and "median" in done.stdout


def test_an_old_typer_with_a_new_click_is_named_with_its_cure(monkeypatch):
    monkeypatch.setattr(cli, "version", {"typer": "0.12.5", "click": "8.10.0"}.get)
    with pytest.raises(SystemExit, match=r"typer 0\.12\.5 .* click 8\.10\.0\. Run pip install"):
        cli.main()
