import inspect
from functools import partial

import pytest
from typer.testing import CliRunner


@pytest.fixture(autouse=True)
def stderr_apart(monkeypatch):
    """Before 8.2, click's runner mixes it into stdout."""
    if "mix_stderr" in inspect.signature(CliRunner).parameters:
        monkeypatch.setattr("tests.support.command.CliRunner", partial(CliRunner, mix_stderr=False))
